"""Data as labs have it: stitched, resampled, scanned, striped, or from an uneven camera."""

import functools

import numpy as np
import pytest
import skimage.data
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.situations import Bench, planes, scenes, stacks
from tests.helpers import load_zarr, noisy, rms, save_zarr
from tiledmpg import NoiseModel, NoiseWarning, denoise, denoise_file, estimate_noise
from tiledmpg.synthetic import SCMOS, photograph, specimen

pytestmark = [pytest.mark.filterwarnings("error::tiledmpg.NoiseWarning"), pytest.mark.slow]


@functools.cache
def cases():
    plane, volume = specimen((400, 400), 1, seed=11), specimen((48, 112, 112), 1, seed=11)
    return dict([*planes(plane, Bench(1)), *stacks(volume, Bench(2))])


@pytest.mark.parametrize("name", cases())
def test_the_default_beats_any_blur_and_does_not_warn(name):
    case = cases()[name]
    assert case.default() > case.best_blur()


@pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")
@pytest.mark.parametrize(
    "name",
    [
        "fields of unlike exposure",
        "shadows divided out",
        "turned by 30°, cubic",
        "enlarged 3 times, cubic",
        "row noise",
        "uneven pixels, maps given",
        "3D loss with depth divided out",
        "3D deskewed",
        "3D rows and columns",
        "3D uneven pixels",
    ],
)
@settings(max_examples=2)
@given(data=st.data())
def test_tiles_give_the_bits_of_the_whole_image(name, data):
    case = cases()[name]
    tile = [data.draw(st.integers(side // 4, side // 2)) for side in case.noisy.shape]
    options = case.options | data.draw(st.sampled_from([{"dtype": "f4"}, {"rounding": "dither"}]))
    np.testing.assert_array_equal(
        denoise(case.noisy, tile=tile, **options),
        denoise(case.noisy, tile=case.noisy.shape, **options),
    )


@pytest.mark.parametrize("shape", [(400, 400), (32, 128, 128)])
@pytest.mark.parametrize("peak", [3, 50, 2000, 20_000])
def test_nothing_is_found_in_plain_camera_noise(shape, peak):
    model = estimate_noise(noisy(shape, peak))
    assert (model.row_noise, model.column_noise, model.noisy_pixels) == (0, 0, 0)
    assert model.variation < 1.5


def test_stripes_are_measured_and_removed():
    case = Bench(0).striped(specimen((32, 160, 160), 10), rows=1.5, columns=0.8)
    model = estimate_noise(case.noisy)
    assert (model.row_noise, model.column_noise) == pytest.approx((1.5, 0.8), rel=0.2)
    error = denoise(case.noisy, dtype="f4") - case.truth
    assert rms(np.diff(error.mean(axis=2))) < 0.15


def test_stripes_are_found_in_a_plane_of_one_crop():
    case = Bench(0).striped(specimen((128, 128), 10), rows=3, columns=0)
    model = estimate_noise(case.noisy)
    assert (model.row_noise, model.column_noise) == pytest.approx((3, 0), rel=0.3)


def test_fields_that_were_shifted_apart_do_not_pass_a_dense_specimen_for_noise(data):
    *_, widefield = scenes(data / "fmd/gt")
    case = dict(planes(widefield, Bench(7)))["fields shifted by part of a pixel"]
    assert case.default() > case.best_blur()


def test_strong_stripes_in_a_volume_raise_no_alarm_and_fit_a_small_budget(tmp_path):
    case = Bench(0).striped(specimen((32, 200, 200), 15), rows=2.5, columns=2.5)
    assert case.default() > case.best_blur()
    source = save_zarr(tmp_path / "in.zarr", np.tile(case.noisy, (6, 4, 4)), (32, 200, 200))
    for fast, memory in ((True, 1_000_000_000), (False, 1_200_000_000)):
        job = denoise_file(source, tmp_path / "out.zarr", memory=memory, fast=fast, dry_run=True)
        assert min(job.plan.halo[1:]) > 128
        assert job.plan.peak_memory < memory


def test_a_thin_fibre_along_the_rows_is_no_stripe():
    photons = np.full((256, 512), 2.0)
    photons[100:102, 200:300] += 30
    case = Bench(0).striped(photons, rows=1.5, columns=0)
    assert denoise(case.noisy, dtype="f4")[100:102, 210:290].mean() > 104 + 0.85 * 60


@pytest.mark.parametrize(("period", "peak"), [(25, 50), (16, 200), (12, 2000)])
def test_an_array_of_spots_is_not_taken_for_stripes(period, peak):
    squares = ((np.indices((600, 600)) % period - period // 2) ** 2).sum(axis=0)
    model = estimate_noise(photograph(2 + peak * np.exp(-squares / 2.5)))
    assert (model.row_noise, model.column_noise) == (0, 0)


@pytest.mark.parametrize("angle", [0, 7])
@pytest.mark.parametrize("count", [600, 2000])
def test_a_dense_bright_specimen_is_not_taken_for_smooth_noise(count, angle):
    points = np.zeros((256, 256))
    points[tuple(np.random.default_rng(0).integers(0, 256, (2, count)))] = 3000
    turn = functools.partial(ndimage.rotate, angle=angle, order=1, reshape=False, mode="reflect")
    case = Bench(0).after(2 + ndimage.gaussian_filter(points, 1.3), turn)
    assert case.default() > max(case.best_blur(), case.decibels(case.noisy))


def test_sharp_detail_is_taken_neither_for_noisy_places_nor_for_noisy_pixels():
    case = Bench(0).after(skimage.data.camera().reshape(256, 2, 256, 2).mean((1, 3)), np.asarray)
    assert case.default() > case.decibels(denoise(case.noisy, noise=SCMOS, dtype="f4")) - 0.3


def test_noise_that_grows_with_time_is_followed():
    scale = np.geomspace(0.3, 3, 8)[:, None, None]
    movie = 100 + np.random.default_rng(0).normal(0, 5 * scale, (8, 256, 256))
    left = (denoise(movie, axes="tyx") - 100).std(axis=(1, 2)) / (5 * scale.ravel())
    assert left.max() < 0.2


def test_a_model_made_by_hand_is_not_followed_locally():
    image = photograph(np.full((200, 400), 20.0)).astype("f4")
    image[:, 200:] = 140 + 5 * (image[:, 200:] - 140)
    with pytest.warns(NoiseWarning):
        fixed = denoise(image, noise=SCMOS)
    assert fixed[:, 230:].std() > 4 * denoise(image)[:, 230:].std()


def test_an_edited_correlation_overrules_the_measured_spectrum():
    image = cases()["smoothed"].noisy
    fields = vars(estimate_noise(image)) | {"correlation": (0.1, 0.1)}
    with pytest.warns(NoiseWarning):
        edited, bare = (
            denoise(image, noise=NoiseModel(**fields | more)) for more in ({}, {"spectrum": ()})
        )
    assert fields["spectrum"]
    np.testing.assert_array_equal(edited, bare)


@pytest.mark.parametrize(
    ("name", "found"),
    [
        ("fields of unlike exposure", "-fold across the image"),
        ("smoothed", "share their noise"),
        ("row noise", "rows differ by"),
        ("uneven pixels", "far noisier"),
    ],
)
def test_findings_are_notes_and_a_noise_file_keeps_them(name, found, cli, tmp_path):
    source = save_zarr(tmp_path / "in.zarr", cases()[name].noisy)
    assert found in cli("estimate", source, "--json", tmp_path / "noise.json").out
    command = ["denoise", source, "--dtype", "float32", "--quiet"]
    outcome = cli(*command[:-1], tmp_path / "fitted.zarr")
    assert found in outcome.out
    assert "warning" not in outcome.err.lower()
    assert cli(*command, tmp_path / "given.zarr", "--noise", tmp_path / "noise.json").err == ""
    np.testing.assert_array_equal(*(load_zarr(tmp_path / f"{n}.zarr") for n in ("fitted", "given")))
