"""The kernels around the solver, against plain NumPy and SciPy."""

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage

from tiledmpg.core.boxes import whole
from tiledmpg.core.compiled.arena import Arena
from tiledmpg.method.blur import blur, blur_in_numpy, blur_taps
from tiledmpg.method.noise.model import VarianceLine
from tiledmpg.method.noise.spectrum import Spectrum
from tiledmpg.method.photons import Photons, load_photons, without_noise
from tiledmpg.method.steps import tv
from tiledmpg.method.steps.base import Pilot
from tiledmpg.method.steps.round import dither
from tiledmpg.method.steps.wiener.kernels import residual_in_numpy, take_pixels
from tiledmpg.method.steps.wiener.step import Refinement, WienerFilter


@pytest.mark.parametrize(
    ("shape", "size", "depth"),
    [
        ((1, 48, 80), 8, 0),
        ((1, 48, 80), 16, 0),
        ((3, 32, 48), 32, 0),
        ((12, 24, 40), 16, 8),
        ((16, 16, 24), 8, 16),
        ((16, 32, 48), 32, 16),
    ],
)
@pytest.mark.parametrize("has_gaps", [False, True])
def test_wiener_kernel_matches_numpy(shape, size, depth, has_gaps):
    rng = np.random.default_rng(0)
    pilot = (20 + 30 * scipy.ndimage.gaussian_filter(rng.normal(size=shape), 1)).astype(np.float32)
    noisy = (pilot + rng.normal(0, 3, shape)).astype(np.float32)
    variance = VarianceLine(0.4, 1.0, 2.0)
    missing = rng.random(shape) < 0.1 if has_gaps else None
    expected = residual_in_numpy(noisy, np.where(missing, np.nan, pilot), size, depth, variance)
    wiener = WienerFilter(Refinement(size, depth, 1.0), variance, Spectrum(), (0, 0, 0))
    residual = wiener.residual(Pilot(noisy, pilot, shape[2]), missing, whole(shape), Arena())
    np.testing.assert_allclose(residual, expected, atol=2e-3)
    assert abs(residual.mean()) < 1e-5 < residual.std()


@pytest.mark.parametrize("shape", [(1, 20, 30), (6, 3, 17), (2, 9, 2), (7, 99, 20)])
def test_blur_kernel_matches_scipy(shape):
    source = np.zeros((*shape[:2], 32), np.float32)
    source[..., : shape[2]] = image = np.random.default_rng(0).normal(size=shape)
    target, taps = np.empty_like(source), [blur_taps(0.8), blur_taps(2.25)]
    blur(source.ravel(), target.ravel(), source.shape, shape[2], *taps)
    plain = blur_in_numpy(image, *taps)
    for axis in range(3):
        image = scipy.ndimage.convolve1d(image, taps[axis > 0], axis)
    np.testing.assert_allclose(target[..., : shape[2]], image, atol=1e-6)
    np.testing.assert_allclose(plain, image)


@pytest.mark.parametrize(
    "view", [np.s_[1:, 2:-3, 5:40], np.s_[::-1, ::2], np.s_[..., ::2], np.s_[:1, :1, :1]]
)
def test_counts_become_photons_and_back_in_float32(view):
    counts = np.random.default_rng(0).integers(0, 2**16, (3, 20, 50), np.uint16)[view]
    padded, (origin, unit) = np.zeros((3, 21, 64), np.float32), np.float32([90.3, 1.9])
    units = Photons(float(origin), float(unit), 1)
    load_photons(counts, None, units, padded, box := whole(counts.shape))
    np.testing.assert_array_equal(padded[box], (counts - origin) * np.float32(1 / units.unit))
    result = without_noise(counts, padded[box], units)
    np.testing.assert_array_equal(result, counts - padded[box] * unit)


@pytest.mark.parametrize(
    ("columns", "run"), [([4, 3, 3, 4, 5, 6, 6], (2, 6)), ([0], (0, 1)), (range(2, 40), (0, 38))]
)
def test_taking_pixels_matches_numpy(columns, run):
    image = np.random.default_rng(0).random((4, 9, 50), np.float32)[1:, 2:, :40]
    places = list(map(np.array, ([2, 0, 0], [6, 1], columns)))
    take_pixels(image.copy(), *places, run, result := np.full((3, 2, 48), np.nan, "f4"))
    padding = [(0, 0), (0, 0), (0, 48 - len(columns))]
    np.testing.assert_array_equal(result, np.pad(image[np.ix_(*places)], padding))


def test_the_weights_match_numpy():
    rng, shape = np.random.default_rng(0), (3, 20, 30)
    photons = rng.poisson(5, shape).astype("f4") + 200 * (rng.random(shape) < 0.02)
    flat = np.zeros(16 + 3 * 20 * 32 + 16, "f4")
    flat[16:-16].reshape(3, 20, 32)[..., :30] = photons
    weighting = tv.Weighting(*np.float32([1.1, 0.5, 0.7, 0.3, 0.6]))
    taps, ratios = (blur_taps(0.5), blur_taps(1.0)), rng.uniform(0.5, 2, (3, 20, 32)).astype("f4")
    flattened, *found = np.zeros((4, 3 * 20 * 32), "f4")
    tv.flatten_hot_pixels(flat, flattened, 16, (3, 20, 32), weighting)
    assert np.count_nonzero(flattened != flat[16:-16]) > 20
    blur(flattened, found[0], (3, 20, 32), 30, *taps)
    tv.adaptive_weights(*found, weighting, ratios.ravel(), 32 * np.arange(60))
    expected = tv.weights_in_numpy(photons, taps, ratios[..., :30], weighting)
    np.testing.assert_allclose(np.reshape(found, (3, 3, 20, 32))[..., :30], expected, rtol=1e-5)


@pytest.mark.parametrize("key", [0, 123_456_789, 2**32 - 1])
def test_the_dither_matches_numpy(key):
    square = np.random.default_rng(key).uniform(0, 9, (32, 32)).astype("f4")
    found, levels = square[None].copy(), (np.float32(np.inf), np.float32(0))
    dither.dither_planes(found, found, levels, (0, 0), np.array([[[key]]]), dither._paths())
    np.testing.assert_array_equal(found[0], dither.dither_in_numpy(square, key))
