"""The kernels that set the solver's start and weights. Rows are padded to whole vectors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.core.arrays import Array
from tiledmpg.core.compiled.jit import kernel
from tiledmpg.core.compiled.simd import (
    LANES,
    if_nonnegative,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    zeros,
)
from tiledmpg.method.blur import blur_in_numpy
from tiledmpg.method.noise.model import VarianceLine

_HOT_RATIO, _HOT_PHOTONS, _HOT_SD = 3, 8, 5


class Weighting(NamedTuple):
    """The true variance line, the model's own Gaussian variance, and the smoothing constant."""

    slope: Any
    intercept: Any
    floor: Any
    gaussian_variance: Any
    smoothing: Any


def weights_in_numpy(photons: Array, taps: Sequence[Array], ratios: Array, w: Weighting) -> Array:
    """The start, weight and stiffness of `flatten_hot_pixels`, a blur and `adaptive_weights`."""
    line, padded = VarianceLine(*w[:3]), np.pad(photons, ((0, 0), (1, 1), (1, 1)))
    sides = padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]
    second = np.sort(sides, axis=0)[2]
    level = np.where(second == 0, photons, second.clip(0))
    is_hot = photons - _HOT_RATIO * level - _HOT_PHOTONS > _HOT_SD * np.sqrt(line.at(level))
    start = blur_in_numpy(np.where(is_hot, level, photons), *taps).clip(0)
    stiffness = 1 / (start + w.gaussian_variance)
    return np.array([start, w.smoothing * np.sqrt(ratios * line.at(start)) * stiffness, stiffness])


@kernel
def flatten_hot_pixels(
    source: Array, target: Array, start: int, shape: tuple[int, int, int], w: Weighting
) -> None:
    """Copy the tile at `source[start:]`, each hot pixel lowered to its second highest neighbour.

    A hot pixel has power at every frequency, and would let the noise of its whole block through.
    Zero stands for a neighbour that is not there.
    """
    planes, rows, width = shape
    zero = zeros(source)
    for row in range(planes * rows):
        has_above, has_below = row % rows > 0, row % rows < rows - 1
        for i in range(start + row * width, start + (row + 1) * width, LANES):
            here, left, right = load(source, i), load(source, i - 1), load(source, i + 1)
            above = load(source, i - width) if has_above else zero
            below = load(source, i + width) if has_below else zero
            across, down = maximum(left, right), maximum(above, below)
            second = maximum(
                minimum(across, down), maximum(minimum(left, right), minimum(above, below))
            )
            level = if_nonnegative(0 - second * second, here, maximum(second, 0))
            height = maximum(here - _HOT_RATIO * level - _HOT_PHOTONS, 0)
            variance = maximum(w.slope * level + w.intercept, w.floor)
            store(
                target,
                i - start,
                if_nonnegative(_HOT_SD**2 * variance - height * height, here, level),
            )


@kernel
def adaptive_weights(
    level: Array, weight: Array, stiffness: Array, w: Weighting, ratios: Array, starts: Array
) -> None:
    """From a blurred image, set each pixel's TV weight and the curvature of its data term.

    Their ratio is how far TV moves a pixel, and it is made proportional to the noise's sd there.
    Each row's `ratios` to the variance line begin at its entry in `starts`.
    """
    width = level.size // starts.size
    for row in range(starts.size):
        for x in range(0, width, LANES):
            i = row * width + x
            local = maximum(load(level, i), 0)
            curvature = 1 / (local + w.gaussian_variance)
            variance = maximum(w.slope * local + w.intercept, w.floor)
            sd = sqrt(load(ratios, starts[row] + x) * variance)
            store(level, i, local)
            store(stiffness, i, curvature)
            store(weight, i, w.smoothing * sd * curvature)
