"""The Wiener refinement as a vector kernel. Each lane holds another block of the image.

Along each axis a block of 2 H samples becomes H cosine coefficients and then H sine coefficients.
Block buffers are indexed in floats: a sample is `LANES` of them.
"""

from typing import Any, NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.compiled.jit import inline, kernel, subroutine
from tiledmpg.compiled.simd import (
    LANES,
    Vector,
    if_nonnegative,
    load,
    maximum,
    store,
    transpose,
    zeros,
)
from tiledmpg.restore.lapped_kernels import analyse, synthesise


class Blocks(NamedTuple):
    """A block's size, and the strides of the image that it is cut from.

    If `lapped_z` is false, a block spans all planes and their transform is a plain DCT.
    """

    planes: int
    rows: int
    columns: int
    lapped_z: bool
    image_plane: int
    image_row: int


class Filter(NamedTuple):
    """The noise variance is max(slope x level + intercept, floor), in the image as scaled."""

    slope: Any
    intercept: Any
    floor: Any
    dc_to_level: Any


@inline
def _multiply(
    block: Array, at: int, step: int, count: int, matrix: Array, m: int, spare: Array
) -> None:
    """Multiply one line by a small square matrix, in place."""
    for k in range(count):
        total = zeros(block)
        for n in range(count):
            total += matrix[m + k * count + n] * load(block, at + n * step)
        store(spare, k * LANES, total)
    for k in range(count):
        store(block, at + k * step, load(spare, k * LANES))


@inline
def _strides(b: Blocks) -> tuple[int, int]:
    """A block buffer's plane and row. They are odd in vectors, to spread over the cache's sets."""
    row = (max(b.columns, LANES) + 1) * LANES
    return b.rows * row + LANES, row


@inline
def _gather(image: Array, corners: Array, b: Blocks, block: Array) -> None:
    plane, row = _strides(b)
    for z in range(b.planes):
        for y in range(b.rows):
            for x in range(0, b.columns, LANES):
                shift = z * b.image_plane + y * b.image_row + x
                transpose(image, corners, shift, block, z * plane + y * row + x * LANES, LANES)


@inline
def _scatter(
    block: Array, b: Blocks, corners: Array, count: int, image: Array, lines: Array, spare: Array
) -> None:
    """Add blocks to the image, whole and in order, so that sums do not depend on the lanes."""
    plane, row = _strides(b)
    width = row // LANES - 1
    each = b.rows * width + LANES
    for z in range(b.planes - 1, -1, -1):
        for y in range(b.rows):
            for x in range(b.columns, width):
                store(block, z * plane + y * row + x * LANES, zeros(block))
            for x in range(0, width, LANES):
                transpose(block, lines, z * plane + y * row + x * LANES, spare, y * width + x, each)
        # Last plane first: a pixel then also gets its share from the shallower block first.
        for lane in range(count):
            for y in range(b.rows):
                at = corners[lane] + z * b.image_plane + y * b.image_row
                for x in range(0, width, LANES):
                    share = load(spare, lane * each + y * width + x)
                    store(image, at + x, load(image, at + x) + share)


@inline
def _fill_gaps(noisy: Array, pilot: Array, b: Blocks) -> None:
    """Give pixels whose pilot is NaN the mean of the rest of their block."""
    plane, row = _strides(b)
    total = count = zeros(pilot)
    for filling in (False, True):
        mean = total / maximum(count, 1)
        for z in range(b.planes):
            for y in range(b.rows):
                start = z * plane + y * row
                for i in range(start, start + b.columns * LANES, LANES):
                    value = load(pilot, i)
                    present = value * value
                    if filling:
                        store(pilot, i, if_nonnegative(present, value, mean))
                        store(noisy, i, if_nonnegative(present, load(noisy, i), mean))
                    else:
                        total += if_nonnegative(present, value, 0)
                        count += if_nonnegative(present, 1, 0)


@subroutine
def _forward(block: Array, b: Blocks, dct: Array, spare: Array) -> None:
    plane, row = _strides(b)
    for z in range(b.planes):
        analyse(block, z * plane, LANES, b.columns, b.rows, row)
        analyse(block, z * plane, row, b.rows, b.columns, LANES)
    for y in range(b.rows if b.planes > 1 else 0):
        if b.lapped_z:
            analyse(block, y * row, plane, b.planes, b.columns, LANES)
        else:
            for x in range(b.columns):
                _multiply(block, y * row + x * LANES, plane, b.planes, dct, 0, spare)


@inline
def _backward(block: Array, b: Blocks, dct: Array, spare: Array) -> None:
    plane, row = _strides(b)
    for y in range(b.rows if b.planes > 1 else 0):
        if b.lapped_z:
            synthesise(block, y * row, plane, b.planes, b.columns, LANES)
        else:
            for x in range(b.columns):
                _multiply(block, y * row + x * LANES, plane, b.planes, dct, b.planes**2, spare)
    for z in range(b.planes):
        synthesise(block, z * plane, row, b.rows, b.columns, LANES)
        synthesise(block, z * plane, LANES, b.columns, b.rows, row)


@inline
def _waves(block: Array, at: int, sine_y: int, sine_x: int) -> Any:
    """Turn products of cosines and sines into the two diagonal waves: (re, im, re, im)."""
    cc, cs = load(block, at), load(block, at + sine_x)
    sc, ss = load(block, at + sine_y), load(block, at + sine_y + sine_x)
    return cc - ss, sc + cs, cc + ss, sc - cs


@inline
def _store_waves(block: Array, at: int, sine_y: int, sine_x: int, waves: Any, scale: float) -> None:
    """The inverse of `_waves`, if `scale` is a half."""
    store(block, at, scale * (waves[0] + waves[2]))
    store(block, at + sine_x, scale * (waves[1] - waves[3]))
    store(block, at + sine_y, scale * (waves[1] + waves[3]))
    store(block, at + sine_y + sine_x, scale * (waves[2] - waves[0]))


@inline
def _tilt(cosine: Any, sine: Any, sign: float) -> Any:
    """Combine the waves of a cosine and a sine along z into those that tilt up, or down."""
    return (
        cosine[0] - sign * sine[1],
        cosine[1] + sign * sine[0],
        cosine[2] - sign * sine[3],
        cosine[3] + sign * sine[2],
    )


@inline
def _removed(noisy: Any, pilot: Any, variance: Vector, spectrum: Array, at: int) -> Any:
    """What the filter takes from two waves: (1 - gain) x noisy."""
    first, second = spectrum[at] * variance, spectrum[at + 1] * variance
    first = first / (first + pilot[0] * pilot[0] + pilot[1] * pilot[1])
    second = second / (second + pilot[2] * pilot[2] + pilot[3] * pilot[3])
    return first * noisy[0], first * noisy[1], second * noisy[2], second * noisy[3]


@inline
def _shrink(
    noisy: Array, pilot: Array, b: Blocks, spectrum: Array, f: Filter, ratio: Vector
) -> None:
    """Replace the noisy coefficients by the part of them that is to be removed."""
    plane, row = _strides(b)
    half_y, half_x = b.rows // 2, b.columns // 2
    sine_z, sine_y, sine_x = (
        b.planes // 2 * plane if b.lapped_z else 0,
        half_y * row,
        half_x * LANES,
    )
    # The window is the first sine, so one coefficient holds all of a block's intensity.
    dc = sine_z + sine_y + sine_x
    variance = ratio * maximum(f.slope * f.dc_to_level * load(noisy, dc) + f.intercept, f.floor)
    store(noisy, dc, zeros(noisy))
    store(pilot, dc, zeros(noisy))
    for z in range(b.planes // 2 if b.lapped_z else b.planes):
        for y in range(half_y):
            for x in range(half_x):
                at = z * plane + y * row + x * LANES
                wave = 4 * ((z * half_y + y) * half_x + x)
                data, guide = _waves(noisy, at, sine_y, sine_x), _waves(pilot, at, sine_y, sine_x)
                if not b.lapped_z:
                    removed = _removed(data, guide, variance, spectrum, wave)
                    _store_waves(noisy, at, sine_y, sine_x, removed, 0.5)
                    continue
                data_s = _waves(noisy, at + sine_z, sine_y, sine_x)
                guide_s = _waves(pilot, at + sine_z, sine_y, sine_x)
                up = _removed(
                    _tilt(data, data_s, 1.0), _tilt(guide, guide_s, 1.0), variance, spectrum, wave
                )
                down = _removed(
                    _tilt(data, data_s, -1.0),
                    _tilt(guide, guide_s, -1.0),
                    variance,
                    spectrum,
                    wave + 2,
                )
                cosine = (up[0] + down[0], up[1] + down[1], up[2] + down[2], up[3] + down[3])
                sine = (up[1] - down[1], down[0] - up[0], up[3] - down[3], down[2] - up[2])
                _store_waves(noisy, at, sine_y, sine_x, cosine, 0.25)
                _store_waves(noisy, at + sine_z, sine_y, sine_x, sine, 0.25)
    store(noisy, dc, zeros(noisy))


@kernel
def estimate_residual(
    noisy: Array,
    pilot: Array,
    residual: Array,
    corners: Array,
    ratios: Array,
    b: Blocks,
    f: Filter,
    has_gaps: bool,
    dct: Array,
    spectrum: Array,
    buffers: Array,
) -> None:
    """Add to `residual` what the filter removes from the blocks that start at `corners`.

    `ratios` scales each block's variance, and is padded to whole vectors.
    """
    size = buffers.size // 3
    data, guide, spare = buffers[:size], buffers[size : 2 * size], buffers[2 * size :]
    lines, group = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    for first in range(0, corners.size, LANES):
        count = min(LANES, corners.size - first)
        for lane in range(LANES):
            lines[lane] = lane * LANES
            group[lane] = corners[first + min(lane, count - 1)]
        for image, block in ((noisy, data), (pilot, guide)):
            _gather(image, group, b, block)
        if has_gaps:
            _fill_gaps(data, guide, b)
        for block in (data, guide):
            _forward(block, b, dct, spare)
        _shrink(data, guide, b, spectrum, f, load(ratios, first))
        _backward(data, b, dct, spare)
        _scatter(data, b, group, count, residual, lines, spare)
