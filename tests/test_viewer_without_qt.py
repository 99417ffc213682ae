"""The parts of the plugin that need no screen. `make test-napari` tests the rest."""

import shlex

import numpy as np
import tifffile

from tests.helpers import load_zarr, noisy
from tiledmpg import denoise
from tiledmpg.io.image.image import AxisStep, Image
from tiledmpg.io.storage.location import Location
from tiledmpg.run.options.groups import Request
from tiledmpg.viewer.subject import LayerFacts, subject_of


def facts(pixels, path=None):
    steps = (AxisStep(1.0, ""),) * pixels.ndim
    return LayerFacts(pixels, False, steps, ("a", "b", "c")[: pixels.ndim], {}, path)


def test_the_command_for_one_channel_of_a_file_writes_its_pixels(cli, tmp_path):
    pixels = np.stack([noisy((64, 80), peak) for peak in (20, 300)])
    tifffile.imwrite(path := str(tmp_path / "in.tif"), pixels, metadata={"axes": "CYX"})
    request = Request().updated(strength=2, hot_pixels=True, dtype="float32")
    line = subject_of(facts(pixels[1], path), request).command(str(tmp_path / "out.zarr"))
    assert cli(*shlex.split(line)[1:]).code == 0
    expected = denoise(pixels[1], strength=2, hot_pixels=True, dtype="float32")
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr")[0], expected)


def test_a_layer_that_differs_from_its_file_is_taken_as_an_array(tmp_path):
    tifffile.imwrite(path := str(tmp_path / "in.tif"), pixels := noisy((64, 80)))
    assert isinstance(subject_of(facts(pixels, path), Request()).source, Location)
    assert isinstance(subject_of(facts(pixels + 1, path), Request()).source, Image)
