"""Lend a pool to one job after another. Each closes its pool, and must stop only its own work."""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from tiledmpg.engine.operations import Watcher
from tiledmpg.engine.plan import Capacity
from tiledmpg.engine.pools import Pool, Task, stopped_by
from tiledmpg.errors import JobError

T = TypeVar("T")


class Lent:
    """One job's use of a pool that is already started."""

    def __init__(self, lender: Pool) -> None:
        self._lender, self._stopping = lender, threading.Event()
        self._futures: weakref.WeakSet[Future[Any]] = weakref.WeakSet()
        self._failure: JobError | None = None

    def capacity(self) -> Capacity:
        return self._asking(self._lender.capacity)

    def start(self) -> None:
        pass

    def submit(self, task: Task[T], watcher: Watcher) -> Future[T]:
        self._futures.add(future := self._lender.submit(task, stopped_by(self._stopping, watcher)))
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
