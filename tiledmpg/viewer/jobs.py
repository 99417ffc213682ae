"""What the widget has other threads do. Only the window's thread may touch napari."""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from napari.utils.notifications import show_error, show_warning

from tiledmpg.core.errors import InputError, JobError, failure_text
from tiledmpg.core.values import Json
from tiledmpg.engine.pools.pool import Progress, choose_pool
from tiledmpg.io.image.image import Image
from tiledmpg.io.storage.location import Location
from tiledmpg.io.writers.ome_metadata import omero
from tiledmpg.run.input.selecting import opened_input
from tiledmpg.run.job.life import run_job
from tiledmpg.run.job.output.place import Output
from tiledmpg.run.lazy.image import LazySource
from tiledmpg.run.messages import Observer
from tiledmpg.run.options.groups import Request
from tiledmpg.viewer.arrays import stored_levels
from tiledmpg.viewer.subject import Subject

CHANNELS_SHOWN = 4  # at first. Each takes a sample and a search.

Tell = Callable[[str], None]


class _Pending(NamedTuple):
    future: Future[Any]
    then: Callable[[Any], None]
    failed: Callable[[Exception], None]


def notify(error: Exception) -> None:
    show_error(failure_text(error))


class Background:
    """Each lane runs one piece of work at a time. The window's thread must `collect` often."""

    def __init__(self) -> None:
        self._lanes: dict[str, ThreadPoolExecutor] = {}
        self._pending: list[tuple[str, _Pending]] = []
        self._notices: queue.SimpleQueue[str] = queue.SimpleQueue()

    def start(
        self,
        lane: str,
        work: Callable[[], Any],
        then: Callable[[Any], None],
        failed: Callable[[Exception], None] = notify,
    ) -> None:
        """`then` gets the result, or `failed` the error of either."""
        threads = self._lanes.setdefault(lane, ThreadPoolExecutor(1, f"tiledmpg-{lane}"))
        self._pending.append((lane, _Pending(threads.submit(work), then, failed)))

    def is_busy(self, lane: str) -> bool:
        """Whether a result is still to be collected there."""
        return any(name == lane for name, _ in self._pending)

    def tell(self, text: str) -> None:
        """Have a warning shown. Any thread may."""
        self._notices.put(text)

    def collect(self) -> None:
        """Show the warnings, and hand on what has ended."""
        ended = [entry for entry in self._pending if entry[1].future.done()]
        self._pending = [entry for entry in self._pending if entry not in ended]
        while not self._notices.empty():
            show_warning(self._notices.get())
        for _, (future, then, failed) in ended:
            try:
                then(future.result())
            except Exception as error:
                failed(error)


class Notices(Observer):
    def __init__(self, tell: Tell) -> None:
        self._tell = tell

    def guessed(self, guess: str | None) -> None:
        self.warned([guess] if guess else [])

    def warned(self, warnings: Sequence[str]) -> None:
        for text in warnings:
            self._tell(f"{text[0].upper()}{text[1:]}.")


class Opened(NamedTuple):
    """An opened subject. A file without layers also has its pyramid and its channels' looks.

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
    series = subject.request.selection.series
    identity = image.axes, image.pixels.dtype, series, subject.source.stamp()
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
    def phase(self, number: int, total: int, done: int) -> Iterator[Progress]:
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
