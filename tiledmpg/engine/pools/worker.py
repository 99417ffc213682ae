"""What a cluster's worker does with a task."""

import pickle
import threading
from typing import Any, NamedTuple

import distributed

from tiledmpg._version import __version__
from tiledmpg.core.errors import JobError, own_fault_text
from tiledmpg.engine.pools.pool import Task, Watcher
from tiledmpg.engine.pools.resources import keep_heap_small

_SLOTS: dict[int, threading.Semaphore] = {}  # by how many tasks may run at once
_IMPORTING = threading.Lock()  # threads that import in different orders can see half a module


class _Call(NamedTuple):
    version: str
    task: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return run_on_worker, tuple(self)


def packed(task: Task[object]) -> bytes:
    """What `pickle.loads` runs, or refuses with an error where tiledmpg is another.

    Dask sees only bytes. A scheduler or a worker that failed to unpickle a task would drop out.
    """
    return pickle.dumps(_Call(__version__, pickle.dumps(task)))


def run_on_worker(version: str, pickled: bytes) -> bytes | None:
    """Do a task, on a worker that may have more threads than memory for them."""
    if version != __version__:
        raise ImportError(f"it has tiledmpg {__version__}")
    with _IMPORTING:
        task: Task[object] = pickle.loads(pickled)
    keep_heap_small()
    slots = _SLOTS.setdefault(task.concurrency, threading.Semaphore(task.concurrency))
    try:
        with slots:
            result = task.run_on_worker(_watcher())
        return None if result is None else pickle.dumps(result)
    except (JobError, MemoryError, OSError, distributed.Reschedule):
        raise
    except Exception as error:  # to the driver, any other means that the task was refused
        raise JobError(own_fault_text(error)) from error


def _watcher() -> Watcher:
    """Dask only marks a running task that was withdrawn, as by Ctrl-C. It must end itself."""
    worker = distributed.get_worker()
    known = worker.state.tasks.get(worker.get_current_task())

    def watch(_: int) -> None:
        if known is not None and known.state == "cancelled":
            raise distributed.Reschedule  # in case it is wanted again by then

    return watch
