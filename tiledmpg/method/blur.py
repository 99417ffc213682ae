"""A Gaussian blur of a tile whose rows are padded to whole vectors."""

import functools
import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tiledmpg.core.compiled.arena import scratch
from tiledmpg.core.compiled.jit import inline, kernel
from tiledmpg.core.compiled.registers import prefetch_run
from tiledmpg.core.compiled.simd import LANES, Vector, load, makers, store
from tiledmpg.core.values import Array

_TAP_STEPS = 4096
_MANY = 4 * LANES  # a loop over a few taps is mostly overhead for fewer
_load_many, _ = makers(_MANY)
_ROWS_PER_BAND = 48  # its planes within a blur's reach stay in the second cache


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
    return np.asarray(steps / _TAP_STEPS, np.float32)


def blur_in_numpy(values: Array, taps_z: Array, taps: Array) -> Array:
    """What `blur` computes."""
    for axis, each in enumerate((taps_z, taps, taps)):
        margins = [(len(each) // 2 * (axis == other),) * 2 for other in range(3)]
        values = sliding_window_view(np.pad(values, margins, "symmetric"), len(each), axis) @ each
    return values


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
