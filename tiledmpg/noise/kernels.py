"""Vector kernels that measure the noise in a tile. Rows are padded to whole vectors."""

from typing import Any, NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.compiled import registers
from tiledmpg.compiled.arena import scratch
from tiledmpg.compiled.jit import inline, kernel
from tiledmpg.compiled.simd import (
    LANES,
    Vector,
    if_nonnegative,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    zeros,
)

WHITE_POWER = 36  # the sum of the detail's squared taps

_SPOT_OVER_LIFT, _TEXTURE_OVER_SCATTER = 1.5, 4


@inline
def _across(image: Array, at: int, step: int) -> tuple[Vector, Vector]:
    """A second difference along x, and the level under it, weighted by its squared taps."""
    sides = registers.load(image, at - step) + registers.load(image, at + step)
    middle = registers.load(image, at)
    return sides - 2 * middle, sides + 4 * middle


@inline
def _add_rows(
    image: Array, start: int, rows: int, steps: tuple[int, int], ahead: int, lines: Array
) -> None:
    """Entry x of the three `lines` belongs to column x + step, so nothing before a row is read.

    The rows of the next call lie `ahead`.
    """
    (down, across), width = steps, lines.size // 3
    for x in range(0, width, registers.LANES):
        count, levels = registers.load(lines, x), registers.load(lines, width + x)
        squares = registers.load(lines, 2 * width + x)
        for first in range(min(down, rows)):
            at = start + first * width + across + x
            above, here = _across(image, at - down * width, across), _across(image, at, across)
            end = at + (rows - first) * width
            while at < end:
                at += down * width
                below = _across(image, at, across)
                detail = above[0] + below[0] - 2 * here[0]
                square = detail * detail
                count += if_nonnegative(square, 1, 0)
                levels += if_nonnegative(square, above[1] + below[1] + 4 * here[1], 0)
                squares += maximum(square, 0)
                above, here = here, below
                registers.prefetch(image, at + ahead)
        store(lines, x, count)
        store(lines, width + x, levels)
        store(lines, 2 * width + x, squares)


@kernel
def sum_cells(
    image: Array,
    start: int,
    shape: tuple[int, ...],
    columns: int,
    steps: tuple[int, int],
    cell: tuple[int, ...],
    before: tuple[int, ...],
    sums: Array,
) -> None:
    """Add up the count, the level and the squared detail of each cell, leaving out NaN.

    The tile is at `image[start:]`, with room to read a vector past its end.
    """
    planes, rows, width = shape
    lines, ahead = scratch(3 * width, image), (rows if cell[0] > 1 else cell[1]) * width
    for k in range(sums.shape[1]):
        for j in range(sums.shape[2]):
            lines[:] = 0
            front, top = k * cell[0] - before[0], j * cell[1] - before[1]
            top, bottom = max(top, steps[0]), min(top + cell[1], rows - steps[0])
            for z in range(max(front, 0), min(front + cell[0], planes)):
                _add_rows(
                    image, start + (z * rows + top) * width, bottom - top, steps, ahead, lines
                )
            for i in range(sums.shape[3]):
                left = i * cell[2] - before[2] - steps[1]
                count = level = square = np.float32(0)
                for x in range(max(left, 0), min(left + cell[2], columns - 2 * steps[1])):
                    count += lines[np.uint64(x)]
                    level += lines[np.uint64(width + x)]
                    square += lines[np.uint64(2 * width + x)]
                sums[0, k, j, i], sums[1, k, j, i], sums[2, k, j, i] = count, level, square


class VarianceLine(NamedTuple):
    """Noise variance as max(slope x level + intercept, floor)."""

    slope: Any
    intercept: Any
    floor: Any

    def at(self, level: Array) -> Array:
        """Outside a kernel. A missing level gets the floor."""
        return np.asarray(np.fmax(self.slope * level + self.intercept, self.floor))


@inline
def _median_of_four(image: Array, at: int, step_y: int, step_x: int) -> Vector:
    left, right = load(image, at - step_x), load(image, at + step_x)
    above, below = load(image, at - step_y), load(image, at + step_y)
    lower = maximum(minimum(left, right), minimum(above, below))
    return 0.5 * (lower + minimum(maximum(left, right), maximum(above, below)))


@kernel
def deviations(
    image: Array, shape: tuple[int, int, int], line: VarianceLine, apart: Array, due: Array
) -> None:
    """How far each pixel lies `apart` from its neighbours, and the variance that is `due` to that.

    `image` has a margin of two pixels. A real spot lifts its neighbours above the ring beyond
    them, and may itself stand higher still. In texture, the neighbours differ among themselves.
    """
    planes, rows, width = shape
    for row in range(planes * (rows - 4)):
        start = (row + 4 * (row // (rows - 4)) + 2) * width + 2
        for x in range(0, width, LANES):
            at = start + x
            own = load(image, at)
            total = squares = zeros(image)
            lowest = highest = load(image, at - 1) - own
            for offset in (-1, 1, -width - 1, -width, 1 - width, width - 1, width, width + 1):
                value = load(image, at + offset) - own
                total, squares = total + value, squares + value * value
                lowest, highest = minimum(lowest, value), maximum(highest, value)
            deviation = (lowest + highest - total) / 6
            scatter = (squares - lowest * lowest - highest * highest) / 6 - deviation * deviation
            near = own - deviation
            variance = maximum(line.slope * near + line.intercept, line.floor)
            lift = near - _median_of_four(image, at, 2 * width, 2)
            spot = _SPOT_OVER_LIFT**2 * maximum(lift * lift - variance, 0)
            texture = _TEXTURE_OVER_SCATTER * maximum(scatter - 2 * variance, 0)
            store(apart, row * width + x, deviation)
            store(due, row * width + x, variance + spot + texture)


@kernel
def keep_stray_parts(
    apart: Array, due: Array, excess: Array, planes: int, depth: int, doubt: np.float32
) -> None:
    """Scale each deviation to the part of it that the pixel's excess variance explains.

    That is the known `excess`, or what shows in `depth` planes on either side. There, a mean
    square of 1 + `doubt` / count^(5/8) times what is due makes a noisy pixel as likely as not.
    """
    plane, squares = apart.size // planes, scratch(planes * LANES, apart)
    for at in range(0, plane, LANES):
        for z in range(planes):
            deviation = load(apart, z * plane + at)
            store(squares, z * LANES, deviation * deviation / load(due, z * plane + at))
        for z in range(planes):
            total = count = zeros(apart)
            for other in range(max(z - depth, 0), min(z + depth + 1, planes)):
                square = load(squares, other * LANES)
                total += maximum(square, 0)
                count += if_nonnegative(square, 1, 0)
            seen, i = total / count, z * plane + at
            odds = minimum(seen / (1 + doubt / sqrt(count) / sqrt(sqrt(sqrt(count)))), 30)
            for _ in range(3):
                odds *= odds
            ratio = maximum(seen * odds / (1 + odds), load(excess, i) / load(due, i))
            part = load(apart, i) * (1 - 1 / (1 + ratio))
            store(apart, i, if_nonnegative(part * part, part, 0))
