"""The progress bar, with rate and time left."""

import sys
import threading

from tqdm import tqdm

from tiledmpg.engine.pools.pool import Progress

_SECONDS_BETWEEN_LOG_LINES = 10


class ProgressBar:
    """Counts pixels. Several threads may report to it."""

    def __init__(self, title: str, total: int, done: int, shown: bool) -> None:
        self._lock = threading.Lock()
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._bar = tqdm(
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
        )

    def advance(self, pixels: int) -> None:
        """Count finished pixels."""
        with self._lock:
            self._bar.update(pixels)

    def close(self) -> None:
        """Leave the bar as it stands."""
        self._bar.close()


class TaskProgress:
    """Passes on at most so many pixels: tiles compute more than is kept, and some tell nothing."""

    def __init__(self, progress: Progress, pixels: int) -> None:
        self._progress, self._most, self._lock = progress, pixels, threading.Lock()
        self._counted = 0

    def count(self, pixels: int) -> None:
        """Count finished pixels."""
        with self._lock:
            pixels = min(pixels, self._most - self._counted)
            self._counted += pixels
        self._progress(pixels)

    def count_the_rest(self, undone: int = 0) -> None:
        self.count(max(self._most - undone - self._counted, 0))
