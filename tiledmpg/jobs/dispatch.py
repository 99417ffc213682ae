"""Keep a bounded number of windows in flight until none are left."""

import itertools
import math
import queue
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, replace

from tiledmpg.aliases import Json
from tiledmpg.boxes import pieces, shape_of
from tiledmpg.errors import JobError
from tiledmpg.jobs.pools import Pool
from tiledmpg.jobs.progress import Progress
from tiledmpg.jobs.tally import Tally
from tiledmpg.jobs.window import UnreadableError, Window

_MOST_FAILURES_IN_A_ROW = 200  # past this, the input as a whole is gone
_POLL_SECONDS = 0.5


@dataclass
class _Running:
    window: Window
    progress: Progress
    counted: int = 0

    def count(self, pixels: int) -> None:
        pixels = min(pixels, math.prod(shape_of(self.window.box)) - self.counted)
        self.counted += pixels
        self.progress.advance(pixels)


def run_windows(
    windows: Iterator[Window], pool: Pool, tally: Tally, progress: Progress
) -> list[tuple[Window, str]]:
    """Run windows and count them in `tally`.

    Return the shards whose input was unreadable, and why.
    """
    running: dict[Future[Json], _Running] = {}
    finished: queue.SimpleQueue[Future[Json]] = queue.SimpleQueue()
    waiting: deque[Window] = deque()
    unreadable: list[tuple[Window, str]] = []
    failures_in_a_row = 0
    while failures_in_a_row < _MOST_FAILURES_IN_A_ROW:
        while waiting or _refill(waiting, windows):
            concurrency = min(item.concurrency for item in (waiting[0], *_first(running)))
            if len(running) >= pool.most_in_flight(concurrency):
                break
            task = _Running(waiting.popleft(), progress)
            future = pool.submit(task.window, task.count)
            running[future] = task
            future.add_done_callback(finished.put)
        if not running:
            break
        pool.check_alive()
        try:
            future = finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            continue
        task = running.pop(future)
        try:
            entry = _result(future)
        except UnreadableError as error:
            failures_in_a_row += 1
            # Shard by shard, so that all which does not touch the damage is still done.
            singles = [
                replace(task.window, shards=box)
                for box in pieces(task.window.shards, [1] * len(task.window.shards))
            ]
            if len(singles) > 1:
                waiting.extend(singles)
            else:
                unreadable.append((task.window, str(error)))
            continue
        failures_in_a_row = 0
        task.count(math.prod(shape_of(task.window.box)))
        for shard in entry["shards"]:
            tally.add(task.window.stage.number, shard)
    return unreadable


def _first(running: dict[Future[Json], _Running]) -> list[Window]:
    """The oldest running window, which may be of another array with a stricter plan."""
    return [task.window for task in itertools.islice(running.values(), 1)]


def _refill(waiting: deque[Window], windows: Iterator[Window]) -> bool:
    waiting.extend(itertools.islice(windows, 1))
    return bool(waiting)


def _result(future: Future[Json]) -> Json:
    try:
        return future.result()
    except (UnreadableError, JobError, OSError):
        raise
    except MemoryError as error:
        raise JobError("A worker ran out of memory. Lower --memory.") from error
    except Exception as error:
        raise JobError(f"A window failed ({type(error).__name__}: {error}).") from error
