"""What measures the noise in a tile, against plain NumPy and SciPy."""

import numpy as np
import pytest

from tiledmpg.method.noise.detail import Detail, Rows
from tiledmpg.method.noise.model import NoiseModel
from tiledmpg.method.noise.noisy_pixels import excess_noise, excess_noise_in_numpy
from tiledmpg.method.noise.spectrum import Spectrum


@pytest.mark.parametrize("steps", [(1, 1), (2, 1), (1, 4)])
@pytest.mark.parametrize(("cell", "before"), [((1, 8, 8), (0, 0, 0)), ((8, 8, 16), (5, 3, 9))])
def test_cells_match_numpy(steps, cell, before):
    rng = np.random.default_rng(0)
    values = rng.normal(500, 7, (11, 29, 45))
    values[rng.random(values.shape) < 0.01] = np.nan
    shifted = np.array(
        [
            np.roll(values, (y * steps[0], x * steps[1]), (1, 2))
            for y in (-1, 0, 1)
            for x in (-1, 0, 1)
        ]
    )
    taps = np.outer([1, -2, 1], [1, -2, 1]).ravel()
    detail, level = np.tensordot(taps, shifted, 1), np.tensordot(taps**2 / 36, shifted, 1)
    used = np.zeros(values.shape, bool)
    used[:, steps[0] : -steps[0], steps[1] : -steps[1]] = True
    used &= np.isfinite(detail)

    found = Detail(steps, 36, 1).cells(Rows.of(values), cell, before)
    places = ((np.indices(values.shape).T + before) // cell).T
    labels = np.ravel_multi_index(places, found.pixels.shape)[used]
    count = np.bincount(labels, minlength=found.pixels.size)
    np.testing.assert_array_equal(found.pixels.ravel(), count)
    for cells, pixels in ((found.level, level), (found.variance, detail**2 / 36)):
        totals = np.bincount(labels, pixels[used], count.size)
        np.testing.assert_allclose(cells.ravel() * count, totals, rtol=1e-4)


@pytest.mark.parametrize("share", [0, 0.01])
def test_the_excess_noise_matches_numpy(share):
    rng, model = np.random.default_rng(0), NoiseModel(2, 100, 3, noisy_pixels=share)
    excess = np.where(rng.random((21, 37)) < 0.05, 200, 0) * np.ones((20, 1, 1))
    values = 120 + rng.normal(0, np.sqrt(49 + excess))
    known = None if share else excess
    found = excess_noise(values, model, known)
    np.testing.assert_allclose(found, excess_noise_in_numpy(values, model, known), atol=1e-3)
    assert found[excess > 0].std() > 5


@pytest.mark.parametrize(
    "spectrum",
    [
        Spectrum(),
        Spectrum(correlation=(0.3, 0, 0.6), white_share=0.2),
        Spectrum(((0, 0, 1, 0.8), (0, 1, -1, -0.5), (1, 0, 2, 0.6))),
    ],
)
def test_a_spectrum_foretells_the_variance_after_a_filter(spectrum):
    noise = spectrum.colour(np.random.default_rng(0).normal(size=(48, 96, 96)))
    filters = [np.array([[1, 1j]]), np.array([[1, -2, 1]]), np.array([[1, 1j, -1, -1j]])]
    filtered = noise
    for axis, (taps,) in enumerate(filters):
        filtered = sum(tap * np.roll(filtered, -lag, axis) for lag, tap in enumerate(taps))
    assert noise.var() == pytest.approx(1, rel=0.02)
    assert spectrum.power(filters).item() == pytest.approx(filtered.var(), rel=0.03)
