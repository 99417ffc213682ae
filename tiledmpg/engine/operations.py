"""What a window does to its pixels: run tiles, copy, or shrink."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from tiledmpg.core.boxes import corner_of, pieces, relative_to, scaled, shape_of, whole
from tiledmpg.core.values import Array, Box, DType, Shape, constant_of, float_type, is_repeated
from tiledmpg.engine.pools.pool import Progress
from tiledmpg.engine.tiling.tiles import TileFunction, TileGrid, cast
from tiledmpg.io.writers.layout import shrink

Sums = dict[int, list[float]]  # by channel; they add up over shards

_COPY_SECONDS = 2e-9
_GRAPH_SECONDS_PER_TILE = 5e-3


class TileWork(Protocol):
    """A tile function that can also say what it costs and what it did."""

    def __call__(self, block: Array, origin: Shape, keep: Box) -> Array:
        """See `TileFunction`."""

    def each(self, blocks: Sequence[Array], origin: Shape) -> list[Array]:
        """All of each block, as a call would give it, but with less overhead."""

    def keeps(self, value: Any) -> bool:
        """Whether pixels that all have this value, as far as it looks, are sure to stay so."""

    def working_bytes(self, grid: TileGrid, itemsize: int) -> int:
        """The most memory that one call takes."""

    def shared_bytes(self) -> int:
        """The memory that all calls in a process share."""

    def release(self) -> None:
        """Give back any memory that is kept between calls."""

    def seconds_per_tile(self, grid: TileGrid) -> float:
        """Roughly what one call costs on one core."""

    def smaller_grid(self, grid: TileGrid) -> TileGrid | None:
        """A grid of smaller tiles with the very same result, if there is one."""

    def measure(self, before: Array, after: Array, corner: Shape, image: int) -> Sums:
        """Sums over a finished box of an image, by its number, for the job's report."""


@dataclass(frozen=True)
class Operation:
    """Copies the pixels. The other operations override what they must."""

    def input_for(self, box: Box) -> Box:
        return box

    def computed_for(self, box: Box) -> Box:
        """The result pixels that are made in order to get a box."""
        return box

    def compute(self, pixels: Array, box: Box, threads: int, progress: Progress) -> Array:
        """The result in a box, from the pixels of `input_for(box)`."""
        return pixels

    def measure(self, pixels: Array, result: Array, box: Box, shard: Box) -> Sums:
        """Sums over one shard of a computed box."""
        return {}

    def release(self) -> None:
        """Give back any memory that is kept from one `compute` to the next."""

    def tasks_in(self, box: Box, threads: int) -> int:
        """How many parts the work on a box has, of which each keeps one thread busy."""
        return threads  # it is mostly reading, which any number can share

    def working_bytes(self, box: Box, itemsize: int, threads: int) -> int:
        """The memory that `compute` takes besides its input and result."""
        return 0

    def shared_bytes(self) -> int:
        """The memory that all windows in a process share."""
        return 0

    def seconds_per_pixel(self) -> float:
        """Roughly what a computed pixel costs on one core."""
        return _COPY_SECONDS

    def smaller(self) -> "Operation | None":
        """An operation with the same result that needs less memory."""
        return None


@dataclass(frozen=True)
class Shrink(Operation):
    """One pyramid level from the level before it, which has the shape `finer`."""

    finer: Shape
    factors: Shape
    averaged: bool

    def input_for(self, box: Box) -> Box:
        return scaled(box, self.factors, self.finer)

    def compute(self, pixels: Array, box: Box, threads: int, progress: Progress) -> Array:
        if is_repeated(pixels):
            one = shrink(pixels[whole((1,) * len(box))], self.factors, averaged=self.averaged)
            return np.broadcast_to(one, shape_of(box))
        result = np.empty(shape_of(box), pixels.dtype)
        rows = tuple(64 if axis == len(box) - 2 else size for axis, size in enumerate(result.shape))
        for part in pieces(whole(result.shape), rows):
            source = scaled(part, self.factors, pixels.shape)
            result[part] = shrink(pixels[source], self.factors, averaged=self.averaged)
        return result

    def working_bytes(self, box: Box, itemsize: int, threads: int) -> int:
        shape = shape_of(self.input_for(box))
        return 4 * max(itemsize, 2) * math.prod(shape) // shape[-2] * min(shape[-2], 128)


@dataclass(frozen=True)
class RunTiles(Operation):
    """A tile function over a grid, for one `image` of those that share it."""

    grid: TileGrid
    work: TileWork
    dtype: DType
    image: int = field(default=0, compare=False)

    def input_for(self, box: Box) -> Box:
        return self.grid.input_for(box)

    def computed_for(self, box: Box) -> Box:
        return scaled(self.grid.tiles_for(box), self.grid.tile, self.grid.shape)

    def compute(self, pixels: Array, box: Box, threads: int, progress: Progress) -> Array:
        def watched(block: Array, origin: Shape, keep: Box) -> Array:
            result = self.work(block, origin, keep)
            progress(result.size)
            return result

        if (value := constant_of(pixels)) is not None and self.work.keeps(value):
            exact = np.array([value], float_type(pixels))
            return np.broadcast_to(cast(exact, self.dtype), shape_of(box))
        return compute_box(pixels, box, self.grid, watched, self.dtype, threads)

    def compute_each(self, blocks: Sequence[Array], box: Box) -> list[Array]:
        """`compute` for several images, in a box that is a lone tile."""
        return [cast(result, self.dtype) for result in self.work.each(blocks, corner_of(box))]

    def release(self) -> None:
        self.work.release()

    def measure(self, pixels: Array, result: Array, box: Box, shard: Box) -> Sums:
        before = pixels[relative_to(shard, corner_of(self.input_for(box)))]
        after = result[relative_to(shard, corner_of(box))]
        return self.work.measure(before, after, corner_of(shard), self.image)

    def tasks_in(self, box: Box, threads: int) -> int:
        return math.prod(shape_of(self.grid.tiles_for(box)))

    def working_bytes(self, box: Box, itemsize: int, threads: int) -> int:
        block, tiles = self.grid.padded_tile, self.tasks_in(box, threads)
        each = self.work.working_bytes(self.grid, itemsize) + 2 * math.prod(block) * itemsize
        # Blending holds each tile's floats until its neighbours are done.
        waiting = any(self.grid.blend) * tiles * math.prod(block) * max(itemsize, 4) * 2
        return min(threads, tiles) * each + waiting

    def shared_bytes(self) -> int:
        return self.work.shared_bytes()

    def seconds_per_pixel(self) -> float:
        core = math.prod(map(min, self.grid.tile, self.grid.shape))
        tile = self.work.seconds_per_tile(self.grid)
        overlaps = sum(map(bool, self.grid.halo))
        return (tile + _GRAPH_SECONDS_PER_TILE * (1.5**overlaps - 1)) / core

    def smaller(self) -> Operation | None:
        grid = self.work.smaller_grid(self.grid)
        return None if grid is None else replace(self, grid=grid)


def compute_box(
    pixels: Array, box: Box, grid: TileGrid, function: TileFunction, dtype: DType, threads: int
) -> Array:
    """The result in a box, from the pixels of `grid.input_for(box)`."""
    if not grid.is_lone_tile(box):
        from tiledmpg.engine.tiling.overlap import map_box  # Dask's arrays take half a second

        return map_box(pixels, box, grid, function, dtype, threads)
    # Nothing overlaps, and a graph would cost more than a small field does.
    return cast(function(pixels, corner_of(box), whole(pixels.shape)), dtype)
