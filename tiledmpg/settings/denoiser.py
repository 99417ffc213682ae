"""The tile function of one image."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape, corner_of, pieces, relative_to, whole
from tiledmpg.compiled.arena import Arena
from tiledmpg.engine.operations import Sums
from tiledmpg.image.axes import Axes
from tiledmpg.movie import cost
from tiledmpg.movie.clip import restore_clip
from tiledmpg.noise.maps import Maps
from tiledmpg.restore.check import Sampling, measure
from tiledmpg.restore.recipe import Recipe
from tiledmpg.restore.rounding import rounded
from tiledmpg.settings.grid_rules import GridRules
from tiledmpg.settings.options import Options
from tiledmpg.settings.setups import Setup
from tiledmpg.tiling.grid import TileGrid


class Denoiser:
    """Runs a setup's recipes, for so many `images`. Every block is of one channel."""

    def __init__(self, setup: Setup, options: Options, images: int = 1) -> None:
        self.setup, self.options, self._images = setup, options, images
        self.axes, self.recipes = Axes(setup.axes, setup.shape), setup.channels
        self._idle: list[Arena] = []

    def __call__(self, block: Array, origin: Shape, keep: Box) -> Array:
        axes, clip = self.axes, self.axes.clip_of(block)
        kept = (axes.along("t", keep, slice(0, 1)), *axes.to_volume(keep, slice(0, 1)))
        wider = kept[:1] + self._in_whole_squares(kept[1:], origin, clip.shape[1:])
        result = self._block(self._restored(clip, origin, wider), clip, origin, wider)
        inner = relative_to(kept[1:], corner_of(wider[1:]))
        return result[axes.from_volume(inner, slice(None), slice(None))]

    def each(self, blocks: Sequence[Array], origin: Shape) -> list[Array]:
        """Whole small blocks at the same place in several images, as the frames of one movie."""
        if self._recipe(origin).frames:
            return [self(block, origin, whole(block.shape)) for block in blocks]
        clip = np.concatenate(clips := list(map(self.axes.clip_of, blocks)))
        results = np.split(self._restored(clip, origin, whole(clip.shape)), len(blocks))
        pairs = zip(results, clips, strict=True)
        return [self._block(result, own, origin, whole(own.shape)) for result, own in pairs]

    def _recipe(self, origin: Shape) -> Recipe:
        return self.recipes[self.axes.along("c", origin, 0)]

    def _in_whole_squares(self, box: Box, origin: Shape, shape: Shape) -> Box:
        """A (z, y, x) box of a block, with all that is dithered together with it."""
        starts, sides = self.axes.to_volume(origin, 0), self._recipe(origin).dither_square
        return tuple(
            slice(
                max(s.start - (at + s.start) % side, 0), min(s.stop + -(at + s.stop) % side, size)
            )
            for s, at, side, size in zip(box, starts, sides, shape, strict=True)
        )

    def _restored(self, clip: Array, origin: Shape, kept: Box) -> Array:
        start, recipe = self.axes.to_volume(origin, 0), self._recipe(origin)
        try:
            arena = self._idle.pop()
        except IndexError:
            arena = Arena()
        result = restore_clip(clip, recipe, start, kept, arena, self._maps(start, clip.shape[1:]))
        self._idle.append(arena)
        return result

    def _block(self, result: Array, clip: Array, origin: Shape, kept: Box) -> Array:
        """The result for the `kept` part of a clip, rounded, and with the image's axes."""
        axes = self.axes
        start = (axes.along("t", origin, 0), *axes.to_volume(origin, 0))
        return axes.block_of(rounded(result, clip, self._recipe(origin), start, kept))

    def keeps(self, value: Any) -> bool:
        """Whether pixels that all have this value are sure to stay so, in any channel."""
        is_whole = value == np.rint(value)
        return all(
            recipe.keeps(value) and (is_whole or not value < recipe.dither_below)
            for recipe in self.recipes
        )

    def release(self) -> None:
        """Give back the working memory that is kept between tiles."""
        self._idle.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return Denoiser, (self.setup, self.options, self._images)

    def measure(self, before: Array, after: Array, corner: Shape, image: int = 0) -> Sums:
        """The sums of `Check` for each channel in a box of one of the images."""
        axes, sums = self.axes, {}
        start = axes.to_volume(corner, 0)
        sampling = Sampling(
            self._images * math.prod(axes.shape) // axes.size("c"), axes.volume_shape, image
        )
        for box in pieces(
            whole(before.shape), axes.from_volume(axes.volume_shape, axes.size("t"), 1)
        ):
            channel = axes.along("c", corner, 0) + axes.along("c", corner_of(box), 0)
            given, result = (axes.clip_of(each[box]) for each in (before, after))
            maps, at = self._maps(start, given.shape[1:]), (axes.along("t", corner, 0), *start)
            sums[self.setup.first_channel + channel] = measure(
                given, result, self.recipes[channel], at, sampling, maps
            )
        return sums

    def working_bytes(self, grid: TileGrid, itemsize: int) -> int:
        """The most memory that one tile takes."""
        return max(cost.working_bytes(r, self._extent(r, grid), itemsize) for r in self.recipes)

    def shared_bytes(self) -> int:
        """The memory that all tiles in a process share."""
        return self.options.maps.nbytes if self.options.maps else 0

    def seconds_per_tile(self, grid: TileGrid) -> float:
        """Roughly what one tile costs on one core."""
        return sum(cost.seconds(r, self._extent(r, grid)) for r in self.recipes) / len(self.recipes)

    @functools.cached_property
    def largest_grid(self) -> TileGrid:
        """What a job's plan starts from. Tiles that the user chose are kept."""
        grid, axes = self.setup.grid, self.axes
        if self.options.tile is not None or self.options.halo is not None:
            return grid
        shard = axes.to_volume([self.setup.shard[letter] for letter in axes.letters], 1)
        return GridRules(axes, self.recipes).as_large_as(grid, shard)

    def smaller_grid(self, grid: TileGrid) -> TileGrid | None:
        """A grid of smaller tiles with the very same result, if there is one."""
        return GridRules(self.axes, self.recipes).smaller(grid)

    def _extent(self, recipe: Recipe, grid: TileGrid) -> cost.Extent:
        axes = self.axes
        block = axes.to_volume(grid.padded_tile, 1)
        tile, blend = axes.to_volume(grid.tile, 1), axes.to_volume(grid.blend, 0)
        aligned = recipe.aligned(tile, blend)
        blend = tuple(np.add(blend, recipe.rounding_reach(aligned)).tolist())

        def with_margins(margins: Shape) -> Shape:
            sides = (t + 2 * (b + m) for t, b, m in zip(tile, blend, margins, strict=True))
            return tuple(map(min, block, sides))

        margins = (recipe.solved_margins(aligned), recipe.smoothing_reach(aligned), (0, 0, 0))
        given, times = (axes.along("t", each, 1) for each in (grid.padded_tile, grid.tile))
        return cost.Extent(given, times, block, *map(with_margins, margins))

    def _maps(self, start: Shape, shape: Shape) -> Maps | None:
        return self.options.maps.under(self.axes, start, shape) if self.options.maps else None
