"""Pooling over time gains where it can, and keeps what happens."""

import functools
import logging
import warnings

import dask.array as da
import numpy as np
import pytest
import tifffile

from benchmarks.events import Movie, movies
from benchmarks.movies import real_gain
from tests.helpers import noisy, rms, texture
from tiledmpg import InputError, NoiseWarning, denoise
from tiledmpg.synthetic import SCMOS, photograph, specimen

pytestmark = pytest.mark.filterwarnings("error::tiledmpg.NoiseWarning")

LEAST_GAINS = {
    "still": 5,
    "still volumes": 3,
    "bleaching, 2% a frame": 3,
    "drift, 0.2 pixels a frame": 2,
    "jitter, 2 pixels": 0,
    "cells flash by 50% for one frame": 3,
    "cells brighten by 50% and stay": 3,
    "calcium transients": 2,
    "faint ones, of 40%": 3,
    "slow particles": 1,
    "fast particles": 1,
    "blinking spots": 1,
    "a cut to another scene": 3,
}
pooled = functools.partial(denoise, axes="tyx", over_time=True)


@functools.cache
def cases():
    return dict(movies(128, 20))


@functools.cache
def still(frames=12, side=96, peak=15):
    return Movie.without_events([specimen((side, side), peak)] * frames)


@pytest.mark.slow
@pytest.mark.parametrize("name", LEAST_GAINS)
def test_it_gains_and_keeps_height_timing_and_intensity(name):
    movie = cases()[name]
    alone, together = (movie.score(movie.denoised(on)) for on in (False, True))
    assert alone.error - together.error >= LEAST_GAINS[name]
    assert together.intensity < 0.001
    if movie.events.any():
        assert together.height > alone.height - 0.05
        assert together.area > alone.area - 0.05
        assert together.early < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")
def test_real_movies_gain_three_decibels(data):
    assert np.mean([real_gain(tifffile.imread(path)) for path in data.glob("movies/*.tif")]) > 3


@pytest.mark.parametrize("kind", ["fixed pattern", "running average", "frames doubled"])
def test_noise_that_time_points_share_is_not_taken_for_the_specimen(kind, caplog):
    raw = still(15).noisy.astype("f4")
    movie = {
        "fixed pattern": raw[:12] + np.random.default_rng(1).normal(0, 3, raw.shape[1:]),
        "running average": sum(raw[lag : lag + 12] for lag in range(4)) / 4,
        "frames doubled": raw[:6].repeat(2, axis=0),
    }[kind]
    with caplog.at_level(logging.INFO, "tiledmpg"):
        alone, together = (still().score(it) for it in (denoise(movie, axes="tyx"), pooled(movie)))
    assert together.error < alone.error - 0.5
    assert "of their noise" in caplog.text


def test_it_is_suggested_only_where_it_gains_and_does_nothing_where_it_cannot(caplog):
    unrelated = photograph(texture((6, 96, 96))).astype("f4")
    with caplog.at_level(logging.INFO, "tiledmpg"):
        np.testing.assert_array_equal(pooled(unrelated), denoise(unrelated, axes="tyx"))
        assert "each is denoised alone" in caplog.text
        assert "--over-time" not in caplog.text
        denoise(still().noisy, axes="tyx")
    assert caplog.text.count("--over-time") == 1


def test_fast_drift_gets_a_shorter_reach(caplog):
    wide = texture((96, 200)) / 20
    drifting = photograph(np.array([wide[:, time : time + 96] for time in range(26)]))
    with caplog.at_level(logging.INFO, "tiledmpg"):
        pooled(still(26).noisy)
        pooled(drifting)
    notes = [message for message in caplog.messages if "either side" in message]
    first, second = (int(note.split("up to ")[1].split()[0]) for note in notes)
    assert first == 12
    assert second <= 3


def test_time_points_are_independent_by_default():
    movie, options = still().noisy.copy(), {"axes": "tyx", "noise": SCMOS}
    movie[5] = movie[3]
    alone, together = (denoise(movie, over_time=on, dtype="f4", **options) for on in (False, True))
    np.testing.assert_array_equal(alone[5], alone[3])
    assert not np.array_equal(together[5], together[3])


def test_missing_pixels_stay_and_do_not_spread():
    movie = still().noisy.astype("f4")
    movie[3], movie[5, 20:40, 31:60], movie[7, 50, 50], movie[:, :9] = np.nan, 0, np.inf, 0
    missing, result = ~np.isfinite(movie) | (movie == 0), pooled(movie)
    np.testing.assert_array_equal(result[missing], movie[missing])
    error = np.where(missing, 0, result - pooled(still().noisy, dtype="f4"))
    assert rms(error) < 0.4
    assert np.abs(error).max() < 8


def test_a_dark_frame_stays_dark_and_darkens_no_other():
    photons = still().background.copy()
    photons[6] = 0
    result = pooled(photograph(photons), dtype="f4")
    assert rms(result[6] - SCMOS.offset) < 0.5
    assert rms(result[5] - SCMOS.offset - SCMOS.gain * photons[5]) < 0.8


def test_whole_numbers_keep_each_dim_frame_s_intensity():
    movie = still(16, 160, 4)
    assert movie.score(pooled(movie.noisy)).intensity < 0.01


def test_sparse_photons_in_whole_numbers_keep_their_total_and_raise_no_alarm():
    photons = specimen((256, 256), 0.3)
    movie = np.random.default_rng(0).poisson(photons, (16, 256, 256)).astype("u2")
    assert pooled(movie).mean() == pytest.approx(movie.mean(), rel=0.005)


def test_any_dtype_order_of_axes_tiles_or_laziness_gives_the_same_result():
    movie = still(30, 80).noisy
    expected = pooled(movie, dtype="f4", tile=80)
    np.testing.assert_array_equal(pooled(movie.astype("f8"), dtype="f4"), expected)
    turned = denoise(movie.transpose(1, 2, 0), axes="yxt", over_time=True, dtype="f4")
    np.testing.assert_array_equal(turned.transpose(2, 0, 1), expected)
    lazy = pooled(da.from_array(movie, (1, 50, 50)), dtype="f4")
    assert lazy.numblocks[0] > 1
    np.testing.assert_array_equal(lazy.compute(), expected)


@pytest.mark.parametrize("shape", [(9, 2, 2), (40, 1, 300), (3, 5, 3), (2, 2, 9, 1)])
def test_tiny_movies(shape):
    movie = photograph(np.full(shape, 30.0))
    warnings.simplefilter("ignore", NoiseWarning)
    result = denoise(movie, axes="tzyx"[: len(shape) - 2] + "yx", noise=SCMOS, over_time=True)
    assert rms(result - 160.0) < rms(movie - 160.0)


def test_a_constant_movie_is_returned_unchanged():
    with pytest.warns(NoiseWarning, match="no noise"):
        np.testing.assert_array_equal(pooled(np.full((5, 20, 20), 7)), 7)


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((32, 32), {}, "no time axis.*--axes"),
        ((6, 32, 32), {}, "no time axis.*--axes"),
        ((1, 6, 32, 32), {"axes": "tzyx"}, "only one time point.*--axes"),
        ((6, 32, 32), {"axes": "tyx", "lambda1": 1, "lambda2": 1}, "lambda1"),
    ],
)
def test_refusals(shape, options, cause):
    with pytest.raises(InputError, match=cause):
        denoise(
            noisy((192, 32)).ravel()[: np.prod(shape)].reshape(shape), over_time=True, **options
        )
