"""The plugin in a real napari window, against what the functions and the command give."""

import os
import shlex
import subprocess
import sys
import threading

import numpy as np
import pytest
import tifffile
import zarr
from qtpy.QtWidgets import QApplication

import tiledmpg
from tiledmpg.cli.main import main
from tiledmpg.run.prepare.denoiser import Denoiser
from tiledmpg.synthetic import photograph, specimen


def noisy(shape, seed=0):
    return photograph(specimen(shape, 40, seed=seed), seed=seed)


def box_of(layer):
    corner = layer.metadata["tiledmpg"]["corner"]
    return tuple(slice(at, at + n) for at, n in zip(corner, layer.data.shape, strict=True))


def save_channels(path="cells.ome.tif"):
    pixels = np.stack([noisy((5, 96, 128), seed) for seed in (0, 1)], axis=1)
    sizes = {"PhysicalSizeZ": 2.0, "PhysicalSizeY": 0.5, "PhysicalSizeX": 0.5}
    names = {"Name": ["DAPI", "GFP"], "Color": [65535, 16711935]}
    tifffile.imwrite(path, pixels, metadata={"axes": "ZCYX", "Channel": names, **sizes})
    return pixels


@pytest.fixture
def pixels_denoised(monkeypatch):
    """Counts them, and holds back the work while its gate is shut."""
    call = Denoiser.__call__

    def counting(*arguments):
        counting.waiting = True
        assert counting.gate.wait(100)
        counting.sizes.append((result := call(*arguments)).size)
        return result

    counting.sizes, counting.gate, counting.waiting = [], threading.Event(), False
    counting.gate.set()
    monkeypatch.setattr(Denoiser, "__call__", counting)
    yield counting
    counting.gate.set()


def test_the_package_and_its_help_load_no_qt():
    script = (
        "import sys, tiledmpg, tiledmpg.cli.main as cli\n"
        "try: cli.main(['--help'])\n"
        "except SystemExit: pass\n"
        "tiledmpg.open_denoised, tiledmpg.denoise_files\n"
        "print([m for m in sys.modules if 'qt' in m.lower() or 'napari' in m], file=sys.stderr)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).stderr == b"[]\n"


def test_a_layer_gets_one_beside_it_with_its_scale_and_colours(session):
    pixels, viewer = noisy((12, 128, 160)), session.viewer
    looks = {"scale": (2, 0.5, 0.5), "translate": (0, 7, 9), "colormap": "magenta", "gamma": 0.8}
    raw = viewer.add_image(pixels, name="cells", contrast_limits=(90, 180), **looks)
    viewer.add_points([[0, 9, 9]], name="marks")
    session.click("show")
    live = session.layer("cells denoised (live)")
    assert [layer.name for layer in viewer.layers] == ["cells", live.name, "marks"]
    np.testing.assert_array_equal(live.data, tiledmpg.denoise(pixels, spacing=(2, 0.5, 0.5)))
    np.testing.assert_allclose(live.extent.world, raw.extent.world)
    assert (live.colormap.name, live.gamma, live.contrast_limits) == ("magenta", 0.8, [90, 180])
    assert "zyx is a guess" in session.said("warning")[0]

    raw.colormap, raw.contrast_limits = "green", (95, 170)
    session.wait(lambda: (live.colormap.name, live.contrast_limits) == ("green", [95, 170]))
    marks = viewer.layers["marks"]
    marks.visible = False

    def grain():
        picture = viewer.screenshot(flash=False)[..., 1].astype(int)
        return np.abs(np.diff(picture)).mean()

    smooth, live.visible = grain(), False
    assert 0 < smooth < 0.5 * grain()


def test_the_window_goes_on_while_a_strength_is_computed(session, pixels_denoised):
    pixels = noisy((200, 200))
    session.viewer.add_image(pixels, name="cells")
    session.click("show")
    live = session.layer("cells denoised (live)")
    pixels_denoised.gate.clear()
    pixels_denoised.waiting = False
    session.widget.strength.setValue(2)
    session.wait(lambda: pixels_denoised.waiting and "Denoising" in session.widget.status.text())
    for strength in (2.5, 3, 0.5):
        session.widget.strength.setValue(strength)
        session.qtbot.wait(60)
    assert live.metadata["tiledmpg"]["strength"] == 1
    pixels_denoised.gate.set()
    session.wait(lambda: live.metadata["tiledmpg"]["strength"] == 0.5)
    assert len(pixels_denoised.sizes) == 3  # none for those that were passed over
    np.testing.assert_array_equal(live.data, tiledmpg.denoise(pixels, strength=0.5))


def test_ten_terabytes_are_denoised_only_where_one_looks(session, pixels_denoised):
    shape, viewer = (12_500, 20_000, 20_000), session.viewer
    array = zarr.create_array(
        "huge.zarr", shape=shape, chunks=(32, 256, 256), dtype="u2", dimension_names=list("zyx")
    )
    array[6208:6304, 9216:11264, 9216:11264] = np.tile(noisy((32, 256, 256)), (3, 8, 8))
    session.widget.file.setText('"huge.zarr"')
    session.click("show")
    live, raw = session.layer("huge denoised (live)"), viewer.layers["huge"]
    assert "zoom in" in session.said("info")[0]

    session.camera.center, session.camera.zoom = (10_100, 10_300), 4
    session.settle()
    z, y, x = box_of(live)
    assert z.start <= viewer.dims.current_step[0] < z.stop
    assert y.start < 10_020 < 10_180 < y.stop
    assert x.start < 10_220 < 10_380 < x.stop
    np.testing.assert_allclose(live.data_to_world((0, 0, 0)), (z.start, y.start, x.start))
    part = tiledmpg.open_denoised("huge.zarr")[z.start, 10_050:10_100, 10_250:10_300]
    shown = live.data[0, 10_050 - y.start :, 10_250 - x.start :][:50, :50]
    np.testing.assert_array_equal(shown, part)
    assert (
        np.diff(shown.astype(int)).std()
        < 0.5 * np.diff(np.asarray(raw.data[0][z.start, y, x], int)).std()
    )

    for ndisplay in (2, 3):
        pixels_denoised.sizes.clear()
        viewer.dims.ndisplay = ndisplay
        viewer.reset_view()
        session.settle()
        assert "only its middle" in session.widget.status.text()
        assert max(live.data.size, sum(pixels_denoised.sizes)) <= 2**23
    assert not session.said("error")


def test_a_turned_rgb_pyramid_is_followed(session):
    pixels = np.stack([np.tile(noisy((256, 256), c) // 2, (9, 9)) for c in range(3)], -1)
    pixels = pixels.astype(np.uint8)
    placed = {"rotate": 30, "scale": (0.5, 0.5), "translate": (40, -9)}
    raw = session.viewer.add_image([pixels, pixels[::4, ::4]], name="slide", rgb=True, **placed)
    session.camera.center, session.camera.zoom = raw.data_to_world((1500, 900)), 8
    session.click("show")
    live = session.layer("slide denoised (live)")
    y, x, _ = box_of(live)
    assert (live.rgb, y.start < 1500 < y.stop, x.start < 900 < x.stop) == (True, True, True)
    assert live.data.size < pixels.size / 8
    np.testing.assert_allclose(
        live.data_to_world((3, 4)), raw.data_to_world((y.start + 3, x.start + 4))
    )
    np.testing.assert_array_equal(live.data, tiledmpg.open_denoised(pixels)[y, x])


@pytest.mark.parametrize("output", ["", "it's out.ome.tif"])
def test_a_file_is_shown_written_and_given_as_a_command(output, session):
    save_channels()
    session.widget.file.setText("cells.ome.tif")
    session.widget.output.setText(output)
    session.widget.strength.setValue(1.5)
    session.widget.floats.setChecked(True)
    session.widget.fast.setChecked(bool(output))
    session.click("show")
    live = session.layer("cells GFP denoised (live)")
    assert (tuple(live.scale), live.colormap.name, live.blending) == (
        (2, 0.5, 0.5),
        "green",
        "additive",
    )
    assert not session.viewer.layers["cells GFP"].visible  # it would add its noise

    session.click("write")
    written = session.layer("cells GFP denoised")
    np.testing.assert_array_equal(written.data, live.data)
    assert (written.dtype, tuple(written.scale)) == (np.float32, (2, 0.5, 0.5))
    assert live not in session.viewer.layers

    session.widget.output.setText("by command.ome.zarr")
    session.click("copy")
    session.wait(lambda: "by command" in QApplication.clipboard().text())
    program, *arguments = shlex.split(QApplication.clipboard().text())
    assert (program, main(arguments)) == ("tiledmpg", 0)
    np.testing.assert_array_equal(zarr.open_array("by command.ome.zarr/0")[1], live.data)
    assert not session.said("warning")

    session.click("show")  # with its inputs hidden
    assert session.layer("cells GFP denoised (live)").visible


def test_removing_a_hidden_input_takes_its_live_layer_along_and_crashes_nothing(session):
    save_channels()
    session.widget.file.setText("cells.ome.tif")
    session.click("show")
    session.layer("cells GFP denoised (live)")
    session.viewer.layers.remove("cells DAPI")
    session.settle()
    session.viewer.layers["cells GFP"].visible = True
    session.settle()
    assert [it.name for it in session.viewer.layers] == ["cells GFP", "cells GFP denoised (live)"]


def test_a_layer_that_napari_opened_is_known_by_its_file(session):
    pixels = save_channels()
    (raw,) = session.viewer.open("cells.ome.tif", plugin="napari")
    session.click("show")
    live = session.layer(f"{raw.name} denoised (live)")
    expected = tiledmpg.denoise(pixels, axes="zcyx", spacing=(2, 0.5, 0.5))
    np.testing.assert_array_equal(live.data, expected)

    raw.data = pixels[:, 1]  # as readers split channels
    session.click("copy")
    session.wait(lambda: "--channels 1" in QApplication.clipboard().text())

    raw.data = pixels[:, 1] + 1
    session.click("copy")
    session.wait(lambda: session.said("error"))
    assert "needs a file" in session.said("error")[0]


def test_writing_shows_progress_and_can_be_cancelled(session, pixels_denoised, monkeypatch):
    pixels, widget = np.tile(noisy((512, 512)), (4, 4)), session.widget
    session.viewer.add_image(pixels, name="a/b", scale=(0.25, 0.25), units="um")
    counting = Denoiser.__call__

    def stopping(*arguments):
        if len(pixels_denoised.sizes) >= 4:
            pixels_denoised.gate.clear()
        return counting(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Denoiser, "__call__", stopping)
        session.click("write")
        session.wait(
            lambda: 0 < widget.progress.value() < 1000 and not pixels_denoised.gate.is_set()
        )
    assert (widget.progress.isVisible(), widget.write_button.isEnabled()) == (True, False)
    session.click("cancel")
    pixels_denoised.gate.set()
    session.wait(widget.write_button.isEnabled)
    assert "Cancelled" in session.said("info")[-1]
    assert (len(session.viewer.layers), os.listdir()) == (1, [])

    session.click("write")
    written = session.layer("a/b denoised")
    assert written.multiscale
    np.testing.assert_array_equal(written.data[0], tiledmpg.denoise(pixels))
    (described,) = zarr.open_group("a_b_denoised.ome.zarr").attrs["ome"]["multiscales"]
    assert described["axes"][0]["unit"] == "micrometer"
    assert described["datasets"][0]["coordinateTransformations"][0]["scale"] == [0.25, 0.25]


def test_the_live_layer_follows_the_fields_the_data_and_the_units(session):
    viewer, widget = session.viewer, session.widget
    viewer.add_image(noisy((64, 64)), name="other", scale=(100, 100), units="nm")
    raw = viewer.add_image(noisy((96, 96)), name="cells", scale=(0.1, 0.1), units="um")
    session.wait(lambda: widget.image.count() == 3)
    widget.image.setCurrentIndex(1)
    viewer.reset_view()
    session.camera.zoom *= 4 if hasattr(viewer.layers.extent, "units") else 1
    session.click("show")
    widget.floats.setChecked(True)  # while it opens
    session.settle()
    assert session.layer("cells denoised (live)").dtype == np.float32

    raw.data = noisy((80, 96), seed=3)
    session.settle()
    expected = tiledmpg.denoise(raw.data, dtype="float32")
    np.testing.assert_array_equal(session.layer("cells denoised (live)").data, expected)

    widget.image.setCurrentIndex(0)
    widget.floats.setChecked(False)
    session.settle()
    widget.image.setCurrentIndex(1)
    session.wait(widget.floats.isChecked)


def test_errors_are_notifications(session, tmp_path):
    def error_of(button):
        count = len(session.said("error"))
        session.click(button)
        session.wait(lambda: len(session.said("error")) > count)
        session.settle()
        (text,) = session.said("error")[count:]
        return text

    assert "Choose an image" in error_of("show")
    (tmp_path / "bad.tif").write_text("no image")
    session.widget.file.setText("bad.tif")
    assert "unsupported format" in error_of("show")
    assert "unsupported format" in error_of("write")

    session.widget.file.clear()
    zarr.create_array("in.zarr", data=noisy((64, 64)))
    tiledmpg.denoise_file("in.zarr", "mine.zarr", quiet=True)
    before = (mine := zarr.open_array("mine.zarr"))[...]
    session.viewer.add_image(mine, name="mine")
    session.widget.image.setCurrentIndex(0)
    session.widget.axes.setText("zyx")
    assert "a letter from tczyx" in error_of("show")
    session.widget.axes.clear()
    session.widget.output.setText("mine.zarr")
    session.widget.replace.setChecked(True)
    assert "Choose another output" in error_of("write")
    np.testing.assert_array_equal(mine[...], before)
