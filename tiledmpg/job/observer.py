"""Who hears of a job while it runs. Its report has all of it again at the end."""

import contextlib
import logging
from collections.abc import Iterator, Sequence

from tiledmpg.engine.operations import Watcher
from tiledmpg.engine.progress import Progress
from tiledmpg.job.messages import announce_guess, warn

_log = logging.getLogger(__name__)


class Observer:
    """Says nothing. Any method, and a watcher, may raise `JobError` to stop the job."""

    def guessed(self, guess: str | None) -> None:
        """Before any work is done."""

    def warned(self, warnings: Sequence[str]) -> None:
        """Of the input and its noise at the start, and of the result at the end."""

    @contextlib.contextmanager
    def phase(self, number: int, total: int, done: int) -> Iterator[Watcher]:
        """Goes around the work on some pixels. Phase 0 denoises, and the rest make the pyramid."""
        yield lambda _: None

    def packing(self, name: str) -> None:
        """Before the finished arrays are streamed into one file."""


class Caller(Observer):
    """Tells the caller of a public function, with progress bars unless it is `quiet`."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet

    def guessed(self, guess: str | None) -> None:
        announce_guess(guess)

    def warned(self, warnings: Sequence[str]) -> None:
        warn(warnings)

    @contextlib.contextmanager
    def phase(self, number: int, total: int, done: int) -> Iterator[Watcher]:
        title, shown = "Pyramid" if number else "Denoising", not self._quiet and number < 2
        with contextlib.closing(Progress(title, total, done, shown)) as progress:
            yield progress.advance

    def packing(self, name: str) -> None:
        _log.info("Writing %s", name)
