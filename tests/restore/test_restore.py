"""The kernels around the solver, against plain NumPy and SciPy."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage

from tiledmpg.boxes import whole
from tiledmpg.compiled.arena import Arena
from tiledmpg.noise.kernels import VarianceLine
from tiledmpg.noise.spectrum import Spectrum
from tiledmpg.restore import kernels
from tiledmpg.restore.taps import blur_taps
from tiledmpg.restore.view_kernels import (
    Strided,
    subtract_photons,
    sum_planes,
    take_pixels,
    to_photons,
)
from tiledmpg.restore.wiener import Canvas, Refinement, WienerFilter


def wiener_by_fft(noisy, pilot, size, depth, variance):
    """The same filter for white noise, block by block, on sides that are multiples of the hop."""
    sides = (depth or len(noisy), size, size)
    hops = (depth // 2, size // 2, size // 2)
    lapped = [axis for axis in range(3) if hops[axis]]
    grids = np.ix_(*((np.arange(side) + 0.5) / side for side in sides))
    window = np.ones(sides) * np.prod(
        np.broadcast_arrays(*(np.sin(np.pi * grids[a]) for a in lapped)), axis=0
    )
    half_shift = np.exp(-1j * np.pi * sum(grids[axis] for axis in lapped))

    def without_dc(block):
        return block - window * (block * window).sum() / (window**2).sum()

    def forward(block):
        waves = scipy.fft.fftn(without_dc(window * block) * half_shift, axes=lapped, norm="ortho")
        return waves if depth else scipy.fft.dct(waves, axis=0, norm="ortho")

    noisy, pilot = (
        np.pad(image, [(hop, hop) for hop in hops], "symmetric") for image in (noisy, pilot)
    )
    residual = np.zeros(noisy.shape)
    starts = [
        range(0, n - side + 1, hop or 1)
        for n, side, hop in zip(noisy.shape, sides, hops, strict=True)
    ]
    for index in np.ndindex(*map(len, starts)):
        box = tuple(
            slice(s[i], s[i] + side) for s, i, side in zip(starts, index, sides, strict=True)
        )
        gaps = np.isnan(pilot[box])
        data, guide = (np.where(gaps, np.nanmean(pilot[box]), each[box]) for each in (noisy, pilot))
        level = np.average(data, weights=window**2)
        power = max(variance.slope * level + variance.intercept, variance.floor) * np.mean(
            window**2
        )
        removed = forward(data) * power / (power + np.abs(forward(guide)) ** 2)
        removed = removed if depth else scipy.fft.idct(removed, axis=0, norm="ortho")
        block = (scipy.fft.ifftn(removed, axes=lapped, norm="ortho") / half_shift).real
        residual[box] += window * without_dc(block)
    return residual[tuple(slice(hop, -hop or None) for hop in hops)]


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
    expected = wiener_by_fft(noisy, np.where(missing, np.nan, pilot), size, depth, variance)
    wiener = WienerFilter(Refinement(size, depth, 1.0), variance, Spectrum(), (0, 0, 0))
    residual = wiener.residual(Canvas(noisy, pilot, shape[2]), missing, whole(shape), Arena())
    np.testing.assert_allclose(residual, expected, atol=2e-3)
    assert abs(residual.mean()) < 1e-5 < residual.std()


@pytest.mark.parametrize("shape", [(1, 20, 30), (6, 3, 17), (2, 9, 2), (7, 99, 20)])
def test_blur_kernel_matches_scipy(shape):
    source = np.zeros((*shape[:2], 32), np.float32)
    source[..., : shape[2]] = image = np.random.default_rng(0).normal(size=shape)
    target, taps = np.empty_like(source), [blur_taps(0.8), blur_taps(2.25)]
    kernels.blur(source.ravel(), target.ravel(), source.shape, shape[2], *taps)
    for axis in range(3):
        image = scipy.ndimage.convolve1d(image, taps[axis > 0], axis)
    np.testing.assert_allclose(target[..., : shape[2]], image, atol=1e-6)


@pytest.mark.parametrize(
    "view", [np.s_[1:, 2:-3, 5:40], np.s_[::-1, ::2], np.s_[..., ::2], np.s_[:1, :1, :1]]
)
def test_view_kernels_have_the_bits_of_numpy(view):
    rng = np.random.default_rng(0)
    counts = rng.integers(0, 2**16, (3, 20, 50), np.uint16)[view]
    photons = np.zeros((3, 21, 64), np.float32)[whole(counts.shape)]
    origin, scale, unit = np.float32([90.3, 0.37, 1.9])
    to_photons(Strided.of(counts), origin, scale, counts.shape, Strided.of(photons))
    np.testing.assert_array_equal(photons, (counts - origin) * scale)
    subtract_photons(
        Strided.of(counts), Strided.of(photons), unit, result := np.empty(counts.shape, "f4")
    )
    np.testing.assert_array_equal(result, counts - photons * unit)
    sum_planes(Strided.of(counts), counts.shape, totals := np.empty(len(counts)))
    np.testing.assert_array_equal(totals, counts.sum((1, 2), np.int64))


@pytest.mark.parametrize(
    ("columns", "run"), [([4, 3, 3, 4, 5, 6, 6], (2, 6)), ([0], (0, 1)), (range(2, 40), (0, 38))]
)
def test_taking_pixels_matches_numpy(columns, run):
    image = np.random.default_rng(0).random((4, 9, 50), np.float32)[1:, 2:, :40]
    places = list(map(np.array, ([2, 0, 0], [6, 1], columns)))
    take_pixels(Strided.of(image), *places, run, result := np.full((3, 2, 48), np.nan, "f4"))
    padding = [(0, 0), (0, 0), (0, 48 - len(columns))]
    np.testing.assert_array_equal(result, np.pad(image[np.ix_(*places)], padding))


def test_the_filter_matches_numpy_with_narrower_registers(tmp_path):
    """As on a CPU without AVX-512, which most laptops are."""
    script = (
        "from tiledmpg.compiled import registers, simd\n"
        "registers.LANES, (registers.load, registers.zeros) = 8, simd.makers(8)\n"
        "from tests.restore.test_restore import test_wiener_kernel_matches_numpy as check\n"
        "check((1, 48, 80), 8, 0, True), check((3, 32, 48), 32, 0, False)\n"
        "check((12, 24, 40), 16, 8, False)\n"
    )
    own_cache = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    root = Path(__file__).parents[2]
    assert subprocess.run([sys.executable, "-c", script], env=own_cache, cwd=root).returncode == 0
