"""The dock widget that the manifest names."""

import functools
import os
from collections.abc import Sequence
from typing import Any

from napari.layers import Image as ImageLayer
from napari.utils.notifications import show_info
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication

from tiledmpg.batch.names import bare_name
from tiledmpg.errors import InputError, JobError
from tiledmpg.image.image import Image
from tiledmpg.storage.location import locate
from tiledmpg.viewer.background import Background, notify
from tiledmpg.viewer.controls import A_FILE, STEPS_OF_PROGRESS, Controls, typed_path, usual_output
from tiledmpg.viewer.jobs import Opened, Writing, open_subject
from tiledmpg.viewer.layers import Pane, facts_of
from tiledmpg.viewer.live import LiveView
from tiledmpg.viewer.showing import show_file, show_result
from tiledmpg.viewer.subject import LayerFacts, subject_of

_TICK_MILLISECONDS = 40
_ZOOMED_OUT = "The view is too large, so only its middle is denoised. Zoom in to judge it."


class DenoiseWidget(Controls):
    """A timer drives it: each tick takes what other threads have ended, and starts what is due.

    A choice is a layer, or a file's path.
    """

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._viewer, self._background = napari_viewer, Background()
        self._layers: list[Any] = []
        self._live: dict[Any, LiveView] = {}
        self._of_file: dict[tuple[object, ...], list[Pane]] = {}
        self._writing: Writing | None = None
        self._cancelled_output = ""
        self.show_button.clicked.connect(lambda: self._guarded(self._show))
        self.write_button.clicked.connect(lambda: self._guarded(self._write))
        self.copy_button.clicked.connect(lambda: self._guarded(self._copy))
        self.cancel_button.clicked.connect(lambda: self._writing and self._writing.cancelled.set())
        self.file.textChanged.connect(lambda: self.image.setCurrentIndex(self.image.count() - 1))
        for box in (self.over_time, self.hot_pixels, self.floats):
            box.toggled.connect(self._show_again)
        for field in (self.axes, self.series):
            field.editingFinished.connect(functools.partial(self._edited, field))
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._tick)
        self._timer.start(_TICK_MILLISECONDS)
        self._tick()

    def _tick(self) -> None:
        self._background.collect()
        self._list_layers()
        self._live = {choice: live for choice, live in self._live.items() if not live.is_over}
        if not self._background.is_busy("view"):
            self._follow_view()
        is_busy = any(map(self._background.is_busy, ("open", "view")))
        is_cut = any(live.is_cut for live in self._live.values())
        self.status.setText("Denoising…" if is_busy else _ZOOMED_OUT * is_cut)
        self.progress_row.setVisible(self._writing is not None)
        self.write_button.setEnabled(self._writing is None)
        if self._writing:
            self.progress.setFormat(f"{self._writing.stage.replace('%', '')}: %p%")
            self.progress.setValue(round(self._writing.share * STEPS_OF_PROGRESS))

    def _follow_view(self) -> None:
        for live in self._live.values():
            failed = functools.partial(_give_up, live)
            try:
                if step := live.next_step(self.chosen_strength()):
                    self._background.start("view", *step, failed)
                    return
            except Exception as error:
                failed(error)

    def _list_layers(self) -> None:
        """Our own are left out: the user is to choose a file's layers by the file."""
        layers = [
            layer
            for layer in self._viewer.layers
            if isinstance(layer, ImageLayer) and "tiledmpg" not in layer.metadata
        ]
        names = [*(layer.name for layer in layers), A_FILE]
        if layers != self._layers or names != [
            *map(self.image.itemText, range(self.image.count()))
        ]:
            chosen = self._chosen_layer() or (
                None if self.file.text() else self._viewer.layers.selection.active
            )
            self._layers = layers
            self.image.clear()
            self.image.addItems(names)
            usual = len(layers) if self.file.text() else 0
            self.image.setCurrentIndex(layers.index(chosen) if chosen in layers else usual)
        self.output.setPlaceholderText(self._usual_output())

    def _chosen_layer(self) -> Any:
        index = self.image.currentIndex()
        return self._layers[index] if 0 <= index < len(self._layers) else None

    def _choice(self) -> tuple[Any, LayerFacts | str]:
        self._list_layers()
        if (layer := self._chosen_layer()) is not None:
            return layer, facts_of(layer)
        if not (path := typed_path(self.file)):
            raise InputError("Choose an image layer, or give a file.")
        return path, path

    def _usual_output(self) -> str:
        layer = self._chosen_layer()
        path = typed_path(self.file) if layer is None else layer.source.path
        folder = os.getcwd()
        if path and "://" not in path:
            folder = os.path.dirname(os.path.abspath(os.path.expanduser(path)))
        return usual_output(folder, layer.name if layer is not None else _name_of(path))

    def _guarded(self, action: Any) -> None:
        try:
            action()
        except Exception as error:
            notify(error)

    def _edited(self, field: Any) -> None:
        if field.isModified():
            self._show_again()

    def _show_again(self) -> None:
        layer = self._chosen_layer()
        if (typed_path(self.file) if layer is None else layer) in self._live:
            self._guarded(self._show)

    def _show(self) -> None:
        (choice, facts), keywords = self._choice(), self.keywords()
        for field in (self.axes, self.series):
            field.setModified(False)

        def opened(found: Opened) -> None:
            if earlier := self._live.pop(choice, None):
                earlier.close()
            self._live[choice] = LiveView(self._viewer, found.source, self._panes(choice, found))

        self._background.start(
            "open", lambda: open_subject(subject_of(facts, keywords), self._background.tell), opened
        )

    def _panes(self, choice: Any, found: Opened) -> list[Pane]:
        """A file's layers are added unless they are still there."""
        if not isinstance(choice, str):
            return [Pane(choice, found.subject.letters)]
        key = (choice, found.subject.given["axes"], found.subject.given["series"])
        panes = self._of_file.get(key, [])
        if not panes or any(pane.layer not in self._viewer.layers for pane in panes):
            self._of_file[key] = panes = show_file(self._viewer, found, _name_of(choice))
        return panes

    def _job_keywords(self) -> dict[str, Any]:
        return {"strength": self.chosen_strength(), "overwrite": self.replace.isChecked()}

    def _target(self) -> str:
        return typed_path(self.output) or str(self.output.placeholderText())

    def _copy(self) -> None:
        (_, facts), keywords = self._choice(), self.keywords()
        target, more = self._target(), self._job_keywords()

        def copy(line: str) -> None:
            QApplication.clipboard().setText(line)
            show_info(f"Copied: {line}")

        self._background.start(
            "copy", lambda: subject_of(facts, keywords).command(target, more), copy
        )

    def _write(self) -> None:
        (choice, facts), keywords = self._choice(), self.keywords()
        target, more = self._target(), self._job_keywords()
        # A layer's job cannot be resumed, so what was cancelled here is simply replaced.
        more["overwrite"] |= target == self._cancelled_output
        self._writing = writing = Writing(self._background.tell)
        # Python would wait for the job after the window has gone.
        self.destroyed.connect(writing.cancelled.set)
        QApplication.instance().aboutToQuit.connect(writing.cancelled.set)

        def write() -> tuple[Opened, Sequence[Image]]:
            found = open_subject(subject_of(facts, keywords), lambda _: None)
            return found, writing.run(found.subject, target, more)

        def written(outcome: tuple[Opened, Sequence[Image]]) -> None:
            self._writing, self._cancelled_output = None, ""
            if earlier := self._live.pop(choice, None):
                earlier.close()
            show_result(self._viewer, self._panes(choice, outcome[0]), outcome[1])
            show_info(f"Wrote {locate(target)}.")

        def failed(error: Exception) -> None:
            self._writing = None
            if writing.cancelled.is_set() and isinstance(error, JobError):
                self._cancelled_output = target
                show_info("Cancelled. Writing again goes on from there, if the input is a file.")
            else:
                notify(error)

        self._background.start("write", write, written, failed)


def _name_of(path: str) -> str:
    return bare_name(os.path.basename(path.rstrip("/\\")))


def _give_up(live: LiveView, error: Exception) -> None:
    """Or each tick would fail anew."""
    live.close()
    notify(error)
