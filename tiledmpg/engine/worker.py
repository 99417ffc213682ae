"""What a cluster's worker does with a window."""

import contextlib
import pickle
import threading
from typing import Any, NamedTuple

import tiledmpg
from tiledmpg.engine.resources import keep_heap_small
from tiledmpg.engine.window import Window, earlier_receipt, run_window
from tiledmpg.errors import JobError, own_fault_text

_SLOTS: dict[int, threading.Semaphore] = {}  # by how many windows may run at once
_IMPORTING = threading.Lock()  # threads that import in different orders can see half a module


class _Call(NamedTuple):
    version: str
    window: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return run_on_worker, tuple(self)


def packed(window: Window) -> bytes:
    """What `pickle.loads` runs, or refuses with an error where tiledmpg is another.

    Dask sees only bytes. A scheduler or a worker that failed to unpickle a task would drop out.
    """
    return pickle.dumps(_Call(tiledmpg.__version__, pickle.dumps(window)))


def run_on_worker(version: str, pickled: bytes) -> bytes:
    """`run_window`, on a worker that may have more threads than memory for windows."""
    if version != tiledmpg.__version__:
        raise ImportError(f"it has tiledmpg {tiledmpg.__version__}")
    with _IMPORTING:
        window: Window = pickle.loads(pickled)
    keep_heap_small()
    slots = _SLOTS.setdefault(window.concurrency, threading.Semaphore(window.concurrency))
    try:
        with slots, contextlib.closing(window.stage.source):
            return pickle.dumps(earlier_receipt(window) or run_window(window))
    except (JobError, MemoryError, OSError):
        raise
    except Exception as error:  # to the driver, any other means that the window was refused
        raise JobError(own_fault_text(error)) from error
