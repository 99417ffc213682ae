"""The Gaussians that the `blur` kernel takes."""

import functools
import math

import numpy as np

from tiledmpg.aliases import Array

_TAP_STEPS = 4096


def blur_radius(sigma: float) -> int:
    """Where the Gaussian is cut off."""
    return math.ceil(2 * sigma - 0.5) if sigma >= 0.35 else 0


@functools.lru_cache(maxsize=64)
def blur_taps(sigma: float) -> Array:
    """A Gaussian whose taps sum to exactly one, so that weighting by ones changes no bit."""
    radius = blur_radius(sigma)
    shape = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-3)) ** 2)
    steps = np.rint(shape / shape.sum() * _TAP_STEPS)
    steps[radius] += _TAP_STEPS - steps.sum()
    taps: Array = (steps / _TAP_STEPS).astype(np.float32)
    return taps
