"""The progress bar, with rate and time left."""

import contextlib
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

from tiledmpg.engine.pools.pool import Progress

_SECONDS_BETWEEN_LOG_LINES = 10


@contextlib.contextmanager
def progress_bar(title: str, total: int, done: int, shown: bool) -> Iterator[Progress]:
    """A bar that counts pixels. Several threads may report to it."""

    def advance(pixels: int) -> None:
        with lock:
            bar.update(pixels)

    lock, on_terminal = threading.Lock(), sys.stderr is not None and sys.stderr.isatty()
    with tqdm(
        desc=title,
        total=total,
        initial=done,
        unit="px",
        unit_scale=True,
        disable=not shown,
        smoothing=0.05,
        miniters=0,
        mininterval=0.2 if on_terminal else _SECONDS_BETWEEN_LOG_LINES,
        dynamic_ncols=on_terminal,
    ) as bar:
        yield advance


class TaskProgress:
    """Passes on at most so many pixels: tiles compute more than is kept, and some tell nothing."""

    def __init__(self, progress: Progress, pixels: int) -> None:
        self._progress, self._most, self._lock = progress, pixels, threading.Lock()
        self._counted = 0

    def count(self, pixels: int) -> None:
        with self._lock:
            pixels = min(pixels, self._most - self._counted)
            self._counted += pixels
        self._progress(pixels)

    def count_the_rest(self, undone: int = 0) -> None:
        self.count(max(self._most - undone - self._counted, 0))
