"""The widget's fields and buttons. What they do is in `widget`."""

import functools
import os
import re
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QProgressBar,
    QPushButton,
    QWidget,
)
from superqt import QLabeledDoubleSlider

from tiledmpg.run.options.groups import Request

A_FILE = "A file…"
STEPS_OF_PROGRESS = 1000


class Controls(QWidget):
    """Laid out from choosing, over looking, to writing."""

    def __init__(self) -> None:
        super().__init__()
        self.image = QComboBox()
        policy = QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        self.image.setSizeAdjustPolicy(policy)
        self.file = _field("path or URL", "Any input that tiledmpg reads")
        self.axes = _field("automatic", "Letters from tczyx. Only z, y and x are smoothed along")
        self.series = _field("automatic", "Which image of a file, by number from 0 or by name")
        self.over_time = _box("Over time", "Pool neighbouring time points where they agree")
        self.hot_pixels = _box("Hot pixels", "Replace hot pixels first")
        self.floats = _box("Floats", "Give float32 also where whole numbers would hold the result")
        self.fast = _box("Fast", "Leave out the learned step, which keeps faint spots")
        self.show_button = QPushButton("Denoise")
        self.strength = QLabeledDoubleSlider(Qt.Orientation.Horizontal)
        self.strength.setRange(0.1, 4.0)
        self.strength.setSingleStep(0.1)
        self.strength.setValue(1.0)
        self.strength.setToolTip("1 is the automatic choice, and larger is smoother")
        self.status = QLabel()
        self.status.setWordWrap(True)
        self.status.setTextFormat(Qt.TextFormat.PlainText)
        self.output = _field("", "Ends in .ome.zarr or .ome.tif")
        self.replace = _box("Replace", "Replace an image that is already there")
        self.write_button = QPushButton("Write whole result")
        self.copy_button = QPushButton("Copy command line")
        self.progress, self.cancel_button = QProgressBar(), QPushButton("Cancel")
        self.progress.setRange(0, STEPS_OF_PROGRESS)
        self.progress_row = _row(self.progress, self.cancel_button)
        for field in (self.axes, self.series):
            field.editingFinished.connect(functools.partial(field.setModified, False))
        self._lay_out()

    def request(self) -> Request:
        """What the fields ask for, but for the strength."""
        return Request().updated(
            axes=self.axes.text().strip() or None,
            series=self.series.text().strip() or None,
            over_time=self.over_time.isChecked(),
            hot_pixels=self.hot_pixels.isChecked(),
            fast=self.fast.isChecked(),
            dtype="float32" if self.floats.isChecked() else None,
        )

    def set_request(self, request: Request) -> None:
        self.axes.setText(request.selection.axes or "")
        self.series.setText(request.selection.series or "")
        self.over_time.setChecked(request.method.over_time)
        self.hot_pixels.setChecked(request.method.hot_pixels)
        self.fast.setChecked(request.method.fast)
        self.floats.setChecked(request.output.dtype is not None)

    def is_being_typed(self) -> bool:
        """Whether a field of the request is only half filled in, as far as one can tell."""
        return any(field.isModified() for field in (self.axes, self.series))

    def chosen_strength(self) -> float:
        return round(float(self.strength.value()), 2)

    def _lay_out(self) -> None:
        file_button, folder_button, output_button = map(QPushButton, ("File…", "Folder…", "…"))
        file_button.clicked.connect(lambda: self._take(QFileDialog.getOpenFileName(self)[0]))
        folder_button.clicked.connect(lambda: self._take(QFileDialog.getExistingDirectory(self)))
        output_button.clicked.connect(self._ask_for_output)
        form = QFormLayout(self)
        form.addRow("Image", self.image)
        form.addRow("File", _row(self.file, file_button, folder_button))
        form.addRow("Axes", self.axes)
        form.addRow("Series", self.series)
        form.addRow(_row(self.over_time, self.hot_pixels, self.floats, self.fast))
        form.addRow(self.show_button)
        form.addRow("Strength", self.strength)
        form.addRow(self.status)
        form.addRow("Output", _row(self.output, output_button, self.replace))
        form.addRow(_row(self.write_button, self.copy_button))
        form.addRow(self.progress_row)
        self.progress_row.hide()

    def _take(self, path: str) -> None:
        if path:
            self.file.setText(path)

    def _ask_for_output(self) -> None:
        start = self.output.text() or self.output.placeholderText()
        options = QFileDialog.Option.DontConfirmOverwrite  # "Replace" decides that
        if path := QFileDialog.getSaveFileName(self, "Output", start, options=options)[0]:
            self.output.setText(path)


def typed_path(field: Any) -> str:
    """A field's path, without the quotes that "Copy as path" adds."""
    return str(field.text()).strip().strip('"')


def usual_output(folder: str, name: str) -> str:
    plain = re.sub(r'[\\/:*?"<>|\0-\x1f]', "_", name)
    return os.path.join(folder, f"{plain}_denoised.ome.zarr")


def _field(placeholder: str, tip: str) -> Any:
    field = QLineEdit()
    field.setPlaceholderText(placeholder)
    field.setToolTip(tip)
    return field


def _box(text: str, tip: str) -> Any:
    box = QCheckBox(text)
    box.setToolTip(tip)
    return box


def _row(*widgets: Any) -> Any:
    layout = QHBoxLayout(row := QWidget())
    layout.setContentsMargins(0, 0, 0, 0)
    for widget in widgets:
        layout.addWidget(widget)
    return row
