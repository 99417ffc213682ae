"""A large image does with fewer iterations only where that costs next to nothing."""

import numpy as np
import pytest

from tiledmpg import denoise
from tiledmpg.method.tune import search
from tiledmpg.run.prepare import tuner
from tiledmpg.synthetic import SCMOS, photograph, specimen


@pytest.mark.parametrize(("peak", "has_fewer_iterations"), [(7, False), (100, True)])
def test_a_large_image_loses_under_three_hundredths_of_a_decibel(
    peak, has_fewer_iterations, monkeypatch
):
    photons = specimen((1024, 1024), peak, seed=3)
    noisy, truth = photograph(photons, seed=3), SCMOS.offset + SCMOS.gain * photons
    usual = denoise(noisy, dtype="float32")
    monkeypatch.setattr(tuner, "tune", lambda *given: search.tune(*given[:4], 2**30, given[5]))
    large = denoise(noisy, dtype="float32")
    assert np.array_equal(usual, large) != has_fewer_iterations
    assert 10 * np.log10(np.mean((large - truth) ** 2) / np.mean((usual - truth) ** 2)) < 0.03
