"""The noise fit, on simulated detectors whose variance is known."""

import dataclasses

import dask.array as da
import numpy as np
import pytest
import scipy.ndimage
import zarr

from tests.helpers import noisy, rms, scene
from tiledmpg import InputError, NoiseModel, denoise, denoise_file, estimate_noise
from tiledmpg.method.noise.sample import MOST_PIXELS_READ, take_sample
from tiledmpg.synthetic import SCMOS, photograph, specimen

pytestmark = pytest.mark.filterwarnings("error::tiledmpg.NoiseWarning")


def record(detector, photons):
    """The image, its mean, and its true model."""
    rng = np.random.default_rng(0)
    if detector == "scmos":
        return photograph(photons), 100 + 2 * photons, SCMOS
    if detector == "counting":
        return rng.poisson(photons).astype(np.uint16), photons, NoiseModel(1)
    # Electron multiplication doubles the variance.
    counts = 500 + rng.gamma(rng.poisson(photons), 10) + rng.normal(0, 10, photons.shape)
    return np.rint(counts).astype(np.uint16), 500 + 10 * photons, NoiseModel(20, 500, 10)


def assert_fits(fitted, true, mean):
    levels = np.quantile(mean, np.linspace(0.2, 0.95, 8))
    np.testing.assert_allclose(fitted.variance(levels), true.variance(levels), rtol=0.1)


@pytest.mark.parametrize("shape", [(512, 512), (40, 160, 160)])
@pytest.mark.parametrize("peak", [5, 50, 1000])
@pytest.mark.parametrize("detector", ["scmos", "emccd", "counting"])
def test_variance_is_within_a_tenth(detector, peak, shape):
    image, mean, true = record(detector, specimen(shape, peak))
    fitted = estimate_noise(image)
    assert_fits(fitted, true, mean)
    assert max(map(abs, fitted.correlation), default=0) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("flaws", ["padding", "hot", "saturated", "padding hot saturated"])
@pytest.mark.parametrize("shape", [(640, 640), (40, 200, 200)])
@pytest.mark.parametrize("detector", ["scmos", "emccd", "counting"])
def test_flaws_do_not_move_the_fit(detector, shape, flaws):
    photons = specimen(shape, 300, background=0.05) * np.linspace(0.3, 1, shape[-2])[:, None]
    image, mean, true = record(detector, photons)
    if "saturated" in flaws:
        image = np.minimum(image, np.quantile(image, 0.95).astype(image.dtype))
    if "hot" in flaws:
        image[np.random.default_rng(1).random(shape) < 0.001] = 30000
    if "padding" in flaws:
        rows, columns = np.indices(shape[-2:])
        image[..., rows + 2 * columns < 1.7 * shape[-1]] = 0
    assert_fits(estimate_noise(image), true, mean)


def test_correlation_along_each_axis():
    photons = specimen((48, 160, 160), 50)
    noise = scipy.ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=photons.shape), (0.6, 0, 0.75)
    )
    noise /= noise.std()
    fitted = estimate_noise(photons + noise * np.sqrt(2 * photons + 9))
    true = [np.mean(noise * np.roll(noise, 1, axis)) for axis in range(3)]
    np.testing.assert_allclose(fitted.correlation, true, atol=0.06)
    assert_fits(fitted, NoiseModel(2, 0, 3), photons)


@pytest.mark.parametrize(
    "known", ["gain", "offset", "read_noise", "gain offset", "offset read_noise"]
)
def test_given_values_are_kept_and_the_rest_fitted(known):
    image, mean = scene((512, 512))
    given = {name: getattr(SCMOS, name) for name in known.split()}
    fitted = estimate_noise(image, **given)
    assert {name: getattr(fitted, name) for name in given} == given
    assert fitted.offset_guessed == (known == "gain")
    assert_fits(fitted, SCMOS, mean)


def test_each_channel_has_its_own_model():
    photons = specimen((256, 256), 50)
    image = np.stack([photograph(photons, NoiseModel(gain, 100, 3)) for gain in (1, 8)])
    gains = [estimate_noise(image, axes="cyx", channel=channel).gain for channel in (0, 1)]
    assert gains == pytest.approx([1, 8], rel=0.1)
    with pytest.raises(InputError, match="channel="):
        estimate_noise(image, axes="cyx")


@pytest.mark.parametrize("seed", range(3))
def test_the_sample_finds_a_few_objects_in_an_empty_volume(seed):
    rng = np.random.default_rng(seed)
    image = np.tile(photograph(np.zeros((64, 256, 256))), (2, 4, 3))
    ball = 300 * np.exp(-np.sum((np.indices((24,) * 3) - 12.0) ** 2, axis=0) / 50)
    for corner in rng.integers(0, np.subtract(image.shape, 24), (3, 3)):
        image[tuple(slice(at, at + 24) for at in corner)] = photograph(ball, seed=corner[0])
    assert_fits(estimate_noise(image), SCMOS, np.linspace(100, 600))


def test_the_sample_finds_the_only_stored_chunks_of_a_huge_array(tmp_path):
    array = zarr.create_array(
        tmp_path / "in.zarr", shape=(10**6, 10**6), chunks=(512, 512), dtype="u2"
    )
    array[70_000:70_512, 900_000:900_512] = noisy((512, 512))
    report = denoise_file(tmp_path / "in.zarr", tmp_path / "out.zarr", dry_run=True)
    assert report.noise[0].gain == pytest.approx(SCMOS.gain, rel=0.1)


def test_the_sample_is_bounded():
    flat, sizes = photograph(np.ones((64, 256, 256))), []

    def read(frame, box):
        sizes.append(np.prod([part.stop - part.start for part in box]))
        return flat[tuple(slice(part.stop - part.start) for part in box)]

    assert take_sample(read, 1000, (10**4,) * 3)
    assert sum(sizes) < 1.2 * MOST_PIXELS_READ


def test_the_fit_does_not_depend_on_chunks():
    image = noisy((2500, 2100))
    assert estimate_noise(da.from_array(image, (300, 77))) == estimate_noise(image)


def test_input_that_was_median_filtered_still_gains():
    image, truth = scene((384, 384))
    filtered = scipy.ndimage.median_filter(image, 3)
    assert rms(denoise(filtered, dtype="f4") - truth) < rms(filtered - truth)


def test_the_model():
    assert SCMOS.variance(150) == 2 * 50 + 9
    assert SCMOS.variance([90, 100]).tolist() == [9, 9]
    with pytest.raises(dataclasses.FrozenInstanceError):
        SCMOS.gain = 1
    for bad in (
        {"gain": -1},
        {"gain": "2"},
        {"gain": 1, "offset": np.nan},
        {"gain": 1, "correlation": (2,)},
    ):
        with pytest.raises(InputError):
            NoiseModel(**bad)
