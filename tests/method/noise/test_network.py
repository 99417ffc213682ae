"""What the shipped weights do, on pictures of a kind that training never saw."""

import subprocess
import sys
from importlib import resources

import numpy as np
import pytest
import skimage.data
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.detail import binned
from tests.helpers import noisy
from tiledmpg.method.noise.features import CELL, PATCH, STEPS, describe
from tiledmpg.method.noise.readings import CellNoise
from tiledmpg.synthetic import SCMOS, photograph


def over_truth(cells, variance):
    return np.median((cells.variance / variance)[cells.is_measured])


def test_the_weights_are_small_and_need_no_pytorch():
    assert len((resources.files("tiledmpg.method.noise") / "weights.npz").read_bytes()) < 1e6
    script = (
        "import sys, numpy, tiledmpg; sys.modules['torch'] = None;"
        "print(tiledmpg.estimate_noise(numpy.random.default_rng(0).poisson(50, (128, 128))).gain)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert float(done.stdout) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("name", ["camera", "gravel"])
def test_sharp_detail_is_not_counted_as_noise(name):
    image = photograph(5000 * binned(getattr(skimage.data, name)(), 3)).astype(float)
    cells = CellNoise([image[None]])
    variance = SCMOS.variance(cells.level)
    finest = describe(cells.patches).energy[..., 0]
    assert np.mean((finest / variance)[cells.is_measured]) > 2
    assert over_truth(cells, variance) < 1.5
    assert cells.spectrum.low_frequency_power() < 2


@pytest.mark.parametrize("sigma", [0, 0.5, 1])
def test_pure_noise_is_all_noise_and_has_its_spectrum(sigma):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), sigma)
    cells = CellNoise([noise[None]])
    assert cells.has_noise
    # The mean, as in the fit. A cell holds few independent values, so the median lies lower.
    assert cells.variance[cells.is_measured].mean() == pytest.approx(noise.var(), rel=0.15)
    true = np.mean(noise[1:] * noise[:-1]) / noise.var()
    assert cells.spectrum.between_neighbours() == pytest.approx((0, true, true), abs=0.05)


@settings(max_examples=5)
@given(st.floats(-6, 6), st.floats(-100, 100))
def test_units_and_offset_do_not_matter(decades, offset):
    image, scale = noisy((128, 128))[None].astype(float), 10**decades
    plain, scaled = CellNoise([image]), CellNoise([(image + offset) * scale])
    np.testing.assert_allclose(scaled.variance, plain.variance * scale**2, rtol=0.01)


def test_each_energy_is_that_of_a_plain_convolution():
    patch = noisy((PATCH, PATCH)).astype(float)
    energy = describe(patch[None]).energy[0]
    for number, steps in enumerate(STEPS):
        kernel = np.zeros(2 * np.array(steps) + 1)
        kernel[:: steps[0], :: steps[1]] = np.outer((1, -2, 1), (1, -2, 1)) / 6
        squares = ndimage.convolve(patch, kernel)[4:-4, 4:-4] ** 2
        means = squares.reshape(7, CELL, 7, CELL).mean((1, 3))
        np.testing.assert_allclose(energy[..., number], means, rtol=1e-4)
