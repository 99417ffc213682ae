"""The layers that the widget has added, by what was chosen: a layer, or a file's path."""

import contextlib
import functools
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from tiledmpg.io.image.image import Image
from tiledmpg.run.batch.sources import bare_name
from tiledmpg.run.options.groups import Request
from tiledmpg.viewer.jobs import Background, Opened, notify, open_subject
from tiledmpg.viewer.layers import Pane, facts_of, pixels_of, show_file, show_result
from tiledmpg.viewer.live import LiveView
from tiledmpg.viewer.subject import LayerFacts, subject_of


class _Shown(NamedTuple):
    live: LiveView
    request: Request
    facts: LayerFacts | str


def facts_or_path(choice: Any) -> LayerFacts | str:
    """What another thread may have of a choice."""
    return choice if isinstance(choice, str) else facts_of(choice)


def name_of(choice: Any) -> str:
    """A layer's, or a file's without its extensions."""
    if isinstance(choice, str):
        return bare_name(os.path.basename(choice.rstrip("/\\")))
    return str(choice.name)


class Views:
    """The layers of all choices. Only the window's thread may use them."""

    def __init__(self, viewer: Any, background: Background) -> None:
        self._viewer, self._background = viewer, background
        self._shown: dict[Any, _Shown] = {}
        self._of_file: dict[str, tuple[object, list[Pane]]] = {}
        self._results: dict[str, list[Any]] = {}

    @property
    def status(self) -> str:
        """What the user should know of the live layers."""
        if any(map(self._background.is_busy, ("open", "view"))):
            return "Denoising…"
        return next(filter(None, (shown.live.remark for shown in self._shown.values())), "")

    def request_of(self, choice: Any) -> Request | None:
        """The request that its live layers have; None if there are none."""
        return self._shown[choice].request if choice in self._shown else None

    def show(self, choice: Any, request: Request) -> None:
        """Earlier live layers go at once, or they would pass for the new ones."""
        self.stop(choice)
        facts, background = facts_or_path(choice), self._background

        def opened(found: Opened) -> None:
            self.stop(choice)
            live = LiveView(self._viewer, found.source, self._panes(choice, found))
            self._shown[choice] = _Shown(live, request, facts)

        background.start(
            "open", lambda: open_subject(subject_of(facts, request), background.tell), opened
        )

    def stop(self, choice: Any) -> None:
        if shown := self._shown.pop(choice, None):
            shown.live.close()

    def stop_all(self) -> None:
        """When nothing will keep them up to date."""
        for choice in list(self._shown):
            self.stop(choice)

    def follow(self, strength: float) -> None:
        """Start the next piece of work that is due."""
        for choice, shown in list(self._shown.items()):
            failed = functools.partial(self._give_up, choice, shown)
            try:
                if shown.live.is_over:
                    self.stop(choice)
                elif not isinstance(shown.facts, str) and pixels_of(choice) is not shown.facts.data:
                    self.show(choice, shown.request)
                elif not self._background.is_busy("view") and (
                    update := shown.live.next_update(strength)
                ):
                    self._background.start("view", *update, failed)
            except Exception as error:
                failed(error)

    def remove_result(self, output: str) -> None:
        """Before it is replaced. Its layers would show the new pixels, or a mixture."""
        self._remove(self._results.pop(output, ()))

    def add_result(self, choice: Any, found: Opened, output: str, levels: Sequence[Image]) -> None:
        self.stop(choice)
        self.remove_result(output)
        self._results[output] = show_result(self._viewer, self._panes(choice, found), levels)

    def _panes(self, choice: Any, found: Opened) -> list[Pane]:
        """A file's layers are added, unless those of the very same image are still there."""
        if not isinstance(choice, str):
            return [Pane(choice, found.subject.letters)]
        identity, panes = self._of_file.get(choice, (None, []))
        are_there = all(pane.layer in self._viewer.layers for pane in panes)
        if identity != found.identity or not are_there:
            self._remove(pane.layer for pane in panes)
            panes = show_file(self._viewer, found, name_of(choice))
            self._of_file[choice] = found.identity, panes
        return panes

    def _remove(self, layers: Iterable[Any]) -> None:
        for layer in layers:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)

    def _give_up(self, choice: Any, shown: _Shown, error: Exception) -> None:
        """Or each tick would fail anew."""
        notify(error)
        with contextlib.suppress(Exception):  # showing the input again may meet the same fault
            if self._shown.get(choice) is shown:
                self.stop(choice)
