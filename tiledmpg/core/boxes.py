"""Boxes of pixels, as tuples of slices, and regular grids of them."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from tiledmpg.core.values import Box, Shape, T

_PIXELS_IN_CACHE = 2**17


def whole(shape: Sequence[int]) -> Box:
    """The box of a whole array."""
    return tuple(slice(0, size) for size in shape)


def box_at(corner: Iterable[int], shape: Iterable[int] = ()) -> Box:
    """The box of a shape that starts at a corner; by default, of one pixel or cell."""
    sides = itertools.zip_longest(corner, shape, fillvalue=1)
    return tuple(slice(start, start + size) for start, size in sides)


def corner_of(box: Box) -> Shape:
    return tuple(part.start for part in box)


def shape_of(box: Box) -> Shape:
    return tuple(part.stop - part.start for part in box)


def summed(*shapes: Iterable[int]) -> Shape:
    """The sum of shapes, corners or margins, axis by axis."""
    return tuple(int(sum(along)) for along in zip(*shapes, strict=True))


def relative_to(box: Sequence[slice | range], corner: Sequence[int]) -> Box:
    """The same box, measured from `corner`."""
    return tuple(slice(p.start - at, p.stop - at) for p, at in zip(box, corner, strict=True))


def grown(box: Box, margin: Sequence[int], shape: Sequence[int]) -> Box:
    """A box with a margin, as far as the array goes."""
    return tuple(
        slice(max(part.start - extra, 0), min(part.stop + extra, size))
        for part, extra, size in zip(box, margin, shape, strict=True)
    )


def scaled(box: Box, factors: Sequence[int], shape: Sequence[int]) -> Box:
    """The pixels of a box of grid cells."""
    return tuple(
        slice(part.start * factor, min(part.stop * factor, size))
        for part, factor, size in zip(box, factors, shape, strict=True)
    )


def cells_under(box: Box, cell: Sequence[int]) -> Box:
    """The grid cells that a box of pixels touches."""
    return tuple(slice(p.start // n, -(-p.stop // n)) for p, n in zip(box, cell, strict=True))


def grid_shape(shape: Sequence[int], cell: Sequence[int]) -> Shape:
    """How many cells cover an array along each axis."""
    return tuple(-(-size // side) for size, side in zip(shape, cell, strict=True))


def pieces(box: Box, cell: Sequence[int]) -> Iterator[Box]:
    """Cut a box along a grid that is anchored at zero."""
    along = [
        [
            slice(max(start, part.start), min(start + size, part.stop))
            for start in range(part.start // size * size, part.stop, size)
        ]
        for part, size in zip(box, cell, strict=True)
    ]
    return itertools.product(*along)


def span_around(centre: int, side: int, span: range) -> slice:
    """So many pixels about a centre, moved or cut to lie within a span."""
    start = max(min(centre - side // 2, span.stop - side), span.start)
    return slice(start, min(start + side, span.stop))


def slabs(shape: Sequence[int], pixels: int = _PIXELS_IN_CACHE) -> Iterator[Box]:
    """Cut an array into runs of rows, so that several steps over each find it in the cache."""
    cell = []
    for size in reversed(shape):
        cell.append(max(min(size, pixels), 1))
        pixels //= max(size, 1)
    return pieces(whole(shape), cell[::-1])


def cells_from_the_middle(cells: Box) -> Iterator[Shape]:
    """The index of each cell in a box. The first is in its middle, and so is least often empty."""
    middles = [(part.start + part.stop) // 2 for part in cells]
    ranges = ([*range(m, p.stop), *range(p.start, m)] for p, m in zip(cells, middles, strict=True))
    return itertools.product(*ranges)


def map_in_threads(function: Callable[..., T], items: Iterable[object], threads: int) -> list[T]:
    """A function's result for each item, in order."""
    if threads == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))


def region_text(box: Box, letters: str) -> str:
    """A box as `--region` takes it."""
    return ",".join(f"{name}={p.start}:{p.stop}" for name, p in zip(letters, box, strict=True))
