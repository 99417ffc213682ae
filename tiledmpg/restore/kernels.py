"""Vector kernels that work around the solver. Rows are padded to whole vectors."""

from typing import Any, NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.compiled.arena import scratch
from tiledmpg.compiled.jit import inline, kernel
from tiledmpg.compiled.registers import prefetch_run
from tiledmpg.compiled.simd import (
    LANES,
    Vector,
    if_nonnegative,
    load,
    makers,
    maximum,
    minimum,
    sqrt,
    store,
    zeros,
)

_MANY = 4 * LANES  # a loop over a few taps is mostly overhead for fewer
_load_many, _ = makers(_MANY)
_ROWS_PER_BAND = 48  # its planes within a blur's reach stay in the second cache
_ROUNDING_ERROR = 1e-5
_SPIKE_RATIO, _SPIKE_PHOTONS, _SPIKE_SD = 3, 8, 5


class Weighting(NamedTuple):
    """The true variance line, the model's own Gaussian variance, and the smoothing constant."""

    slope: Any
    intercept: Any
    floor: Any
    gaussian_variance: Any
    smoothing: Any


@inline
def _mirror(index: int, size: int) -> int:
    index %= 2 * size
    return index if index < size else 2 * size - 1 - index


@inline
def _at_taps(source: Array, starts: Array, taps: Array, x: int, loading: Any) -> Vector:
    total = taps[0] * loading(source, starts[0] + x)
    for k in range(1, taps.size):
        total += taps[k] * loading(source, starts[k] + x)
    return total


@inline
def _weighted_sum(
    source: Array, starts: Array, taps: Array, target: Array, at: int, width: int
) -> None:
    many = width // _MANY * _MANY
    for x in range(0, many, _MANY):
        store(target, at + x, _at_taps(source, starts, taps, x, _load_many))
    for x in range(many, width, LANES):
        store(target, at + x, _at_taps(source, starts, taps, x, load))


@inline
def _blur_row(
    plane: Array, y: int, size: tuple[int, int, int], taps: Array, starts: Array, line: Array
) -> None:
    """Leave in `line` the sum along y, with mirrored ends, and in `starts` its taps along x."""
    (rows, columns, width), radius = size, taps.size // 2
    for k in range(taps.size):
        row = y + k - radius
        starts[k] = (row if 0 <= row < rows else _mirror(row, rows)) * width
    _weighted_sum(plane, starts, taps, line, radius, width)
    for k in range(radius):
        line[radius - 1 - k] = line[radius + _mirror(k, columns)]
        line[radius + columns + k] = line[radius + columns - 1 - _mirror(k, columns)]
    for k in range(taps.size):
        starts[k] = k


@kernel
def blur(
    source: Array,
    target: Array,
    shape: tuple[int, int, int],
    columns: int,
    taps_z: Array,
    taps: Array,
) -> None:
    """Convolve with `taps_z` along z and `taps` along y and x, mirroring at the borders."""
    planes, rows, width = shape
    radius, depth = taps.size // 2, taps_z.size // 2
    spare, margin = scratch(rows * width if depth else 0, source), -radius % LANES
    line = scratch(margin + width + 2 * radius, source)[margin:]
    starts = np.empty(max(taps.size, taps_z.size), np.int64)
    band = _ROWS_PER_BAND if depth else rows
    for top in range(0, rows, band):
        first, last = max(top - radius, 0) * width, min(top + band + radius, rows) * width
        for z in range(planes):
            if depth:
                for k in range(taps_z.size):
                    starts[k] = _mirror(z + k - depth, planes) * rows * width + first
                _weighted_sum(source, starts, taps_z, spare, first, last - first)
            plane = spare if depth else source[z * rows * width :]
            for y in range(top, min(top + band, rows)):
                if depth:
                    prefetch_run(source, ((z + depth + 1) * rows + y) * width, width)
                _blur_row(plane, y, (rows, columns, width), taps, starts, line)
                _weighted_sum(line, starts, taps, target, (z * rows + y) * width, width)


@kernel
def flatten_spikes(
    source: Array, target: Array, start: int, shape: tuple[int, int, int], w: Weighting
) -> None:
    """Copy the tile at `source[start:]`, with spikes lowered to their second highest neighbour.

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
            height = maximum(here - _SPIKE_RATIO * level - _SPIKE_PHOTONS, 0)
            variance = maximum(w.slope * level + w.intercept, w.floor)
            store(
                target,
                i - start,
                if_nonnegative(_SPIKE_SD**2 * variance - height * height, here, level),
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


@kernel
def take_as_pilot(noisy: Array, residual: Array, pilot: Array) -> None:
    """Set the pilot to `noisy - residual`, except at its gaps."""
    for i in range(0, noisy.size, LANES):
        old = load(pilot, i)
        store(pilot, i, if_nonnegative(old * old, load(noisy, i) - load(residual, i), old))


@kernel
def finish_residual(noisy: Array, residual: Array, scale: np.float32) -> None:
    """Scale the residual, and drop mere rounding error so that flat areas stay flat."""
    for i in range(0, noisy.size, LANES):
        removed, least = scale * load(residual, i), _ROUNDING_ERROR * load(noisy, i)
        store(residual, i, if_nonnegative(removed * removed - least * least, removed, 0))
