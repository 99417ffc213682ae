"""The dock widget that the manifest names."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

from napari.layers import Image as ImageLayer
from napari.utils.notifications import show_info
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QOpenGLWidget

from tiledmpg.core.errors import InputError, JobError
from tiledmpg.io.image.image import Image
from tiledmpg.io.storage.locate import locate
from tiledmpg.run.options.groups import Request
from tiledmpg.viewer.controls import A_FILE, STEPS_OF_PROGRESS, Controls, typed_path, usual_output
from tiledmpg.viewer.jobs import Background, Opened, Writing, notify, open_subject
from tiledmpg.viewer.subject import subject_of
from tiledmpg.viewer.views import Views, facts_or_path, name_of

_TICK_MILLISECONDS = 40


class DenoiseWidget(Controls):
    """A timer drives it: each tick takes what other threads have ended, and starts what is due."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._viewer, self._background = napari_viewer, Background()
        self._views = Views(napari_viewer, self._background)
        self._layers: list[Any] = []
        self._last_choice: Any = None
        self._writing: Writing | None = None
        self._was_docked = False
        for button, action in (
            (self.show_button, self._show),
            (self.write_button, self._write),
            (self.copy_button, self._copy),
        ):
            button.clicked.connect(functools.partial(self._act, action))
        self.cancel_button.clicked.connect(self._cancel)
        self.file.textChanged.connect(lambda: self.image.setCurrentIndex(self.image.count() - 1))
        napari_viewer.layers.events.removing.connect(self._use_the_canvas)
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._tick)
        self._timer.start(_TICK_MILLISECONDS)
        self._tick()

    def _tick(self) -> None:
        self._background.collect()
        if self._was_docked and self.parent() is None:
            self._cancel()
            self._views.stop_all()
            self._timer.stop()
            return
        self._was_docked = self.parent() is not None
        self._list_layers()
        self._match_fields()
        self._views.follow(self.chosen_strength())
        self.status.setText(self._views.status)
        self.output.setPlaceholderText(self._usual_output())
        self.progress_row.setVisible(self._writing is not None)
        self.write_button.setEnabled(self._writing is None)
        if self._writing:
            self.progress.setFormat(f"{self._writing.stage}: %p%")
            self.progress.setValue(round(self._writing.share * STEPS_OF_PROGRESS))

    def _list_layers(self) -> None:
        """Our own are left out: a file's layers are chosen by the file."""
        every = self._viewer.layers
        images = (layer for layer in every if isinstance(layer, ImageLayer))
        layers = [layer for layer in images if "tiledmpg" not in layer.metadata]
        names = [*(layer.name for layer in layers), A_FILE]
        listed = [self.image.itemText(index) for index in range(self.image.count())]
        if (layers, names) != (self._layers, listed):
            chosen = self._choice()
            if chosen not in layers and not typed_path(self.file) and layers:
                chosen = every.selection.active if every.selection.active in layers else layers[0]
            self._layers = layers
            self.image.clear()
            self.image.addItems(names)
            self.image.setCurrentIndex(layers.index(chosen) if chosen in layers else len(layers))

    def _choice(self) -> Any:
        """A layer, or a file's path, which may be empty."""
        index = self.image.currentIndex()
        return self._layers[index] if 0 <= index < len(self._layers) else typed_path(self.file)

    def _match_fields(self) -> None:
        """What is written or copied must be what the live layer shows."""
        choice = self._choice()
        is_another, self._last_choice = choice != self._last_choice, choice
        shown = self._views.request_of(choice)
        if shown is None or shown == self.request():
            return
        if is_another:
            self.set_request(shown)
        elif not self.is_being_typed():
            self._act(self._show)

    def _usual_output(self) -> str:
        choice, folder = self._choice(), os.getcwd()
        path = choice if isinstance(choice, str) else choice.source.path
        if path and "://" not in path:
            folder = os.path.dirname(os.path.abspath(os.path.expanduser(path)))
        return usual_output(folder, name_of(choice))

    def _act(self, action: Callable[[Any], None], *_: object) -> None:
        try:
            self._list_layers()
            if (choice := self._choice()) == "":
                raise InputError("Choose an image layer, or give a file.")
            self._last_choice = choice
            action(choice)
        except Exception as error:
            notify(error)

    def _job(self) -> tuple[Request, str]:
        """The request with what a live view lacks, and the output."""
        more = {"strength": self.chosen_strength(), "overwrite": self.replace.isChecked()}
        target = locate(typed_path(self.output) or self._usual_output())
        return self.request().updated(**more), str(target)

    def _show(self, choice: Any) -> None:
        self._views.show(choice, self.request())

    def _copy(self, choice: Any) -> None:
        facts, (request, target) = facts_or_path(choice), self._job()

        def copy(line: str) -> None:
            QApplication.clipboard().setText(line)
            show_info(f"Copied: {line}")

        self._background.start("copy", lambda: subject_of(facts, request).command(target), copy)

    def _write(self, choice: Any) -> None:
        facts, (request, target) = facts_or_path(choice), self._job()
        if request.run.overwrite:
            self._views.remove_result(target)
        self._writing = writing = Writing(self._background.tell)
        # Python would wait for the job after the window has gone.
        self.destroyed.connect(writing.cancelled.set)
        QApplication.instance().aboutToQuit.connect(writing.cancelled.set)

        def write() -> tuple[Opened, Sequence[Image]]:
            found = open_subject(subject_of(facts, request), lambda _: None)
            return found, writing.run(found.subject, target)

        def written(outcome: tuple[Opened, Sequence[Image]]) -> None:
            self._writing = None
            show_info(f"Wrote {target}.")
            self._views.add_result(choice, outcome[0], target, outcome[1])

        def failed(error: Exception) -> None:
            self._writing = None
            if writing.cancelled.is_set() and isinstance(error, JobError):
                show_info("Cancelled. Writing again goes on from there, if the input is a file.")
            else:
                notify(error)

        self._background.start("write", write, written, failed)

    def _cancel(self) -> None:
        if self._writing:
            self._writing.cancelled.set()

    def _use_the_canvas(self, _: object) -> None:
        """After a removal, napari flushes OpenGL into whichever context is current.

        A layer that is hidden or not yet drawn would lose its buffers, and later crash the process.
        """
        with contextlib.suppress(RuntimeError):  # Qt has deleted this widget
            if (canvas := self.window().findChild(QOpenGLWidget)) is not None:
                canvas.makeCurrent()
