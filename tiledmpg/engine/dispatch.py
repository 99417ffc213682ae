"""Send windows to a pool in bundles, with a bounded number in flight, until none is left."""

import contextlib
import itertools
import math
import queue
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import NamedTuple

from tiledmpg.core.boxes import pieces, shape_of
from tiledmpg.engine.ledger.receipts import Ledger, WriteBuffer
from tiledmpg.engine.pools.pool import POLL_SECONDS, Pool, Progress, result_of
from tiledmpg.engine.progress import TaskProgress
from tiledmpg.engine.window import PIXELS_TOGETHER, Window, run_together
from tiledmpg.io.storage.faults import UnreadableError

Unreadable = tuple[Window, UnreadableError]  # a window of one shard, and why

_MOST_FAILURES_IN_A_ROW = 200  # past this, the input as a whole is gone
# Shorter tasks than the root of this times all the work lose more to it than they win at the end.
_SECONDS_LOST_TO_A_TASK = 0.012


class Unread(NamedTuple):
    """How many windows were done before one whose input is unreadable, and why it is."""

    done: int
    error: UnreadableError


@dataclass(frozen=True)
class Bundle:
    """A pool's `Task`. Its windows run one after the other, and each leaves its own receipt.

    `is_wanted` says whether the ledger still belongs to their job.
    """

    windows: Sequence[Window]
    ledger: Ledger
    is_wanted: Callable[[], bool]

    @property
    def concurrency(self) -> int:
        return min(window.concurrency for window in self.windows)

    def run(self, progress: Progress, is_on_worker: bool = False) -> Unread | None:
        """A worker keeps no file open, and skips the windows that another has done already."""
        buffer, done = WriteBuffer(self.ledger, self.is_wanted), 0
        try:
            for group in _groups(self.windows):
                progress(0)
                with contextlib.ExitStack() as files:
                    for window in group if is_on_worker else ():
                        files.callback(window.stage.source.close)
                    if len(group) > 1:
                        with contextlib.suppress(UnreadableError):  # one by one, it is found
                            run_together(group, buffer, progress)
                            done += len(group)
                            continue
                    for window in group:
                        window.run(buffer, progress, may_be_done=is_on_worker)
                        done += 1
        except UnreadableError as error:
            return Unread(done, error)
        finally:
            buffer.send()
        return None


def _groups(windows: Sequence[Window]) -> Iterator[Sequence[Window]]:
    for kind, run in itertools.groupby(windows, lambda window: window.kind):
        alike = list(run)
        most = PIXELS_TOGETHER // math.prod(alike[0].stage.array.shard) if kind else 1
        yield from (alike[first : first + most] for first in range(0, len(alike), most))


class Dispatcher:
    """Runs windows on a pool, in what `bundle_of` makes of some. All should take `seconds`."""

    def __init__(
        self,
        windows: Iterator[Window],
        seconds: float,
        bundle_of: Callable[[list[Window]], Bundle],
        pool: Pool,
        progress: Progress,
    ) -> None:
        self._windows, self._seconds_left, self._bundle_of = windows, seconds, bundle_of
        self._pool, self._progress = pool, progress
        self._shortest = math.sqrt(seconds * _SECONDS_LOST_TO_A_TASK)
        self._waiting: deque[Window] = deque()
        self._running: dict[Future[Unread | None], tuple[Bundle, TaskProgress]] = {}
        self._finished: queue.SimpleQueue[Future[Unread | None]] = queue.SimpleQueue()
        self._unreadable: list[Unreadable] = []
        self._failures_in_a_row = 0

    def run(self) -> list[Unreadable]:
        """Do every window that can be done, and return the rest."""
        self._fill()
        while self._running and self._failures_in_a_row < _MOST_FAILURES_IN_A_ROW:
            self._pool.check_alive()
            with contextlib.suppress(queue.Empty):
                self._collect(self._finished.get(timeout=POLL_SECONDS))
            self._fill()
        return self._unreadable

    def _fill(self) -> None:
        while self._has_next() and len(self._running) < self._most_in_flight():
            bundle = self._next_bundle()
            counter = TaskProgress(self._progress, _pixels(bundle.windows))
            future = self._pool.submit(bundle, counter.count)
            self._running[future] = bundle, counter
            future.add_done_callback(self._finished.put)

    def _next_bundle(self) -> Bundle:
        """Bundles shrink toward the end, so that all workers finish together."""
        longest, shares = self._pool.bundling()
        windows = [self._waiting.popleft()]
        room = min(longest, max(self._seconds_left / shares, self._shortest)) - windows[0].seconds
        while self._has_next() and (room := room - self._waiting[0].seconds) > 0:
            windows.append(self._waiting.popleft())
        self._seconds_left -= sum(window.seconds for window in windows)
        return self._bundle_of(windows)

    def _has_next(self) -> bool:
        if not self._waiting:
            self._waiting.extend(itertools.islice(self._windows, 1))
        return bool(self._waiting)

    def _most_in_flight(self) -> int:
        # The oldest running task may be of another array, with a stricter plan.
        oldest = (bundle.concurrency for bundle, _ in itertools.islice(self._running.values(), 1))
        return self._pool.most_in_flight(min([self._waiting[0].concurrency, *oldest]))

    def _collect(self, future: Future[Unread | None]) -> None:
        (bundle, counter), unread = self._running.pop(future), result_of(future)
        undone = () if unread is None else bundle.windows[unread.done :]
        counter.count_the_rest(_pixels(undone))
        if len(undone) < len(bundle.windows):
            self._failures_in_a_row = 0
        if unread is not None:
            self._failures_in_a_row += 1
            self._narrow_down(undone[0], unread.error)
            self._waiting.extend(undone[1:])
            self._seconds_left += sum(window.seconds for window in undone[1:])

    def _narrow_down(self, window: Window, error: UnreadableError) -> None:
        """Try shard by shard, so that all which does not touch the damage is still done."""
        singles = list(pieces(window.shards, [1] * len(window.shards)))
        if len(singles) > 1:
            self._waiting.extend(replace(window, shards=box) for box in singles)
        else:
            self._unreadable.append((window, error))


def _pixels(windows: Iterable[Window]) -> int:
    return sum(math.prod(shape_of(window.box)) for window in windows)
