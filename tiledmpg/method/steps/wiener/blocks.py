"""Take half blocks from an image into the lanes of a vector, and add them back.

Each lane walks along another chain of blocks. A chain runs along z where blocks overlap in z, and
otherwise along y. Each block shares a half with the next, and that half is transformed only once
along the other axes.
"""

from typing import NamedTuple

from tiledmpg.core.compiled.jit import inline, subroutine
from tiledmpg.core.compiled.registers import LANES, load, prefetch, transpose, zeros
from tiledmpg.core.compiled.simd import if_nonnegative, maximum, store
from tiledmpg.core.values import Array
from tiledmpg.method.steps.wiener.lapped import (
    X,
    Y,
    Z,
    analyse_x,
    analyse_y,
    synthesise_x,
    synthesise_y,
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


class Parts(NamedTuple):
    """Where the parts of the working memory start. The noisy block is first.

    `carried` is what the last block left for the half that it shares with this one.
    """

    pilot: int
    carried: int
    lines: int


class NextBlocks(NamedTuple):
    """The half block that each lane will gather next."""

    noisy: Array
    pilot: Array
    corners: Array
    shift: int


def work_size(b: Blocks) -> int:
    """The floats of working memory."""
    return 4 * max(b.planes, 2) * Z


@inline
def parts_of(b: Blocks) -> Parts:
    """How those floats are shared out."""
    block = max(b.planes, 2) * Z
    return Parts(block, 2 * block, 3 * block)


@inline
def half_of(b: Blocks) -> tuple[int, int, int]:
    """The planes and rows of half a block, and where the second half starts."""
    if b.is_deep:
        return b.planes // 2, b.side, b.planes // 2 * Z
    return b.planes, b.side // 2, b.side // 2 * Y


@inline
def hop_of(b: Blocks) -> int:
    return b.planes // 2 * b.image_plane if b.is_deep else b.side // 2 * b.image_row


@inline
def _multiply(work: Array, at: int, b: Blocks, matrix: Array, m: int) -> None:
    """Multiply one line along z by a small square matrix, in place."""
    spare = parts_of(b).lines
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
def gather(image: Array, corners: Array, shift: int, b: Blocks, work: Array, at: int) -> None:
    """Half a block for each lane."""
    planes, rows, _ = half_of(b)
    for z in range(planes):
        for y in range(rows):
            start = shift + z * b.image_plane + y * b.image_row
            for x in range(0, b.side, LANES):
                transpose(image, corners, start + x, work, at + z * Z + y * Y + x * X, X)


@inline
def prefetch_row(upcoming: NextBlocks, b: Blocks, row: int) -> None:
    """Have one of its rows fetched. That is free only a few lines at a time, amid arithmetic."""
    z, y = divmod(row, half_of(b)[1])
    start = upcoming.shift + z * b.image_plane + y * b.image_row
    for lane in range(0, LANES + 1, 2):
        corner = (
            upcoming.corners[lane] if lane < LANES else upcoming.corners[LANES - 1] + b.side - 1
        )
        prefetch(upcoming.noisy, start + corner)
        prefetch(upcoming.pilot, start + corner)


@inline
def scatter(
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
    planes, rows, _ = half_of(b)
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
                    prefetch(image, i + hop_of(b))
                    i += b.image_row


@inline
def fill_gaps(work: Array, b: Blocks) -> None:
    """Give pixels whose pilot is NaN the mean of the rest of their block."""
    pilot = parts_of(b).pilot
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
def forward(work: Array, at: int, b: Blocks, dct: Array) -> None:
    """Transform half a block along the axes that are not the chain's."""
    planes, rows, _ = half_of(b)
    for start in range(at, at + planes * Z, Z):
        analyse_x(work, b.side, start, start + b.side // 2 * X, start, rows, Y)
        if b.is_deep:
            analyse_y(work, b.side, start, start + b.side // 2 * Y, start, b.side, X)
    if not b.is_deep and planes > 1:
        _across_planes(work, at, b, dct, 0)


@inline
def backward(work: Array, at: int, b: Blocks, dct: Array) -> None:
    """The way back from `forward`."""
    planes, rows, _ = half_of(b)
    if not b.is_deep and planes > 1:
        _across_planes(work, at, b, dct, planes**2)
    for start in range(at, at + planes * Z, Z):
        if b.is_deep:
            synthesise_y(work, b.side, start, start + b.side // 2 * Y, start, b.side, X)
        synthesise_x(work, b.side, start, start + b.side // 2 * X, start, rows, Y)
