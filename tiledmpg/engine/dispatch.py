"""Keep a bounded number of windows in flight until none are left."""

import itertools
import math
import queue
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple

from tiledmpg.boxes import pieces, shape_of
from tiledmpg.engine.ledger import Receipt
from tiledmpg.engine.operations import Watcher
from tiledmpg.engine.pools import Pool
from tiledmpg.engine.progress import Allowance
from tiledmpg.engine.tally import Tally
from tiledmpg.engine.window import Window
from tiledmpg.errors import JobError, own_fault_text
from tiledmpg.storage.faults import UnreadableError

Unreadable = tuple[Window, UnreadableError]  # a window of one shard, and why

_MOST_FAILURES_IN_A_ROW = 200  # past this, the input as a whole is gone
_POLL_SECONDS = 0.5


class _Running(NamedTuple):
    window: Window
    allowance: Allowance


class Dispatcher:
    """Runs windows on a pool, and counts them in a tally."""

    def __init__(
        self, windows: Iterator[Window], pool: Pool, tally: Tally, watcher: Watcher
    ) -> None:
        self._windows, self._pool, self._tally, self._watcher = windows, pool, tally, watcher
        self._waiting: deque[Window] = deque()
        self._running: dict[Future[Receipt], _Running] = {}
        self._finished: queue.SimpleQueue[Future[Receipt]] = queue.SimpleQueue()
        self._unreadable: list[Unreadable] = []
        self._failures_in_a_row = 0

    def run(self) -> list[Unreadable]:
        """Do every window that can be done, and return the rest."""
        self._fill()
        while self._running and self._failures_in_a_row < _MOST_FAILURES_IN_A_ROW:
            self._pool.check_alive()
            try:
                future = self._finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                pass
            else:
                self._collect(future)
            self._fill()
        return self._unreadable

    def _fill(self) -> None:
        while self._has_next() and len(self._running) < self._most_in_flight():
            window = self._waiting.popleft()
            task = _Running(window, Allowance(self._watcher, math.prod(shape_of(window.box))))
            future = self._pool.submit(window, task.allowance.count)
            self._running[future] = task
            future.add_done_callback(self._finished.put)

    def _has_next(self) -> bool:
        if not self._waiting:
            self._waiting.extend(itertools.islice(self._windows, 1))
        return bool(self._waiting)

    def _most_in_flight(self) -> int:
        # The oldest running window may be of another array, with a stricter plan.
        oldest = [task.window for task in itertools.islice(self._running.values(), 1)]
        return self._pool.most_in_flight(min(w.concurrency for w in [self._waiting[0], *oldest]))

    def _collect(self, future: Future[Receipt]) -> None:
        task = self._running.pop(future)
        try:
            receipt = _result(future)
        except UnreadableError as error:
            self._failures_in_a_row += 1
            self._narrow_down(task.window, error)
            return
        self._failures_in_a_row = 0
        task.allowance.count_the_rest()
        for shard in receipt.shards:
            self._tally.add(task.window.stage.number, shard)

    def _narrow_down(self, window: Window, error: UnreadableError) -> None:
        """Try shard by shard, so that all which does not touch the damage is still done."""
        singles = list(pieces(window.shards, [1] * len(window.shards)))
        if len(singles) > 1:
            self._waiting.extend(replace(window, shards=box) for box in singles)
        else:
            self._unreadable.append((window, error))


def _result(future: Future[Receipt]) -> Receipt:
    try:
        return future.result()
    except (JobError, OSError):
        raise
    except MemoryError as error:
        raise JobError("A worker ran out of memory. Lower --memory.") from error
    except Exception as error:
        raise JobError(own_fault_text(error)) from error
