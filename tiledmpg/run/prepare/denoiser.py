"""The tile function of one image."""

import functools
import math
import statistics
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tiledmpg.core.boxes import corner_of, pieces, whole
from tiledmpg.core.compiled.arena import Arena, borrowed
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.engine.operations import Sums
from tiledmpg.engine.tiling.tiles import TileGrid
from tiledmpg.io.image.axes import Axes
from tiledmpg.method.chain import denoise_tile, tile_cost
from tiledmpg.method.check import Sampling, measure
from tiledmpg.method.noise.maps import Maps
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.steps.base import Cost, Tile
from tiledmpg.run.options.groups import Options
from tiledmpg.run.prepare.setups import GridRules, Setup


class Denoiser:
    """The engine's `TileWork` for a setup, and so many `images`. Every block is of one channel."""

    def __init__(self, setup: Setup, options: Options, images: int = 1) -> None:
        self.setup, self.options, self._images = setup, options, images
        self.axes, self.recipes = Axes(setup.axes, setup.shape), setup.channels
        self._idle: list[Arena] = []

    def __call__(self, block: Array, origin: Shape, keep: Box) -> Array:
        axes, clip = self.axes, self.axes.clip_of(block)
        kept = (axes.along("t", keep, slice(0, 1)), *axes.to_volume(keep, slice(0, 1)))
        return axes.block_of(self._denoised(clip, origin, kept, images=1))

    def each(self, blocks: Sequence[Array], origin: Shape) -> list[Array]:
        """Whole small blocks at the same place in several images, as the frames of one movie."""
        if self._recipe(origin).frames:
            return [self(block, origin, whole(block.shape)) for block in blocks]
        clip = np.concatenate(list(map(self.axes.clip_of, blocks)))
        result = self._denoised(clip, origin, whole(clip.shape), len(blocks))
        return list(map(self.axes.block_of, np.split(result, len(blocks))))

    def _recipe(self, origin: Shape) -> Recipe:
        return self.recipes[self.axes.along("c", origin, 0)]

    def _denoised(self, clip: Array, origin: Shape, keep: Box, images: int) -> Array:
        first, start = self.axes.along("t", origin, 0), self.axes.to_volume(origin, 0)
        times = [*range(first, first + len(clip) // images)] * images
        with borrowed(self._idle) as arena:
            tile = Tile(clip, keep, times, start, arena, self._maps(start, clip.shape[1:]))
            return denoise_tile(tile, self._recipe(origin))

    def keeps(self, value: Any) -> bool:
        is_whole = value == np.rint(value)
        return all(
            recipe.keeps(value) and (is_whole or not value < recipe.dither_below)
            for recipe in self.recipes
        )

    def release(self) -> None:
        self._idle.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return Denoiser, (self.setup, self.options, self._images)

    def measure(self, before: Array, after: Array, corner: Shape, image: int = 0) -> Sums:
        """The sums of `Check` for each channel in a box of one of the images."""
        axes, sums = self.axes, {}
        start = axes.to_volume(corner, 0)
        pixels = self._images * math.prod(axes.shape) // axes.size("c")
        sampling = Sampling(pixels, axes.volume_shape, image)
        one_channel = axes.from_volume(axes.volume_shape, axes.size("t"), 1)
        for box in pieces(whole(before.shape), one_channel):
            channel = axes.along("c", corner, 0) + axes.along("c", corner_of(box), 0)
            given, result = (axes.clip_of(each[box]) for each in (before, after))
            maps, at = self._maps(start, given.shape[1:]), (axes.along("t", corner, 0), *start)
            found = measure(given, result, self.recipes[channel], at, sampling, maps)
            sums[self.setup.first_channel + channel] = found
        return sums

    def working_bytes(self, grid: TileGrid, itemsize: int) -> int:
        return int(max(cost.bytes for cost in self._costs(grid, itemsize)))

    def shared_bytes(self) -> int:
        return self.options.maps.nbytes if self.options.maps else 0

    def seconds_per_tile(self, grid: TileGrid) -> float:
        return statistics.fmean(cost.seconds for cost in self._costs(grid))

    @functools.cached_property
    def largest_grid(self) -> TileGrid:
        """What a job's plan starts from. Tiles that the user chose are kept."""
        grid, axes = self.setup.grid, self.axes
        if self.options.tile is not None or self.options.halo is not None:
            return grid
        shard = axes.to_volume([self.setup.shard[letter] for letter in axes.letters], 1)
        return GridRules(axes, self.recipes).as_large_as(grid, shard)

    def smaller_grid(self, grid: TileGrid) -> TileGrid | None:
        return GridRules(self.axes, self.recipes).smaller(grid)

    def _costs(self, grid: TileGrid, itemsize: int = 2) -> Iterator[Cost]:
        axes = self.axes
        tile, blend = axes.to_volume(grid.tile, 1), axes.to_volume(grid.blend, 0)
        block = (axes.along("t", grid.padded_tile, 1), *axes.to_volume(grid.padded_tile, 1))
        kept = np.minimum(np.add(tile, np.multiply(2, blend)), block[1:]).tolist()
        times = axes.along("t", grid.tile, 1)
        for recipe in self.recipes:
            yield tile_cost(recipe, block, (times, *kept), recipe.aligned(tile, blend), itemsize)

    def _maps(self, start: Shape, shape: Shape) -> Maps | None:
        return self.options.maps.under(self.axes, start, shape) if self.options.maps else None
