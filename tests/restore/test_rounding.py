"""Whole numbers keep the intensity, and are dithered only where that needs it."""

import numpy as np
import pytest

from tests.helpers import load_zarr, noisy, save_zarr
from tiledmpg import NoiseModel, NoiseWarning, denoise
from tiledmpg.synthetic import photograph, specimen

pytestmark = pytest.mark.filterwarnings("error::tiledmpg.NoiseWarning")


@pytest.mark.parametrize("peak", [3, 5, 10, 20, 50])
def test_the_default_keeps_the_intensity_of_a_dim_volume(peak):
    image = noisy((48, 128, 128), peak)
    assert denoise(image).mean() - 100 == pytest.approx(image.mean() - 100, rel=0.01)


@pytest.mark.parametrize(("gain", "read_noise"), [(0.25, 1.2), (0.5, 1.5), (1, 3), (2, 8)])
def test_also_where_read_noise_hides_the_offset(gain, read_noise):
    image = photograph(specimen((48, 128, 128), 3, seed=1), NoiseModel(gain, 100, read_noise))
    assert denoise(image).mean() - 100 == pytest.approx(image.mean() - 100, rel=0.01)


def test_a_dither_stays_within_a_count_and_has_no_local_bias():
    image = noisy((16, 128, 128), 5)
    error = denoise(image, rounding="dither") - denoise(image, dtype="f4")
    assert np.abs(error).max() < 1
    assert np.abs(error.reshape(16, 4, 32, 4, 32).mean(axis=(2, 4))).max() < 0.04


def test_nearest_is_plain_rounding_and_warns_of_its_bias():
    image = noisy((48, 128, 128), 5)
    with pytest.warns(NoiseWarning, match="total intensity changed"):
        result = denoise(image, rounding="nearest")
    np.testing.assert_array_equal(result, np.rint(denoise(image, dtype="f4")))


def test_floats_are_never_dithered():
    image = noisy((128, 128), 5).astype("f4")
    np.testing.assert_array_equal(denoise(image, rounding="dither"), denoise(image))


def test_padding_is_not_dithered():
    image = noisy((128, 160), 5)
    image[:, :50] = 7
    assert (denoise(image, nodata=7, rounding="dither")[:, :50] == 7).all()


@pytest.mark.parametrize(("peak", "is_dithered"), [(5, True), (200, False)])
def test_the_report_says_when_it_dithers(peak, is_dithered, cli, tmp_path):
    image = noisy((48, 128, 128), peak)
    outcome = cli("denoise", save_zarr(tmp_path / "in.zarr", image), tmp_path / "out.zarr")
    assert ("dithered" in outcome.out, "--dtype float32" in outcome.out) == (is_dithered,) * 2
    rounded = np.rint(denoise(image, dtype="f4"))
    assert np.array_equal(load_zarr(tmp_path / "out.zarr"), rounded) != is_dithered
