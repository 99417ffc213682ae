"""Where windows run. The default is threads of this process, which needs no `__main__` guard."""

import contextlib
import pkgutil
import sys
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar, cast

from tiledmpg.core.errors import JobError, own_fault_text
from tiledmpg.core.validation import check_count, check_number
from tiledmpg.core.values import T
from tiledmpg.engine.pools.resources import SAFE_SHARE, parse_memory, usable_cpus, usable_memory

T_co = TypeVar("T_co", covariant=True)

# Each is made from the workers, the memory and the seconds to wait, and imported when needed.
SCHEDULERS = {"threads": f"{__name__}:Threads", "processes": f"{__package__}.clusters:Processes"}

_SECONDS_PER_TASK = 0.5
Progress = Callable[[int], None]  # told of finished pixels; may raise to stop the window
POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Capacity:
    """`processes` processes, each with this many threads and bytes.

    `others` is what the job's other processes take of the same budget.
    """

    threads: int
    memory: int
    processes: int = 1
    threads_share_windows: bool = True
    others: int = 0

    @property
    def is_on_this_machine(self) -> bool:
        """False on someone else's cluster."""
        return self.threads_share_windows or bool(self.others)

    def total_bytes(self, each: int) -> int:
        """What counts against the user's budget, if each process takes this much."""
        if not self.others:
            return each
        return self.others - (self.processes - 1) * self.memory + self.processes * each


class Task(Protocol[T_co]):
    """Some windows, a check of receipts, or a batch's small file. It pickles.

    Its progress raises once the task is no longer wanted.
    """

    @property
    def concurrency(self) -> int:
        """How many such may run at once in one process."""

    def run(self, progress: Progress, is_on_worker: bool = False) -> T_co:
        """Do it: in the driver's process, or on a worker, where it may not be the first try."""


class Pool(Protocol):
    """Runs tasks. Nothing is started until `start`."""

    def capacity(self) -> Capacity:
        """What the plan may count on."""

    def start(self) -> None:
        """Get ready to run tasks."""
        return

    def submit(self, task: Task[T], progress: Progress) -> Future[T]:
        """A future of the task's result or error. `progress` is told of tiles, if it can be."""

    def most_in_flight(self, concurrency: int) -> int:
        """How many tasks to have submitted at a time."""

    def bundling(self) -> tuple[float, int]:
        """The most seconds of work for one task, and into how many shares to cut what is left."""

    def check_alive(self) -> None:
        """Raise `JobError` if waiting for a task has become pointless."""
        return

    def close(self) -> None:
        """Stop what is running, and what this pool started."""


class Threads(Pool):
    def __init__(self, workers: int | None, memory: int | None, wait: float) -> None:
        memory = memory or int(SAFE_SHARE * usable_memory())
        self._capacity = Capacity(workers or usable_cpus(), memory)
        self._executor = ThreadPoolExecutor(self._capacity.threads, "tiledmpg-window")
        self._stopping = threading.Event()

    def capacity(self) -> Capacity:
        return self._capacity

    def submit(self, task: Task[T], progress: Progress) -> Future[T]:
        return self._executor.submit(task.run, stopped_by(self._stopping, progress))

    def most_in_flight(self, concurrency: int) -> int:
        return concurrency

    def bundling(self) -> tuple[float, int]:
        return _SECONDS_PER_TASK, 2 * self._capacity.threads

    def close(self) -> None:
        self._stopping.set()
        self._executor.shutdown(cancel_futures=True)


def stopped_by(stopping: threading.Event, progress: Progress) -> Progress:
    """A `Progress` that ends its task at the next tile, once an event is set."""

    def watch(pixels: int) -> None:
        if stopping.is_set():
            raise CancelledError
        progress(pixels)

    return watch


def _active_client() -> Any:
    """The active `Client`; but None in a Dask task, which would wait for its own thread."""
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


class BorrowedPool(Pool):
    """One job's use of a pool that is already started."""

    def __init__(self, lender: Pool) -> None:
        self._lender, self._stopping = lender, threading.Event()
        self._futures: weakref.WeakSet[Future[Any]] = weakref.WeakSet()
        self._failure: JobError | None = None

    def capacity(self) -> Capacity:
        return self._asking(self._lender.capacity)

    def submit(self, task: Task[T], progress: Progress) -> Future[T]:
        self._futures.add(future := self._lender.submit(task, stopped_by(self._stopping, progress)))
        return future

    def most_in_flight(self, concurrency: int) -> int:
        return self._lender.most_in_flight(concurrency)

    def bundling(self) -> tuple[float, int]:
        return self._lender.bundling()

    def check_alive(self) -> None:
        self._asking(self._lender.check_alive)

    def close(self) -> None:
        self._stopping.set()
        wait([future for future in list(self._futures) if not future.cancel()])

    def check_lender(self) -> None:
        """Raise the pool's own failure, if the job met one. The next job would fare no better."""
        if self._failure:
            raise self._failure

    def _asking(self, question: Callable[[], T]) -> T:
        try:
            return question()
        except JobError as error:
            self._failure = error
            raise


def results_of(tasks: Iterable[Task[T]], pool: Pool) -> Iterator[T]:
    """The results of a few small tasks, in order."""
    for future in [pool.submit(task, lambda _: None) for task in tasks]:
        while not wait([future], POLL_SECONDS).done:
            pool.check_alive()
        yield result_of(future)


def result_of(future: Future[T]) -> T:
    try:
        return future.result()
    except (JobError, OSError):
        raise
    except MemoryError as error:
        raise JobError("A worker ran out of memory. Lower --memory.") from error
    except Exception as error:
        raise JobError(own_fault_text(error)) from error
