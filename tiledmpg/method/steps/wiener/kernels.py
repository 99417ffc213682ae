"""The Wiener refinement as a vector kernel, along the chains of `blocks.py`.

Along each axis, 2 H samples become H cosine coefficients and then H sine coefficients.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.core.boxes import box_at
from tiledmpg.core.compiled.jit import inline, kernel
from tiledmpg.core.compiled.registers import LANES, load, zeros
from tiledmpg.core.compiled.simd import Vector, if_nonnegative, maximum, store
from tiledmpg.core.values import Array
from tiledmpg.method.noise.model import VarianceLine
from tiledmpg.method.noise.spectrum import dct_matrix
from tiledmpg.method.steps.wiener.blocks import (
    Blocks,
    NextBlocks,
    backward,
    fill_gaps,
    forward,
    gather,
    half_of,
    hop_of,
    parts_of,
    prefetch_row,
    scatter,
)
from tiledmpg.method.steps.wiener.lapped import (
    X,
    Y,
    Z,
    analyse_y,
    analyse_z,
    synthesise_y,
    synthesise_z,
)


def residual_in_numpy(
    noisy: Array, pilot: Array, size: int, depth: int, line: VarianceLine
) -> Array:
    """What `estimate_residual` computes, for white noise and sides that are whole hops."""
    sides, hops = (depth or len(noisy), size, size), (depth // 2, size // 2, size // 2)
    lapped = [axis for axis in range(3) if hops[axis]]
    places = np.ix_(*((np.arange(side) + 0.5) / side for side in sides))
    window = np.ones(sides) * math.prod(np.sin(np.pi * places[axis]) for axis in lapped)
    half_shift = np.exp(-1j * np.pi * sum(places[axis] for axis in lapped))
    along_z = np.eye(depth) if depth else dct_matrix(len(noisy))

    def without_dc(block: Array) -> Any:
        return block - window * (block * window).sum() / (window**2).sum()

    def waves(block: Array) -> Array:
        shifted = without_dc(window * block) * half_shift
        return np.tensordot(along_z, np.fft.fftn(shifted, axes=lapped, norm="ortho"), 1)

    noisy, pilot = (np.pad(each, [(h, h) for h in hops], "symmetric") for each in (noisy, pilot))
    residual = np.zeros(noisy.shape)
    along = zip(noisy.shape, sides, hops, strict=True)
    for corner in itertools.product(*(range(0, n - side + 1, hop or 1) for n, side, hop in along)):
        box = box_at(corner, sides)
        gaps = np.isnan(pilot[box])
        data, guide = (np.where(gaps, np.nanmean(pilot[box]), each[box]) for each in (noisy, pilot))
        power = line.at(np.asarray(np.average(data, weights=window**2))) * np.mean(window**2)
        removed = np.tensordot(along_z.T, waves(data) * power / (power + abs(waves(guide)) ** 2), 1)
        block = (np.fft.ifftn(removed, axes=lapped, norm="ortho") / half_shift).real
        residual[box] += window * without_dc(block)
    return residual[tuple(slice(hop, -hop or None) for hop in hops)]


class Filter(NamedTuple):
    """The noise variance is max(slope x level + intercept, floor), in the image as scaled."""

    slope: Any
    intercept: Any
    floor: Any
    dc_to_level: Any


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
    for at in range(parts_of(b).lines, parts_of(b).lines + half * Y, Y):
        data, guide = _waves(work, at, sines), _waves(work, at + X, sines)
        _store_waves(work, at, sines, _removed(data, guide, variance, spectrum, wave))
        wave += 4 * half


@inline
def _shrink_rows(
    work: Array, b: Blocks, variance: Vector, spectrum: Array, wave: int, upcoming: NextBlocks
) -> None:
    """Shrink one cosine's row along y and its sine's, in all planes of a deep block."""
    half, sine_z = b.side // 2, b.planes // 2 * Z
    sines = (Y, half * X)
    for z in range(b.planes // 2):
        for at in range(parts_of(b).lines + z * Z, parts_of(b).lines + z * Z + half * X, X):
            if not wave & (b.side - 1):
                prefetch_row(upcoming, b, wave // b.side)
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
    carried = parts_of(b).carried + place
    store(work, older + place, load(work, carried) + load(work, source))
    store(work, carried, load(work, source + half_of(b)[2]))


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
    upcoming: NextBlocks,
) -> None:
    """Transform along y, shrink, and go back. What is removed replaces the `older` half.

    It takes so few columns at a time that they stay in the first cache.
    """
    (pilot, _, lines), half, variance = parts_of(b), b.side // 2, zeros(work)
    dc = lines + half * (Y + X)
    for z in range(b.planes):
        for x in range(half):
            column = z * Z + x * X
            for source, to in ((column, lines), (pilot + column, lines + X)):
                analyse_y(work, b.side, source + older, source + newer, to, 2, half * X)
            if not column:
                variance = _take_level(work, dc, X, f, ratio)
            prefetch_row(upcoming, b, z * half + x)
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
    upcoming: NextBlocks,
) -> None:
    """Filter chains of blocks along z, a few rows at a time."""
    (pilot, _, lines), half, variance = parts_of(b), b.side // 2, zeros(work)
    sine_z = b.planes // 2 * Z
    dc = lines + sine_z + Y + half * X
    for y in range(half):
        for n in range(4):
            source = n // 2 * pilot + (y + n % 2 * half) * Y
            analyse_z(work, b.planes, source + older, source + newer, lines + n * Y, b.side, X)
        if not y:
            variance = _take_level(work, dc, 2 * Y, f, ratio)
        _shrink_rows(work, b, variance, spectrum, y * b.planes * b.side, upcoming)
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
    second, hop = half_of(b)[2], hop_of(b)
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
                for image, part in ((noisy, 0), (pilot, parts_of(b).pilot)):
                    at = part + (newer if half else older)
                    gather(image, group, (block + half) * hop, b, work, at)
                    if not has_gaps:
                        forward(work, at, b, dct)
            if has_gaps:
                fill_gaps(work, b)
                for at in (0, second, parts_of(b).pilot, parts_of(b).pilot + second):
                    forward(work, at, b, dct)
            ratio = load(ratios, block * ratios.shape[1] + first)
            upcoming = NextBlocks(noisy, pilot, group, (block + 2) * hop)
            if b.is_deep:
                _filter_deep(work, b, older, newer, spectrum, f, ratio, upcoming)
            else:
                _filter_flat(work, b, older, newer, spectrum, f, ratio, upcoming)
            if block:
                backward(work, older, b, dct)
                scatter(work, older, b, residual, group, count, block * hop, lanes)


@kernel
def take_pixels(
    image: Array, planes: Array, rows: Array, columns: Array, run: tuple[int, int], result: Array
) -> None:
    """`image[np.ix_(planes, rows, columns)]`, and then zeros. In a `run`, columns count up."""
    for z in range(planes.size):
        for y in range(rows.size):
            given, out = image[planes[z], rows[y]], result[z, y]
            for start, stop in ((0, run[0]), (run[1], columns.size)):
                for x in range(start, stop):
                    out[x] = given[columns[x]]
            out[columns.size :] = 0
            given, out = given[columns[run[0]] :], out[run[0] : run[1]]
            for x in range(out.size):
                out[x] = given[x]


@kernel
def take_as_pilot(noisy: Array, residual: Array, pilot: Array) -> None:
    """Set the pilot to `noisy - residual`, except at its gaps."""
    for i in range(0, noisy.size, LANES):
        old = load(pilot, i)
        store(pilot, i, if_nonnegative(old * old, load(noisy, i) - load(residual, i), old))
