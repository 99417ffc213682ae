"""Weigh a time point's neighbours and add them up, as a vector kernel.

Levels hold the cells of one scale after the other, the widest last. Cells are 2 x 2 pixels in the
plane. NaN is missing.
"""

from typing import Any, NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.compiled.jit import inline, kernel
from tiledmpg.compiled.simd import (
    LANES,
    Vector,
    doubled,
    if_nonnegative,
    load,
    maximum,
    store,
    zeros,
)
from tiledmpg.restore.kernels import blur

OWN_WEIGHT = 2.0  # of a time point, in the mean that its next neighbour is compared with
FEWEST_NEIGHBOURS = 0.05


class Grid(NamedTuple):
    """The cells: their padded shape, the columns that are used, and the planes in each."""

    shape: tuple[int, int, int]
    columns: int
    depth: int


class Noise(NamedTuple):
    """A pixel's variance is its cell's ratio x max(slope x level + intercept, floor).

    `shares` is how much of that each level has.
    """

    slope: Any
    intercept: Any
    floor: Any
    ratios: Array
    shares: Array


class Test(NamedTuple):
    """A squared difference, in variances, counts as far as it passes its scale's threshold.

    That excess is blurred with `taps_z` and `taps`, whose sum scales it. At 1 there is no doubt.
    """

    thresholds: Array
    taps_z: Array
    taps: Array


class Sums(NamedTuple):
    """Over the neighbours: the weights, their squares, and the weighted differences.

    Those are of the widest `level`, and of the `pixels`.
    """

    weights: Array
    squares: Array
    level: Array
    pixels: Array


@inline
def _surprise(level: Vector, difference: Vector, n: Noise, cell: int, at: int) -> Vector:
    """The square of a difference from a level, over the variance of one time point."""
    share, line = load(n.shares, at), n.slope * (level + 0.5 * difference) + n.intercept
    # In the dark, one photon must be no surprise.
    variance = load(n.ratios, cell) * maximum(line, n.floor) + share * n.slope * n.slope
    return difference * difference / (share * variance)


@inline
def _compare(own: Array, other: Array, sums: Sums, n: Noise, test: Test, excess: Array) -> None:
    """At the widest scale, the neighbours so far take part. That finds faint, lasting changes."""
    cells, widest = excess.size, test.thresholds.size - 1
    for i in range(0, cells, LANES):
        most = zeros(own)
        for scale in range(widest):
            at = scale * cells + i
            level = load(own, at)
            surprise = 0.5 * _surprise(level, load(other, at) - level, n, i, at)
            most = maximum(surprise - test.thresholds[scale], most)
        at, each = widest * cells + i, 1 / (OWN_WEIGHT + load(sums.weights, i))
        level = load(own, at) + each * load(sums.level, i)
        sides = 1 + (OWN_WEIGHT**2 + load(sums.squares, i)) * each * each
        surprise = _surprise(level, load(other, at) - level, n, i, at) / sides
        store(excess, i, maximum(surprise - test.thresholds[widest], most))


@inline
def _weigh(own: Array, other: Array, weights: Array, sums: Sums) -> None:
    """Turn the blurred excess into weights. Cells that either time point lacks get none."""
    cells = sums.weights.size
    for i in range(0, cells, LANES):
        at, both = own.size - cells + i, load(own, i) + load(other, i)
        agreement = maximum(1 - load(weights, i), 0)
        weight = if_nonnegative(both * both, agreement * agreement, 0)
        part = if_nonnegative(both * both, weight * (load(other, at) - load(own, at)), 0)
        store(weights, i, weight)
        store(sums.weights, i, load(sums.weights, i) + weight)
        store(sums.squares, i, load(sums.squares, i) + weight * weight)
        store(sums.level, i, load(sums.level, i) + part)


@inline
def _add_pixels(own: Array, other: Array, weights: Array, grid: Grid, total: Array) -> None:
    planes, rows, width = grid.shape
    for z in range(planes * grid.depth):
        for y in range(2 * rows):
            row, cell = (z * 2 * rows + y) * 2 * width, (z // grid.depth * rows + y // 2) * width
            for x in range(0, 2 * grid.columns, LANES):
                step = load(other, row + x) - load(own, row + x)
                part = doubled(load(weights, cell + x // 2)) * if_nonnegative(step * step, step, 0)
                store(total, row + x, load(total, row + x) + part)


@inline
def _compare_with_all(own: Array, sums: Sums, n: Noise, test: Test, excess: Array) -> None:
    """The neighbours' mean has little noise, and so shows what none of them showed alone."""
    for i in range(0, excess.size, LANES):
        at, each = own.size - excess.size + i, 1 / (FEWEST_NEIGHBOURS + load(sums.weights, i))
        sides = 1 + load(sums.squares, i) * each * each
        surprise = _surprise(load(own, at), each * load(sums.level, i), n, i, at) / sides
        store(excess, i, maximum(surprise - test.thresholds[-1], 0))


@kernel
def pool(
    pixels: Array,
    levels: Array,
    own: int,
    neighbours: Array,
    grid: Grid,
    noise: Noise,
    with_each: Test,
    with_all: Test,
    sums: Sums,
    faint: Array,
) -> None:
    """Add the rows `neighbours` of `pixels` and `levels` to the `sums` of the row `own`.

    `faint` gets the excess of the test against all of them.
    """
    excess, weights = np.empty(faint.size, np.float32), np.zeros(faint.size + LANES, np.float32)
    for other in neighbours:
        _compare(levels[own], levels[other], sums, noise, with_each, excess)
        blur(excess, weights, grid.shape, grid.columns, with_each.taps_z, with_each.taps)
        _weigh(levels[own], levels[other], weights, sums)
        _add_pixels(pixels[own], pixels[other], weights, grid, sums.pixels)
    _compare_with_all(levels[own], sums, noise, with_all, excess)
    blur(excess, faint, grid.shape, grid.columns, with_all.taps_z, with_all.taps)
