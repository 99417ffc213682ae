"""The report warns of a bad result or a wrong noise model, and is quiet otherwise."""

import json
import re

import numpy as np
import pytest
import scipy.ndimage

from tests.helpers import load_zarr, noisy, save_zarr
from tiledmpg import NoiseWarning, denoise, denoise_file
from tiledmpg.synthetic import SCMOS, photograph

pytestmark = pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")


@pytest.fixture
def report_on(tmp_path):
    def report(image, **options):
        source = save_zarr(tmp_path / "in.zarr", image, overwrite=True)
        return denoise_file(source, tmp_path / "out.zarr", overwrite=True, quiet=True, **options)

    return report


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"strength": 10}, "over-smoothed"),
        ({"lambda1": 0.01, "lambda2": 2}, "more than noise"),
        ({"gain": 20, "offset": 100, "read_noise": 9}, "may be too high"),
        ({"gain": 0.5, "offset": 100}, "may be too low"),
        ({"strength": 0.02, "noise": SCMOS}, "far less was removed"),
    ],
)
def test_a_bad_result_draws_a_warning(options, said, report_on):
    assert said in " ".join(report_on(noisy((300, 300)), **options).warnings)


@pytest.mark.parametrize("options", [{}, {"noise": SCMOS}, {"gain": 2}, {"strength": 1.5}])
@pytest.mark.parametrize("shape", [(300, 300), (30, 100, 100)])
def test_a_good_result_draws_none(shape, options, report_on):
    assert report_on(noisy(shape), dtype="float32", **options).warnings == ()


def test_a_wrong_noise_file_is_held_against_the_image(cli, tmp_path):
    (tmp_path / "noise.json").write_text(json.dumps({"gain": 0.5, "offset": 100, "read_noise": 1}))
    source = save_zarr(tmp_path / "in.zarr", noisy((300, 300)))
    said = cli("denoise", source, tmp_path / "out.zarr", "--noise", tmp_path / "noise.json").err
    assert "may be too low" in said
    assert float(said.split("a gain of ")[1].split(". ")[0]) == pytest.approx(2, rel=0.15)


def test_the_loss_of_a_few_puncta_is_seen(report_on):
    points = np.zeros((512, 512))
    points[tuple(np.random.default_rng(0).integers(10, 500, (2, 30)))] = 320
    image = photograph(2 + scipy.ndimage.gaussian_filter(points, 1.3))
    assert report_on(image).warnings == ()
    smoothed = report_on(image, strength=10, fast=True)
    assert smoothed.checks[0].residual_spread < 1.05
    assert "over-smoothed" in smoothed.warnings[0]


def test_rounded_photon_counts_lose_intensity_but_are_not_over_smoothed(report_on):
    level = np.linspace(0.05, 0.6, 256) * np.ones((256, 1))
    counts = np.random.default_rng(0).poisson(level).astype(np.uint8)
    assert report_on(counts).warnings == ()
    (warning,) = report_on(counts, rounding="nearest").warnings
    assert "--dtype float32" in warning


def test_removed_hot_pixels_are_not_taken_for_lost_structure(report_on):
    image = noisy((300, 300))
    image[tuple(np.random.default_rng(0).integers(0, 300, (2, 90)))] = 3000
    assert "over-smoothed" not in " ".join(report_on(image, hot_pixels=True).warnings)


@pytest.mark.parametrize("shape", [(300, 300), (40, 300, 400)])
def test_the_spread_is_that_of_the_whole_residual(shape, report_on, tmp_path):
    """The larger image is only sampled."""
    image = noisy(shape)
    (check,) = report_on(image, dtype="float32", noise=SCMOS).checks
    result = load_zarr(tmp_path / "out.zarr")
    residual = (image - result) / np.sqrt(SCMOS.variance(result))
    assert check.residual_spread == pytest.approx(residual.std(), abs=0.015)


def test_channels_keep_their_numbers_in_the_input(cli, tmp_path):
    source = save_zarr(tmp_path / "in.zarr", np.stack([noisy((99, 99), seed=i) for i in range(3)]))
    flags = ["--axes", "cyx", "--channels", "2,0"]
    for command in (["estimate", source], ["denoise", source, tmp_path / "out.zarr"]):
        lines = [line for line in cli(*command, *flags).out.splitlines() if "gain" in line]
        assert [line.partition(":")[0] for line in lines] == ["Channel 2", "Channel 0"]


def test_one_warning_covers_the_channels_that_share_it(report_on):
    image = np.stack(
        [noisy((200, 200), 30 + 20 * i, seed=i) for i in range(2)] + [np.ones((200, 200))]
    )
    constant, smoothed = report_on(image, axes="cyx", strength=10).warnings
    assert constant.startswith("channel 2: no noise")
    assert re.match(r"channels 0, 1: more than noise was removed \([\d.]+ to [\d.]+ sd\)", smoothed)


def test_an_array_is_checked_too():
    with pytest.warns(NoiseWarning, match="over-smoothed"):
        denoise(noisy((300, 300)), strength=10)
