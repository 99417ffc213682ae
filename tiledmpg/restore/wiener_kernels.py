"""The Wiener refinement as a vector kernel. Each lane walks along another chain of blocks.

A chain runs along z where blocks overlap in z, and otherwise along y. Each block shares a half
with the next, and that half is transformed only once along the other axes. Along each axis, 2 H
samples become H cosine coefficients and then H sine coefficients.
"""

from typing import Any, NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.compiled.jit import inline, kernel, subroutine
from tiledmpg.compiled.registers import LANES, load, prefetch, transpose, zeros
from tiledmpg.compiled.simd import Vector, if_nonnegative, maximum, store
from tiledmpg.restore.lapped_kernels import (
    X,
    Y,
    Z,
    analyse_x,
    analyse_y,
    analyse_z,
    synthesise_x,
    synthesise_y,
    synthesise_z,
)


class Blocks(NamedTuple):
    """A block's size, and the strides of the image that it is cut from.

    Unless it `is_deep`, it spans all planes, and their transform is a plain DCT.
    """

    planes: int
    side: int
    is_deep: bool
    image_plane: int
    image_row: int


class Filter(NamedTuple):
    """The noise variance is max(slope x level + intercept, floor), in the image as scaled."""

    slope: Any
    intercept: Any
    floor: Any
    dc_to_level: Any


class _Parts(NamedTuple):
    """Where the parts of the working memory start. The noisy block is first.

    `carried` is what the last block left for the half that it shares with this one.
    """

    pilot: int
    carried: int
    lines: int


class _Coming(NamedTuple):
    """The half block that each lane will gather next."""

    noisy: Array
    pilot: Array
    corners: Array
    shift: int


def work_size(b: Blocks) -> int:
    """The floats that `estimate_residual` works in."""
    return 4 * max(b.planes, 2) * Z


@inline
def _parts(b: Blocks) -> _Parts:
    block = max(b.planes, 2) * Z
    return _Parts(block, 2 * block, 3 * block)


@inline
def _half(b: Blocks) -> tuple[int, int, int]:
    """The planes and rows of half a block, and where the second half starts."""
    if b.is_deep:
        return b.planes // 2, b.side, b.planes // 2 * Z
    return b.planes, b.side // 2, b.side // 2 * Y


@inline
def _hop(b: Blocks) -> int:
    """From one block of a chain to the next, in the image."""
    return b.planes // 2 * b.image_plane if b.is_deep else b.side // 2 * b.image_row


@inline
def _multiply(work: Array, at: int, b: Blocks, matrix: Array, m: int) -> None:
    """Multiply one line along z by a small square matrix, in place."""
    spare = _parts(b).lines
    for k in range(b.planes):
        total = zeros(work)
        for n in range(b.planes):
            total += matrix[m + k * b.planes + n] * load(work, at + n * Z)
        store(work, spare + k * X, total)
    for k in range(b.planes):
        store(work, at + k * Z, load(work, spare + k * X))


@subroutine
def _across_planes(work: Array, at: int, b: Blocks, dct: Array, m: int) -> None:
    for y in range(b.side // 2):
        for x in range(b.side):
            _multiply(work, at + y * Y + x * X, b, dct, m)


@subroutine
def _gather(image: Array, corners: Array, shift: int, b: Blocks, work: Array, at: int) -> None:
    """Half a block for each lane."""
    planes, rows, _ = _half(b)
    for z in range(planes):
        for y in range(rows):
            start = shift + z * b.image_plane + y * b.image_row
            for x in range(0, b.side, LANES):
                transpose(image, corners, start + x, work, at + z * Z + y * Y + x * X, X)


@inline
def _foresee(coming: _Coming, b: Blocks, row: int) -> None:
    """Have one of its rows fetched. That is free only a few lines at a time, amid arithmetic."""
    z, y = divmod(row, _half(b)[1])
    start = coming.shift + z * b.image_plane + y * b.image_row
    for lane in range(0, LANES + 1, 2):
        corner = coming.corners[lane] if lane < LANES else coming.corners[LANES - 1] + b.side - 1
        prefetch(coming.noisy, start + corner)
        prefetch(coming.pilot, start + corner)


@inline
def _scatter(
    work: Array,
    at: int,
    b: Blocks,
    image: Array,
    corners: Array,
    count: int,
    shift: int,
    lanes: Array,
) -> None:
    """Add half blocks to the image, lane after lane, so that sums do not depend on the lanes."""
    planes, rows, _ = _half(b)
    scale = 0.25 if b.is_deep else 0.5  # waves were combined without it
    for z in range(planes):
        for row in range(at + z * Z, at + z * Z + rows * Y, Y):
            for x in range(b.side, LANES):
                store(work, row + x * X, zeros(work))
            for square in range(row, row + b.side * X, LANES * X):
                transpose(work, lanes, square, work, square, X)
        # Row by row, each lane would have to wait for its neighbour's sum to be stored.
        for lane in range(count):
            for x in range(0, b.side, LANES):
                i = corners[lane] + shift + z * b.image_plane + x
                first = at + z * Z + (x + lane) * X
                for source in range(first, first + rows * Y, Y):
                    store(image, i, load(image, i) + scale * load(work, source))
                    prefetch(image, i + _hop(b))
                    i += b.image_row


@inline
def _fill_gaps(work: Array, b: Blocks) -> None:
    """Give pixels whose pilot is NaN the mean of the rest of their block."""
    pilot = _parts(b).pilot
    total = count = zeros(work)
    for filling in (False, True):
        mean = total / maximum(count, 1)
        for z in range(b.planes):
            for y in range(b.side):
                for i in range(z * Z + y * Y, z * Z + y * Y + b.side * X, X):
                    value = load(work, pilot + i)
                    present = value * value
                    if filling:
                        store(work, pilot + i, if_nonnegative(present, value, mean))
                        store(work, i, if_nonnegative(present, load(work, i), mean))
                    else:
                        total += if_nonnegative(present, value, 0)
                        count += if_nonnegative(present, 1, 0)


@subroutine
def _forward(work: Array, at: int, b: Blocks, dct: Array) -> None:
    """Transform half a block along the axes that are not the chain's."""
    planes, rows, _ = _half(b)
    for start in range(at, at + planes * Z, Z):
        analyse_x(work, b.side, start, start + b.side // 2 * X, start, rows, Y)
        if b.is_deep:
            analyse_y(work, b.side, start, start + b.side // 2 * Y, start, b.side, X)
    if not b.is_deep and planes > 1:
        _across_planes(work, at, b, dct, 0)


@inline
def _backward(work: Array, at: int, b: Blocks, dct: Array) -> None:
    planes, rows, _ = _half(b)
    if not b.is_deep and planes > 1:
        _across_planes(work, at, b, dct, planes**2)
    for start in range(at, at + planes * Z, Z):
        if b.is_deep:
            synthesise_y(work, b.side, start, start + b.side // 2 * Y, start, b.side, X)
        synthesise_x(work, b.side, start, start + b.side // 2 * X, start, rows, Y)


@inline
def _waves(work: Array, at: int, sines: tuple[int, int]) -> Any:
    """Turn products of cosines and sines into the two diagonal waves: (re, im, re, im)."""
    cc, cs = load(work, at), load(work, at + sines[1])
    sc, ss = load(work, at + sines[0]), load(work, at + sines[0] + sines[1])
    return cc - ss, sc + cs, cc + ss, sc - cs


@inline
def _store_waves(work: Array, at: int, sines: tuple[int, int], waves: Any) -> None:
    """Twice the inverse of `_waves`."""
    store(work, at, waves[0] + waves[2])
    store(work, at + sines[1], waves[1] - waves[3])
    store(work, at + sines[0], waves[1] + waves[3])
    store(work, at + sines[0] + sines[1], waves[2] - waves[0])


@inline
def _tilt(waves: Any, sign: float) -> Any:
    """Combine the waves of a cosine and a sine along z into those that tilt up, or down."""
    cosine, sine = waves
    return (
        cosine[0] - sign * sine[1],
        cosine[1] + sign * sine[0],
        cosine[2] - sign * sine[3],
        cosine[3] + sign * sine[2],
    )


@inline
def _removed(noisy: Any, pilot: Any, variance: Vector, spectrum: Array, at: int) -> Any:
    """What the filter takes from two waves: (1 - gain) x noisy."""
    first, second = spectrum[np.uint64(at)] * variance, spectrum[np.uint64(at + 1)] * variance
    first = first / (first + pilot[0] * pilot[0] + pilot[1] * pilot[1])
    second = second / (second + pilot[2] * pilot[2] + pilot[3] * pilot[3])
    return first * noisy[0], first * noisy[1], second * noisy[2], second * noisy[3]


@inline
def _shrink_columns(work: Array, b: Blocks, variance: Vector, spectrum: Array, wave: int) -> None:
    """Replace one cosine's column along x, and its sine's, by what is to be removed from them.

    The pilot's columns are the next.
    """
    half = b.side // 2
    sines = (half * Y, half * X)
    for at in range(_parts(b).lines, _parts(b).lines + half * Y, Y):
        data, guide = _waves(work, at, sines), _waves(work, at + X, sines)
        _store_waves(work, at, sines, _removed(data, guide, variance, spectrum, wave))
        wave += 4 * half


@inline
def _shrink_rows(
    work: Array, b: Blocks, variance: Vector, spectrum: Array, wave: int, coming: _Coming
) -> None:
    """The same for one cosine's row along y and its sine's, in all planes of a deep block."""
    half, sine_z = b.side // 2, b.planes // 2 * Z
    sines = (Y, half * X)
    for z in range(b.planes // 2):
        for at in range(_parts(b).lines + z * Z, _parts(b).lines + z * Z + half * X, X):
            if not wave & (b.side - 1):
                _foresee(coming, b, wave // b.side)
            data = _waves(work, at, sines), _waves(work, at + sine_z, sines)
            guide = _waves(work, at + 2 * Y, sines), _waves(work, at + 2 * Y + sine_z, sines)
            up = _removed(_tilt(data, 1.0), _tilt(guide, 1.0), variance, spectrum, wave)
            down = _removed(_tilt(data, -1.0), _tilt(guide, -1.0), variance, spectrum, wave + 2)
            cosine = (up[0] + down[0], up[1] + down[1], up[2] + down[2], up[3] + down[3])
            sine = (up[1] - down[1], down[0] - up[0], up[3] - down[3], down[2] - up[2])
            _store_waves(work, at, sines, cosine)
            _store_waves(work, at + sine_z, sines, sine)
            wave += 4


@inline
def _overlap(work: Array, b: Blocks, source: int, place: int, older: int) -> None:
    """Add a value of a block's first half to what was carried, and carry that of its second."""
    carried = _parts(b).carried + place
    store(work, older + place, load(work, carried) + load(work, source))
    store(work, carried, load(work, source + _half(b)[2]))


@inline
def _take_level(work: Array, dc: int, pilot: int, f: Filter, ratio: Vector) -> Vector:
    """The block's variance. The window is the first sine, so one coefficient holds the level."""
    level = f.dc_to_level * load(work, dc)
    store(work, dc, zeros(work))
    store(work, dc + pilot, zeros(work))
    return ratio * maximum(f.slope * level + f.intercept, f.floor)


@inline
def _filter_flat(
    work: Array,
    b: Blocks,
    older: int,
    newer: int,
    spectrum: Array,
    f: Filter,
    ratio: Vector,
    coming: _Coming,
) -> None:
    """Transform along y, shrink, and go back. What is removed replaces the `older` half.

    It takes so few columns at a time that they stay in the first cache.
    """
    (pilot, _, lines), half, variance = _parts(b), b.side // 2, zeros(work)
    dc = lines + half * (Y + X)
    for z in range(b.planes):
        for x in range(half):
            column = z * Z + x * X
            for source, to in ((column, lines), (pilot + column, lines + X)):
                analyse_y(work, b.side, source + older, source + newer, to, 2, half * X)
            if not column:
                variance = _take_level(work, dc, X, f, ratio)
            _foresee(coming, b, z * half + x)
            _shrink_columns(work, b, variance, spectrum, z * b.side**2 + 4 * x)
            if not column:
                store(work, dc, zeros(work))
            synthesise_y(work, b.side, lines, lines + half * Y, lines, 2, half * X)
            for cosine in range(0, half * Y, Y):
                for at in (cosine, cosine + half * X):
                    _overlap(work, b, lines + at, column + at, older)


@inline
def _filter_deep(
    work: Array,
    b: Blocks,
    older: int,
    newer: int,
    spectrum: Array,
    f: Filter,
    ratio: Vector,
    coming: _Coming,
) -> None:
    """The same along z, for a few rows at a time."""
    (pilot, _, lines), half, variance = _parts(b), b.side // 2, zeros(work)
    sine_z = b.planes // 2 * Z
    dc = lines + sine_z + Y + half * X
    for y in range(half):
        for n in range(4):
            source = n // 2 * pilot + (y + n % 2 * half) * Y
            analyse_z(work, b.planes, source + older, source + newer, lines + n * Y, b.side, X)
        if not y:
            variance = _take_level(work, dc, 2 * Y, f, ratio)
        _shrink_rows(work, b, variance, spectrum, y * b.planes * b.side, coming)
        if not y:
            store(work, dc, zeros(work))
        for n in range(2):
            at = lines + n * Y
            synthesise_z(work, b.planes, at, at + sine_z, at, b.side, X)
            for z in range(b.planes // 2):
                for x in range(z * Z, z * Z + b.side * X, X):
                    _overlap(work, b, at + x, x + (y + n * half) * Y, older)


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
    work: Array,
) -> None:
    """Add to `residual` what the filter removes, along the chains that start at `corners`.

    `ratios` scales each block's variance: it has a row, of whole vectors, for each block of a
    chain. A chain's first and last half block lie in one block only, and get nothing.
    """
    second, hop = _half(b)[2], _hop(b)
    lanes, group = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    for first in range(0, corners.size, LANES):
        count = min(LANES, corners.size - first)
        for lane in range(LANES):
            lanes[lane] = lane * X
            group[lane] = corners[first + min(lane, count - 1)]
        for block in range(len(ratios)):
            # Gaps are filled anew for each block, so then no half is shared.
            older = 0 if has_gaps else block % 2 * second
            newer = second - older
            for half in range(0 if has_gaps or not block else 1, 2):
                for image, part in ((noisy, 0), (pilot, _parts(b).pilot)):
                    at = part + (newer if half else older)
                    _gather(image, group, (block + half) * hop, b, work, at)
                    if not has_gaps:
                        _forward(work, at, b, dct)
            if has_gaps:
                _fill_gaps(work, b)
                for at in (0, second, _parts(b).pilot, _parts(b).pilot + second):
                    _forward(work, at, b, dct)
            ratio = load(ratios, block * ratios.shape[1] + first)
            coming = _Coming(noisy, pilot, group, (block + 2) * hop)
            if b.is_deep:
                _filter_deep(work, b, older, newer, spectrum, f, ratio, coming)
            else:
                _filter_flat(work, b, older, newer, spectrum, f, ratio, coming)
            if block:
                _backward(work, older, b, dct)
                _scatter(work, older, b, residual, group, count, block * hop, lanes)
