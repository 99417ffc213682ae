"""Fit variance = gain x (level - offset) + read_noise² to measured points."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tiledmpg.core.values import Array
from tiledmpg.method.noise.model import NoiseModel

# No number of cells makes a point surer, or the background of a mosaic would set the slope.
_MODEL_ERROR = 0.06
_PLAUSIBLE_READ_NOISE_IN_PHOTONS = 3
_LEAST_PLAUSIBLE_GAIN = 0.3


@dataclass(frozen=True)
class Camera:
    """What the user knows. The rest is fitted."""

    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None


class Points(NamedTuple):
    """Variance measured at some levels, each with its relative standard error."""

    level: Array
    variance: Array
    error: Array


def fit_line(points: Points, camera: Camera) -> NoiseModel:
    """Least squares on relative errors."""
    level, variance, error = points
    floor = 1e-3 * variance[variance > 0].min() if variance.any() else 1.0
    expected = np.maximum(variance, floor)
    for _ in range(12):
        model = _solve(points, (expected * np.hypot(error, _MODEL_ERROR)) ** -2, camera)
        fitted = model.variance(level)
        # Halfway, in logs, so that a line through zero cannot pin itself there.
        expected = np.maximum(np.sqrt(np.maximum(fitted, variance / 4) * expected), floor)
    # More digits would only record the order in which a machine happened to add.
    scale = max(model.gain, model.read_noise, float(np.sqrt(variance.max())))
    digits = 6 - math.floor(math.log10(scale)) if scale else 0
    rounded = {
        name: round(getattr(model, name), digits) + 0.0
        for name in ("gain", "offset", "read_noise")
        if getattr(camera, name) is None
    }
    return replace(model, **rounded)


def fit_one_level(points: Points, camera: Camera, may_be_counts: bool) -> NoiseModel:
    """A flat image shows no slope, and a fitted one would be chance.

    It is taken for photons above zero or, if it cannot be that or is too quiet, for a dark frame.
    """
    if camera.gain is not None or camera.offset is not None:
        return fit_line(points, camera)
    lit = fit_line(points, Camera(offset=0.0, read_noise=camera.read_noise or 0.0))
    if camera.read_noise is None and (lit.gain < _LEAST_PLAUSIBLE_GAIN or not may_be_counts):
        return fit_line(points, replace(camera, gain=0.0))
    return replace(lit, offset_guessed=True)


def _solve(points: Points, weight: Array, camera: Camera) -> NoiseModel:
    level, variance, _ = points
    gain, offset, read_noise = camera.gain, camera.offset, camera.read_noise
    darkest = float(level.min())
    mean_level, mean_variance = (float(np.average(v, weights=weight)) for v in (level, variance))
    if gain is None:
        gain = _slope(level - mean_level, variance - mean_variance, weight)
        if offset is not None and (
            read_noise is not None or gain * (mean_level - offset) > mean_variance
        ):
            gain = _slope(level - offset, variance - (read_noise or 0.0) ** 2, weight)
    if offset is None and read_noise is not None and gain > 0:
        offset = mean_level - (mean_variance - read_noise**2) / gain
    guessed = offset is None
    if offset is None:
        offset = darkest
        if gain:
            offset = _guess_offset(gain, mean_level - mean_variance / gain, darkest)
    if read_noise is None:
        read_noise = max(mean_variance - gain * (mean_level - offset), 0) ** 0.5
    return NoiseModel(gain, offset, read_noise, offset_guessed=guessed)


def _slope(x: Array, y: Array, weight: Array) -> float:
    spread = float(np.sum(weight * x * x))
    return max(float(np.sum(weight * x * y)) / spread, 0.0) if spread else 0.0


def _guess_offset(gain: float, silent_level: float, darkest: float) -> float:
    """Pick the dark level. `silent_level` is where the variance line reaches zero."""
    if darkest >= 0 and -0.1 * gain < silent_level < 0.1 * min(gain, darkest):
        return 0.0
    if darkest - silent_level <= _PLAUSIBLE_READ_NOISE_IN_PHOTONS**2 * gain:
        return max(darkest, silent_level)
    return max(silent_level, min(darkest, 0.0))
