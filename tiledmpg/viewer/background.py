"""Keep slow work off the window's thread, which alone may touch napari."""

import queue
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from napari.utils.notifications import show_error, show_warning

from tiledmpg.core.errors import failure_text


class _Pending(NamedTuple):
    future: Future[Any]
    then: Callable[[Any], None]
    failed: Callable[[Exception], None]


def notify(error: Exception) -> None:
    """As a napari notification."""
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
