"""Kernels that go from pixels to the first level's cells, and that level a correction.

Pixels are photons, and NaN is missing. They lie in padded rows, with a window's overlap around.
"""

from typing import NamedTuple

import numpy as np

from tiledmpg.core.compiled.jit import inline, kernel
from tiledmpg.core.compiled.simd import (
    LANES,
    Vector,
    absolute,
    doubled,
    if_nonnegative,
    load,
    maximum,
    minimum,
    pair_sums,
    sqrt,
    store,
    zeros,
)
from tiledmpg.core.values import Array
from tiledmpg.method.blur import blur
from tiledmpg.method.noise.model import VarianceLine
from tiledmpg.method.steps.learned.network import LARGEST_CORRECTION, LEAST_REMOVED, LEAST_WEIGHT


class Grid(NamedTuple):
    """The cells, and where their pixels lie.

    Attributes:
        shape: Along z, y and the padded x.
        columns: Those that are used.
        depth: The planes of pixels in a cell.
        first: The place of the first cell's first pixel.
        plane, row: The steps from one of the pixels' to the next.
    """

    shape: tuple[int, int, int]
    columns: int
    depth: int
    first: int
    plane: int
    row: int


class Cells(NamedTuple):
    """What is known of each cell. One without any pixel has no `sd`.

    Attributes:
        skew: Near 1 where single photons show, and near 0 where the noise is Gaussian.
        scale: Of its correction: the sd, or less where the filter removed next to nothing.
        leeway: Times the line's variance at a pixel, the square of the scale that suits that pixel.
    """

    level: Array
    sd: Array
    skew: Array
    scale: Array
    leeway: Array


@inline
def _pixel_row(grid: Grid, cell_row: int, part: int) -> int:
    """Where one of the rows of pixels starts that a row of cells holds."""
    z, y = divmod(cell_row, grid.shape[1])
    return grid.first + (z * grid.depth + part // 2) * grid.plane + (2 * y + part % 2) * grid.row


@inline
def _if_present(pixels: Vector, values: Vector) -> Vector:
    return if_nonnegative(absolute(pixels), values, 0)


@inline
def _variance(line: VarianceLine, photons: Vector) -> Vector:
    return maximum(line.slope * photons + line.intercept, line.floor)


@kernel
def measure(
    filtered: Array, noisy: Array, grid: Grid, line: VarianceLine, ratios: Array, cells: Cells
) -> None:
    """Fill in the `cells`, whose variance is `ratios` times the line's."""
    planes, rows, width = grid.shape
    for row in range(planes * rows):
        for x in range(0, width, LANES):
            count = total = removed = zeros(filtered)
            for part in range(2 * grid.depth):
                at = _pixel_row(grid, row, part) + 2 * x
                left, right = load(filtered, at), load(filtered, at + LANES)
                count += pair_sums(_if_present(left, 1), _if_present(right, 1))
                total += pair_sums(_if_present(left, left), _if_present(right, right))
                left, right = load(noisy, at) - left, load(noisy, at + LANES) - right
                removed += pair_sums(maximum(absolute(left), 0), maximum(absolute(right), 0))
            at, each = row * width + x, 1 / maximum(count, 1)
            level, ratio = total * each, load(ratios, at)
            variance = ratio * _variance(line, level)
            sd, photon = sqrt(variance), ratio * line.slope
            scale = minimum(removed * each * (1 / LEAST_REMOVED), sd)
            store(cells.level, at, level)
            store(cells.sd, at, sd * minimum(count, 1))
            store(cells.skew, at, photon / sqrt(variance + photon * photon))
            store(cells.scale, at, scale)
            store(cells.leeway, at, ratio * scale * scale / variance)


@inline
def _leeway(pixels: Vector, line: VarianceLine, cells: Cells, cell: int) -> Vector:
    return _if_present(pixels, doubled(load(cells.leeway, cell)) * _variance(line, pixels))


@inline
def _limit(correction: Array, at: int, leeway: Vector) -> Vector:
    most = LARGEST_CORRECTION * sqrt(leeway)
    limited = minimum(maximum(load(correction, at), -1 * most), most)
    store(correction, at, limited)
    return limited


@kernel
def level_out(
    filtered: Array,
    correction: Array,
    grid: Grid,
    line: VarianceLine,
    cells: Cells,
    taps: tuple[Array, Array],
    factor: np.float32,
) -> None:
    """Limit a correction, take back what it adds to each area, and scale it. It uses up `cells`."""
    (planes, rows, width), (sums, leeways, gained, weights, _) = grid.shape, cells
    for row in range(planes * rows):
        for x in range(0, width, LANES):
            total = leeway = zeros(filtered)
            cell = row * width + x
            for part in range(2 * grid.depth):
                at = _pixel_row(grid, row, part) + 2 * x
                left = _leeway(load(filtered, at), line, cells, cell)
                right = _leeway(load(filtered, at + LANES), line, cells, cell + LANES // 2)
                leeway += pair_sums(left, right)
                left, right = _limit(correction, at, left), _limit(correction, at + LANES, right)
                total += pair_sums(left, right)
            store(sums, cell, total)
            store(leeways, cell, leeway)
    blur(sums, gained, grid.shape, grid.columns, *taps)
    blur(leeways, weights, grid.shape, grid.columns, *taps)
    for at in range(0, sums.size, LANES):
        store(gained, at, load(gained, at) / maximum(load(weights, at), LEAST_WEIGHT))
    blur(gained, sums, grid.shape, grid.columns, *taps)
    for row in range(planes * rows):
        for part in range(2 * grid.depth):
            at = _pixel_row(grid, row, part)
            for x in range(0, 2 * grid.columns, LANES):
                cell = row * width + x // 2
                leeway = _leeway(load(filtered, at + x), line, cells, cell)
                levelled = load(correction, at + x) - doubled(load(sums, cell)) * leeway
                store(correction, at + x, factor * levelled)
