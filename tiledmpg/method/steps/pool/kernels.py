"""Weigh a time point's neighbours and add them up, as a vector kernel.

Levels hold the cells of one scale after the other, the widest last. Cells are 2 x 2 pixels in the
plane. NaN is missing.
"""

from typing import Any, NamedTuple

import numpy as np

from tiledmpg.core.compiled.jit import inline, kernel
from tiledmpg.core.compiled.simd import (
    LANES,
    Vector,
    doubled,
    if_nonnegative,
    load,
    maximum,
    minimum,
    store,
    zeros,
)
from tiledmpg.core.values import Array, Shape
from tiledmpg.method.blur import blur, blur_in_numpy
from tiledmpg.method.noise.model import VarianceLine

OWN_WEIGHT = 2.0  # of a time point, in the mean that its next neighbour is compared with
FEWEST_NEIGHBOURS = 0.05
MOST_DOUBT_OF_A_JUMP = 2.0  # or a high one would part all that lies around it


class Grid(NamedTuple):
    """The cells: their padded shape, the columns that are used, and the planes in each."""

    shape: tuple[int, int, int]
    columns: int
    depth: int


class Noise(NamedTuple):
    """A pixel's variance is its cell's ratio times the `line`. Each level has a share of that."""

    line: VarianceLine
    ratios: Array
    shares: Array


class Test(NamedTuple):
    """A squared difference, in variances, counts as far as it passes its scale's threshold.

    An excess that is `decisive` leaves no doubt. It is shared out with `taps_z` and `taps`.
    """

    thresholds: Array
    decisive: Any
    taps_z: Array
    taps: Array


class Jumps(NamedTuple):
    """The `heights` of lasting jumps at the widest scale, by row; and their test.

    `parting` says which rows part a time point from each of its neighbours.
    """

    heights: Array
    parting: Array
    threshold: Any
    decisive: Any


class Sums(NamedTuple):
    """Over the neighbours: the weights, their squares, and the weighted differences."""

    weights: Array
    squares: Array
    differences: Array


def pool_in_numpy(
    pixels: Array,
    levels: Array,
    cell: Shape,
    noise: Noise,
    jumps: Jumps,
    with_each: Test,
    with_all: Test,
) -> tuple[Any, ...]:
    """The three `Sums` and the faint events that `pool` computes, for the first time point."""
    line, ratios, shares = noise

    def surprise(level: Array, other: Array, scale: int) -> Any:
        variance = ratios * line.at((level + other) / 2) + shares[scale] * line.slope**2
        return (other - level) ** 2 / shares[scale] / variance

    def blurred(doubt: Array, test: Test) -> Array:
        return blur_in_numpy(doubt, test.taps_z, test.taps)

    own, so_far, steps, weights, change = levels[0], list[Any](), list[Any](), list[Any](), 0
    for other, its_pixels, parting in zip(levels[1:], pixels[1:], jumps.parting, strict=True):
        total = OWN_WEIGHT + sum(so_far)
        sides = 1 + (OWN_WEIGHT**2 + sum(w**2 for w in so_far)) / total**2
        surprises = [surprise(own[scale], other[scale], scale) / 2 for scale in (0, 1)]
        surprises.append(surprise(own[2] + sum(steps) / total, other[2], 2) / sides)
        excess = np.nan_to_num(np.array(surprises).T - with_each.thresholds).T.max(axis=0).clip(0)
        doubt, present = excess / with_each.decisive, ~np.isnan(own + other)
        jump = surprise(own[2], own[2] + jumps.heights[parting].max(axis=0, initial=0), 2)
        jump = np.nan_to_num((jump - jumps.threshold) / jumps.decisive)
        doubt = np.maximum(doubt, jump.clip(max=MOST_DOUBT_OF_A_JUMP))
        so_far.append((1 - doubt).clip(0) ** 2 * present[2])
        steps.append(so_far[-1] * np.nan_to_num(other[2] - own[2]))
        weights.append((1 - blurred(doubt, with_each)).clip(0) ** 2 * present[0])
        change += np.kron(weights[-1], np.ones(cell)) * np.nan_to_num(its_pixels - pixels[0])
    total, squares = FEWEST_NEIGHBOURS + sum(so_far), sum(w**2 for w in so_far)
    excess = surprise(own[2], own[2] + sum(steps) / total, 2) / (1 + squares / total**2)
    doubt = np.nan_to_num(excess - with_all.thresholds).clip(0) / with_all.decisive
    return sum(weights), sum(w**2 for w in weights), change, blurred(doubt, with_all)


@inline
def _add_weight(sums: Sums, cell: int, doubt: Vector, difference: Vector) -> Vector:
    """A cell that either time point lacks has no `difference`, and gets no weight."""
    agreement = maximum(1 - doubt, 0)
    weight = if_nonnegative(difference * difference, agreement * agreement, 0)
    store(sums.weights, cell, load(sums.weights, cell) + weight)
    store(sums.squares, cell, load(sums.squares, cell) + weight * weight)
    return weight


@inline
def _surprise(level: Vector, difference: Vector, n: Noise, cell: int, at: int) -> Vector:
    """The square of a difference from a level, over the variance of one time point."""
    share, (slope, intercept, floor) = load(n.shares, at), n.line
    variance = load(n.ratios, cell) * maximum(slope * (level + 0.5 * difference) + intercept, floor)
    variance += share * slope * slope  # in the dark, one photon must be no surprise
    return difference * difference / (share * variance)


@inline
def _doubt_jumps(own: Array, jumps: Jumps, parting: Array, n: Noise, doubts: Array) -> None:
    doubts[:] = 0
    for row in range(parting.size):
        for i in range(0, doubts.size * parting[row], LANES):
            store(doubts, i, maximum(load(jumps.heights[row], i), load(doubts, i)))
    for i in range(0, doubts.size, LANES):
        at = own.size - doubts.size + i
        excess = _surprise(load(own, at), load(doubts, i), n, i, at) - jumps.threshold
        store(doubts, i, minimum(maximum(excess * (1 / jumps.decisive), 0), MOST_DOUBT_OF_A_JUMP))


@inline
def _compare(own: Array, other: Array, so_far: Sums, n: Noise, test: Test, doubts: Array) -> None:
    """Compare with one neighbour. At the widest scale those `so_far` help to find faint changes.

    They are weighed by each cell's own doubt, or the reach would grow with every neighbour.
    `doubts` begins as that of the jumps.
    """
    cells, widest = doubts.size, test.thresholds.size - 1
    for i in range(0, cells, LANES):
        most = zeros(own)
        for scale in range(widest):
            at = scale * cells + i
            level = load(own, at)
            surprise = 0.5 * _surprise(level, load(other, at) - level, n, i, at)
            most = maximum(surprise - test.thresholds[scale], most)
        at, each = widest * cells + i, 1 / (OWN_WEIGHT + load(so_far.weights, i))
        step, total = load(other, at) - load(own, at), load(so_far.differences, i)
        sides = 1 + (OWN_WEIGHT**2 + load(so_far.squares, i)) * each * each
        surprise = _surprise(load(own, at) + each * total, step - each * total, n, i, at) / sides
        doubt = maximum(surprise - test.thresholds[widest], most) * (1 / test.decisive)
        doubt = maximum(doubt, load(doubts, i))
        weight = _add_weight(so_far, i, doubt, step)
        store(so_far.differences, i, total + weight * if_nonnegative(step * step, step, 0))
        store(doubts, i, doubt)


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
def _compare_with_all(own: Array, others: Sums, n: Noise, test: Test, doubts: Array) -> None:
    """The neighbours' mean has little noise, and so shows what none of them showed alone."""
    for i in range(0, doubts.size, LANES):
        at, each = own.size - doubts.size + i, 1 / (FEWEST_NEIGHBOURS + load(others.weights, i))
        sides = 1 + load(others.squares, i) * each * each
        surprise = _surprise(load(own, at), each * load(others.differences, i), n, i, at) / sides
        store(doubts, i, maximum(surprise - test.thresholds[-1], 0) * (1 / test.decisive))


@kernel
def pool(
    pixels: Array,
    levels: Array,
    own: int,
    neighbours: Array,
    grid: Grid,
    noise: Noise,
    jumps: Jumps,
    with_each: Test,
    with_all: Test,
    sums: Sums,
    faint: Array,
) -> None:
    """Add the rows `neighbours` of `pixels` to the `sums` of the row `own`, as `levels` allow.

    `faint` gets the doubt that the test against all of them leaves.
    """
    cells = faint.size
    work = np.zeros((5, cells + LANES), np.float32)
    doubts, weights, so_far = work[0, :cells], work[1], Sums(work[2], work[3], work[4])
    for number, other in enumerate(neighbours):
        own_levels, its_levels = levels[own], levels[other]
        _doubt_jumps(own_levels, jumps, jumps.parting[number], noise, doubts)
        _compare(own_levels, its_levels, so_far, noise, with_each, doubts)
        blur(doubts, weights, grid.shape, grid.columns, with_each.taps_z, with_each.taps)
        for i in range(0, cells, LANES):
            step = load(its_levels, i) - load(own_levels, i)
            store(weights, i, _add_weight(sums, i, load(weights, i), step))
        _add_pixels(pixels[own], pixels[other], weights, grid, sums.differences)
    _compare_with_all(levels[own], so_far, noise, with_all, doubts)
    blur(doubts, faint, grid.shape, grid.columns, with_all.taps_z, with_all.taps)
