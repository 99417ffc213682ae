"""Where windows run. The default is threads of this process, which needs no `__main__` guard."""

import contextlib
import pkgutil
import sys
import threading
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, Protocol, TypeVar, cast

from tiledmpg.engine.operations import Watcher
from tiledmpg.engine.plan import Capacity
from tiledmpg.engine.resources import SAFE_SHARE, parse_memory, usable_cpus, usable_memory
from tiledmpg.validation import check_count, check_number

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

# Each is made from the workers, the memory and the seconds to wait, and imported when needed.
SCHEDULERS = {"threads": f"{__name__}:Threads", "processes": f"{__package__}.clusters:Processes"}

_SECONDS_PER_TASK = 0.5


class Task(Protocol[T_co]):
    """Some windows, a check of receipts, or a batch's small file. It pickles.

    Its watcher raises once the task is no longer wanted.
    """

    @property
    def concurrency(self) -> int:
        """How many such may run at once in one process."""

    def run(self, watcher: Watcher) -> T_co:
        """Do it in the driver's process."""

    def run_on_worker(self, watcher: Watcher) -> T_co:
        """Do it in another, where it may not be the first try."""


class Pool(Protocol):
    """Runs tasks. Nothing is started until `start`."""

    def capacity(self) -> Capacity:
        """What the plan may count on."""

    def start(self) -> None:
        """Get ready to run tasks."""

    def submit(self, task: Task[T], watcher: Watcher) -> Future[T]:
        """A future of the task's result or error. `watcher` is told of tiles, if it can be."""

    def most_in_flight(self, concurrency: int) -> int:
        """How many tasks to have submitted at a time."""

    def bundling(self) -> tuple[float, int]:
        """The most seconds of work for one task, and into how many shares to cut what is left."""

    def check_alive(self) -> None:
        """Raise `JobError` if waiting for a task has become pointless."""

    def close(self) -> None:
        """Stop what is running, and what this pool started."""


class Threads:
    """Threads of this process."""

    def __init__(self, workers: int | None, memory: int | None, wait: float) -> None:
        self._capacity = Capacity(
            workers or usable_cpus(), memory or int(SAFE_SHARE * usable_memory())
        )
        self._executor = ThreadPoolExecutor(self._capacity.threads, "tiledmpg-window")
        self._stopping = threading.Event()

    def capacity(self) -> Capacity:
        return self._capacity

    def start(self) -> None:
        pass

    def submit(self, task: Task[T], watcher: Watcher) -> Future[T]:
        return self._executor.submit(task.run, stopped_by(self._stopping, watcher))

    def most_in_flight(self, concurrency: int) -> int:
        return concurrency

    def bundling(self) -> tuple[float, int]:
        return _SECONDS_PER_TASK, 2 * self._capacity.threads

    def check_alive(self) -> None:
        pass

    def close(self) -> None:
        self._stopping.set()
        self._executor.shutdown(cancel_futures=True)


def stopped_by(stopping: threading.Event, watcher: Watcher) -> Watcher:
    """A watcher that ends its task at the next tile, once an event is set."""

    def watch(pixels: int) -> None:
        if stopping.is_set():
            raise CancelledError
        watcher(pixels)

    return watch


def _active_client() -> Any:
    """None inside a Dask task, whose windows could wait for ever for the thread that it holds."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    with contextlib.suppress(ValueError):
        distributed.get_worker()
        return None
    with contextlib.suppress(ValueError):
        return distributed.default_client()
    return None


def choose_pool(
    scheduler: Any, workers: int | None, memory: int | str | None, wait: float = 0.0
) -> Pool:
    """The pool for the user's options. With no scheduler, an active `Client` is used if any."""
    workers = None if workers is None else check_count("workers", workers)
    memory = None if memory is None else parse_memory(memory)
    wait = check_number("wait", wait, zero=True)
    if scheduler is None:
        scheduler = _active_client() or "threads"
    if isinstance(scheduler, str) and scheduler in SCHEDULERS:
        return cast(Pool, pkgutil.resolve_name(SCHEDULERS[scheduler])(workers, memory, wait))
    cluster = pkgutil.resolve_name(f"{__package__}.clusters:Cluster")
    return cast(Pool, cluster(scheduler, memory, wait))
