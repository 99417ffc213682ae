"""These tests need only the installed package, so that they can run outside the checkout."""

import napari
import pytest
from napari.utils.notifications import notification_manager
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

PATIENCE = 120_000  # milliseconds


class Session:
    """A window on the screen, with the plugin opened as its menu does it."""

    def __init__(self, qtbot):
        self.qtbot, self.viewer = qtbot, napari.Viewer(show=True)
        self.viewer.window.resize(1500, 900)
        self.widget = self.viewer.window.add_plugin_dock_widget("tiledmpg", "Denoise")[1]
        self.camera = getattr(self.viewer, "scene", self.viewer).camera

    def click(self, button):
        self.qtbot.mouseClick(getattr(self.widget, f"{button}_button"), Qt.MouseButton.LeftButton)

    def wait(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE)

    def settle(self):
        """Until nothing is being computed."""
        self.qtbot.wait(150)
        self.wait(lambda: "Denoising" not in self.widget.status.text())

    def layer(self, name):
        self.wait(lambda: name in self.viewer.layers or self.said("error"))
        assert not self.said("error")
        self.settle()
        return self.viewer.layers[name]

    def said(self, severity):
        return [str(n.message) for n in notification_manager.records if n.severity == severity]


@pytest.fixture(scope="session")
def _window(qapp):
    yield (opened := [])
    for each in opened:
        each.viewer.close()


@pytest.fixture
def session(qtbot, tmp_path, monkeypatch, _window):
    """One window serves all tests, since it takes seconds to open."""
    monkeypatch.chdir(tmp_path)
    if not _window:
        _window.append(Session(qtbot))
    (opened,) = _window
    opened.qtbot, widget = qtbot, opened.widget
    notification_manager.records.clear()
    QApplication.clipboard().clear()
    yield opened
    opened.viewer.layers.clear()
    opened.viewer.dims.ndisplay = 2
    opened.settle()
    for field in (widget.file, widget.axes, widget.series, widget.output):
        field.clear()
    for box in (widget.floats, widget.fast, widget.over_time, widget.replace):
        box.setChecked(False)
    widget.strength.setValue(1)
