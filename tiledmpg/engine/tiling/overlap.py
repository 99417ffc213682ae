"""Run a tile function over a grid with `dask.array.map_overlap`."""

import gc
import uuid
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import dask.array as da
import dask.local
import dask.threaded
import numpy as np

from tiledmpg.core.boxes import (
    box_at,
    corner_of,
    grown,
    pieces,
    relative_to,
    scaled,
    shape_of,
    whole,
)
from tiledmpg.core.values import Array, Box, DType, Shape, float_type
from tiledmpg.engine.tiling.tiles import TileFunction, TileGrid, cast


def map_tiles(image: Any, grid: TileGrid, function: TileFunction, dtype: DType) -> da.Array:
    """The lazy result for a whole image, with one chunk for each tile."""
    image = image if isinstance(image, da.Array) else da.from_array(image, grid.tile, name=False)
    tiles = grid.tiles_for(whole(grid.shape))
    every = _Tiles(grid, function, dtype, tiles, (0,) * image.ndim)
    return every.map(image.rechunk(_chunks(whole(grid.shape), grid.tile)))


def map_box(
    pixels: Array, box: Box, grid: TileGrid, function: TileFunction, dtype: DType, threads: int
) -> Array:
    """The result in a box, from the pixels of `grid.input_for(box)`."""
    result, target = _run_graph(pixels, box, grid, function, dtype, threads)
    # Dask leaves cycles of caught errors, which would keep all pixels that our callers hold.
    # They are young, unless a collection fell into their making.
    gc.collect(1)
    if target() is not None:
        gc.collect()
    return result


def _run_graph(
    pixels: Array, box: Box, grid: TileGrid, function: TileFunction, dtype: DType, threads: int
) -> tuple[Array, Callable[[], object]]:
    """The result, and a weak reference that lives as long as this call's frame does."""
    given, tiles = grid.input_for(box), grid.tiles_for(box)
    covered = scaled(tiles, grid.tile, grid.shape)
    # The halo around the tiles forms blocks of its own, which lend pixels but are not computed.
    chunks = _chunks(given, grid.tile)
    name = f"pixels-{uuid.uuid4().hex}"
    views = (pixels[relative_to(part, corner_of(given))] for part in pieces(given, grid.tile))
    graph = {
        (name, *index): view
        for index, view in zip(np.ndindex(*map(len, chunks)), views, strict=True)
    }
    margins = tuple(int(a.start < b.start) for a, b in zip(given, covered, strict=True))
    blocks = da.Array(graph, name, chunks, pixels.dtype)
    lazy = _Tiles(grid, function, dtype, tiles, margins).map(blocks)
    target: Any = _Target(np.empty(shape_of(covered), dtype))
    # Schedulers are given as functions. A name would make Dask import all of `distributed`.
    # Without `callbacks`, it would swap the process's own out and in, which threads race for.
    options: dict[str, Any] = {"lock": False, "callbacks": ()}
    if threads == 1:
        da.store(lazy, target, scheduler=dask.local.get_sync, **options)
    else:
        with ThreadPoolExecutor(threads) as pool:
            da.store(lazy, target, scheduler=dask.threaded.get, pool=pool, **options)
    return target.array[relative_to(box, corner_of(covered))], weakref.ref(target)


@dataclass
class _Target:
    """Hides an array from Dask, which would hash it."""

    array: Array

    def __setitem__(self, box: Box, values: Array) -> None:
        if values.shape == self.array.shape:  # a lone tile needs no copy
            self.array = values
        else:
            self.array[box] = values

    def __dask_tokenize__(self) -> int:
        return id(self)


def _chunks(box: Box, tile: Shape) -> tuple[Shape, ...]:
    return tuple(
        tuple(shape_of(piece)[0] for piece in pieces((part,), (size,)))
        for part, size in zip(box, tile, strict=True)
    )


@dataclass(frozen=True, eq=False)
class _Tiles:
    """Some tiles of a grid, in an array that has `margins` more blocks before them."""

    grid: TileGrid
    function: TileFunction
    dtype: DType
    tiles: Box
    margins: Shape

    def map(self, array: da.Array) -> da.Array:
        grid = self.grid
        depth = tuple(halo * (n > 1) for halo, n in zip(grid.halo, array.numblocks, strict=True))
        # map_overlap needs every block as deep as the halo. Filler keeps the grid regular.
        for axis, least in enumerate(depth):
            if (short := least - array.chunks[axis][-1]) > 0:
                array = _with_filler(array, axis, short)
        with_fade = tuple(
            tuple(size + 2 * width for size in sizes)
            for sizes, width in zip(array.chunks, grid.blend, strict=True)
        )
        cores = _chunks(scaled(self.tiles, grid.tile, grid.shape), grid.tile)
        wanted = tuple(
            slice(m, m + len(sizes)) for m, sizes in zip(self.margins, cores, strict=True)
        )
        declared = tuple(
            (*sizes[: part.start], *(size + 2 * width for size in core), *sizes[part.stop :])
            for sizes, part, core, width in zip(with_fade, wanted, cores, grid.blend, strict=True)
        )
        blends = any(grid.blend)
        dtype = float_type(array) if blends else self.dtype
        results: da.Array = _overlap(self._run_tile, array, depth, declared, dtype).blocks[wanted]
        if not blends:
            return results
        fade = tuple(2 * b * (n > 1) for b, n in zip(grid.blend, results.numblocks, strict=True))
        return _overlap(self._blend_tile, results, fade, cores, self.dtype)

    def _run_tile(self, block: Array, block_id: Shape) -> Array:
        grid = self.grid
        index = np.subtract(block_id, self.margins) + corner_of(self.tiles)
        core = scaled(box_at(index.tolist()), grid.tile, grid.shape)
        seen, kept = grown(core, grid.halo, grid.shape), grown(core, grid.blend, grid.shape)
        origin = corner_of(seen)
        result = self.function(block[whole(shape_of(seen))], origin, relative_to(kept, origin))
        if not any(grid.blend):
            return cast(result, self.dtype)
        outside = [
            (width - (c.start - k.start), width - (k.stop - c.stop))
            for width, c, k in zip(grid.blend, core, kept, strict=True)
        ]
        return np.pad(result, outside)

    def _blend_tile(self, block: Array, block_id: Shape) -> Array:
        first = tuple(i == 0 for i in block_id)
        last = tuple(i == n - 1 for i, n in zip(block_id, shape_of(self.tiles), strict=True))
        return cast(cross_fade(block, self.grid.blend, first, last), self.dtype)


def _with_filler(array: da.Array, axis: int, count: int) -> da.Array:
    def lengthen(block: Array, block_id: Shape) -> Array:
        margins = [(0, count * (other == axis)) for other in range(block.ndim)]
        return np.pad(block, margins) if block_id[axis] == last else block

    last = array.numblocks[axis] - 1
    chunks = list(array.chunks)
    chunks[axis] = (*chunks[axis][:-1], chunks[axis][-1] + count)
    meta = _meta(array.ndim, array.dtype)
    lengthened: da.Array = array.map_blocks(lengthen, chunks=tuple(chunks), meta=meta)
    return lengthened


def _overlap(
    function: Callable[..., Array],
    array: da.Array,
    depth: Shape,
    chunks: tuple[Shape, ...],
    dtype: DType,
) -> da.Array:
    """`map_overlap` for a function that trims its own result, and so can skip work in the halo."""
    name = f"tile-{uuid.uuid4().hex}"
    options = {"chunks": chunks, "meta": _meta(array.ndim, dtype), "name": name}
    result: da.Array = da.map_overlap(
        function, array, depth=depth, boundary="none", trim=False, allow_rechunk=False, **options
    )
    return result


def _meta(ndim: int, dtype: DType) -> Array:
    return np.empty((0,) * ndim, dtype)


def cross_fade(
    block: Array, blend: Shape, first: tuple[bool, ...], last: tuple[bool, ...]
) -> Array:
    """Reduce an overlapped block to its tile.

    Along each axis the block is: the neighbour's last 2 b results, the tile with b more on each
    side, and the next neighbour's first 2 b. `first` and `last` say where there is no neighbour.
    """
    for axis, width in enumerate(blend):
        if not width:
            continue
        along = np.moveaxis(block, axis, -1)
        span = 2 * width
        own = along[..., 0 if first[axis] else span : None if last[axis] else -span].copy()
        rising = (np.arange(span, dtype=block.dtype) + 0.5) / span
        if not first[axis]:
            own[..., :span] = _mix(along[..., :span], own[..., :span], rising)
        if not last[axis]:
            own[..., -span:] = _mix(along[..., -2 * span : -span], along[..., -span:], rising)
        block = np.moveaxis(own[..., width:-width], -1, axis)
    return block


def _mix(earlier: Array, later: Array, rising: Array) -> Array:
    """The weights sum to one exactly, so values on which the tiles agree stay as they are."""
    with np.errstate(invalid="ignore"):
        return np.where(earlier == later, later, earlier + rising * (later - earlier))
