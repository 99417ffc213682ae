"""What the widget has other threads do: open a subject, and write its whole result."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from tiledmpg.core.errors import InputError, JobError
from tiledmpg.core.text import Json
from tiledmpg.engine.pools.pool import Watcher, choose_pool
from tiledmpg.io.image.image import Image
from tiledmpg.io.storage.location import Location
from tiledmpg.io.writers.ome_metadata import omero
from tiledmpg.run.input.selecting import opened_input
from tiledmpg.run.job.life import run_job
from tiledmpg.run.job.output.place import Output
from tiledmpg.run.lazy.source import LazySource
from tiledmpg.run.messages import Observer
from tiledmpg.run.options.groups import Request
from tiledmpg.viewer.arrays import stored_levels
from tiledmpg.viewer.subject import Subject

CHANNELS_SHOWN = 4  # at first. Each takes a sample and a search.

Tell = Callable[[str], None]


class Notices(Observer):
    """Passes on guesses and warnings."""

    def __init__(self, tell: Tell) -> None:
        self._tell = tell

    def guessed(self, guess: str | None) -> None:
        self.warned([guess] if guess else [])

    def warned(self, warnings: Sequence[str]) -> None:
        for text in warnings:
            self._tell(f"{text[0].upper()}{text[1:]}.")


class Opened(NamedTuple):
    """For a file that has no layers yet, also its pyramid, and how each channel looks.

    `identity` then differs for any other image, or once the file was written again.
    """

    subject: Subject
    source: LazySource
    levels: Sequence[Image] = ()
    channels: Sequence[Json] = ()
    identity: object = None


def open_subject(subject: Subject, tell: Tell) -> Opened:
    """Nothing is denoised yet."""
    source = LazySource(subject.source, subject.request, Notices(tell))
    if subject.letters or not isinstance(subject.source, Location):
        return Opened(subject, source)
    image = source.input.image
    ranges = [source.contrast(min(c, CHANNELS_SHOWN - 1)) for c in range(image.axes.size("c"))]
    channels = omero(image, image.pixels.dtype, ranges)["channels"]
    identity = (
        image.axes,
        image.pixels.dtype,
        subject.request.selection.series,
        subject.source.stamp(),
    )
    return Opened(subject, source, stored_levels(subject.source, image), channels, identity)


class Writing(Notices):
    """One job. The window's thread reads `stage` and `share`, and may set `cancelled`."""

    def __init__(self, tell: Tell) -> None:
        super().__init__(tell)
        self.stage, self.share, self.cancelled = "Measuring the noise", 0.0, threading.Event()

    def run(self, subject: Subject, target: str) -> list[Image]:
        """The levels of the result."""
        output = Output.named(target)
        if subject.is_lazy_array and output.state() in ("image", "complete"):
            raise InputError(
                f"{output.location} exists, and the layer may be reading from it. "
                "Choose another output."
            )
        pool = choose_pool("threads", None, None)
        try:
            report = run_job(subject.source, output.location, pool, subject.request, self)
        except JobError:
            if not isinstance(subject.source, Location):  # it could never be resumed
                Output.at(output.location).abandon()
            raise
        with opened_input(output.location, Request().updated(axes=report.axes)) as result:
            return stored_levels(output.location, result.image)

    @contextlib.contextmanager
    def phase(self, number: int, total: int, done: int) -> Iterator[Watcher]:
        lock, self.stage = threading.Lock(), "Pyramid" if number else "Denoising"

        def watch(pixels: int) -> None:
            nonlocal done
            if self.cancelled.is_set():
                raise JobError("The job was cancelled.")
            with lock:
                done += pixels
                self.share = done / total

        watch(0)
        yield watch

    def packing(self, name: str) -> None:
        self.stage = "Packing"
