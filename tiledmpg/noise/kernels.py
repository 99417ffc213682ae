"""Vector kernels that measure the noise in a tile. Rows are padded to whole vectors."""

from typing import Any, NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.compiled.jit import inline, kernel
from tiledmpg.compiled.simd import LANES, Vector, if_nonnegative, load, maximum, minimum, sqrt, store, zeros


@inline
def _curvature(image: Array, at: int, step: int) -> Vector:
    return load(image, at - step) + load(image, at + step) - 2 * load(image, at)


@kernel
def sum_cells(
    fields: Array,
    start: int,
    shape: tuple[int, int, int],
    columns: int,
    steps: tuple[int, int],
    cell: tuple[int, int, int],
    before: tuple[int, int, int],
    sums: Array,
) -> None:
    """Add up the count, the values and the squared detail of each cell, leaving out NaN.

    The tile is at `fields[start:]`, with room to read a little before and after it.
    """
    planes, rows, width = shape
    down, across = steps[0] * width, steps[1]
    lines = np.empty(3 * width, fields.dtype)
    for k in range(sums.shape[1]):
        for j in range(sums.shape[2]):
            lines[:] = 0
            front, top = k * cell[0] - before[0], j * cell[1] - before[1]
            for z in range(max(front, 0), min(front + cell[0], planes)):
                for y in range(max(top, steps[0]), min(top + cell[1], rows - steps[0])):
                    for x in range(0, width, LANES):
                        at = start + (z * rows + y) * width + x
                        sides = _curvature(fields, at - down, across)
                        sides += _curvature(fields, at + down, across)
                        detail = sides - 2 * _curvature(fields, at, across)
                        square = detail * detail
                        for line, value in enumerate((square * 0 + 1, load(fields, at), square)):
                            total = load(lines, line * width + x)
                            store(lines, line * width + x, if_nonnegative(square, total + value, total))
            for line in range(3):
                for i in range(sums.shape[3]):
                    left = i * cell[2] - before[2]
                    whole = np.float32(0)
                    for x in range(max(left, across), min(left + cell[2], columns - across)):
                        whole += lines[line * width + x]
                    sums[line, k, j, i] = whole


class Taming(NamedTuple):
    """The variance line as max(slope x level + intercept, floor), and when to doubt a pixel."""

    slope: Any
    intercept: Any
    floor: Any
    doubt: Any


@inline
def _deviation(image: Array, at: int, width: int, t: Taming) -> tuple[Vector, Vector]:
    """How far pixels lie from their neighbours' mean, and the variance that this should have.

    A real spot lifts its neighbours above the ring beyond them, and may stand higher still.
    """
    total = lowest = highest = load(image, at - 1)
    for offset in (1, -width - 1, -width, 1 - width, width - 1, width, width + 1):
        value = load(image, at + offset)
        total, lowest, highest = total + value, minimum(lowest, value), maximum(highest, value)
    near, here = (total - lowest - highest) / 6, load(image, at)
    across = minimum(load(image, at - 2), load(image, at + 2)), maximum(load(image, at - 2), load(image, at + 2))
    down = minimum(load(image, at - 2 * width), load(image, at + 2 * width)), maximum(load(image, at - 2 * width), load(image, at + 2 * width))
    lift = near - 0.5 * (maximum(across[0], down[0]) + minimum(across[1], down[1]))
    # Halfway, since photons have a longer tail above their mean than below.
    variance = maximum(t.slope * (near + 0.3 * (here - near)) + t.intercept, t.floor)
    return here - near, 1.15 * variance + 2.25 * maximum(lift * lift - variance, 0)


@kernel
def stray_parts(
    image: Array, shape: tuple[int, int, int], t: Taming, depth: int, known: Array, parts: Array, surprises: Array
) -> None:
    """What each pixel has from being noisier than the rest. `image` has a margin of two pixels.

    Its excess variance is `known` for each (y, x), or shows in `depth` planes on either side.
    """
    planes, rows, width = shape
    lines = np.empty(3 * planes * width, image.dtype)
    deviations, variances, squares = lines[: planes * width], lines[planes * width :], lines[2 * planes * width :]
    for y in range(2, rows - 2):
        for z in range(planes):
            for x in range(0, width, LANES):
                deviation, variance = _deviation(image, (z * rows + y) * width + x + 2, width, t)
                store(deviations, z * width + x, deviation)
                store(variances, z * width + x, variance)
                store(squares, z * width + x, deviation * deviation / variance)
        for z in range(planes):
            for x in range(0, width, LANES):
                total = count = zeros(image)
                for other in range(max(z - depth, 0), min(z + depth + 1, planes)):
                    square = load(squares, other * width + x)
                    total += maximum(square, 0)
                    count += if_nonnegative(square, 1, 0)
                surprise = total / count
                odds = surprise / (1 + t.doubt / sqrt(count) / sqrt(sqrt(sqrt(count))))
                odds *= odds
                odds = minimum(odds * odds, 1e6)
                odds *= odds
                excess = surprise * odds / (1 + odds)
                variance = load(variances, z * width + x)
                excess = maximum(excess, load(known, (y - 2) * width + x) / variance)
                part = load(deviations, z * width + x) * (1 - 1 / (1 + excess))
                at = (z * (rows - 4) + y - 2) * width + x
                store(parts, at, if_nonnegative(part * part, part, 0))
                if surprises.size:
                    store(surprises, at, load(deviations, z * width + x) / sqrt(variance))
