"""The tile function of one image."""

import math
from dataclasses import dataclass, field
from typing import Any

from tiledmpg.aliases import Array
from tiledmpg.api.grid_rules import GridRules
from tiledmpg.axes import Axes
from tiledmpg.boxes import Box, Shape, corner_of, pieces, whole
from tiledmpg.compiled.arena import Arena
from tiledmpg.jobs.operations import Sums
from tiledmpg.restore.check import measure
from tiledmpg.restore.recipe import Recipe
from tiledmpg.restore.tile import restore_tile
from tiledmpg.tiling.grid import TileGrid


@dataclass(frozen=True)
class Denoiser:
    """One recipe for each channel. Every block is one time point of one channel."""

    axes: Axes
    recipes: tuple[Recipe, ...]
    _idle: list[Arena] = field(default_factory=list, compare=False, repr=False)

    def __call__(self, block: Array, origin: Shape, keep: Box) -> Array:
        axes = self.axes
        place = (axes.to_volume(origin, 0), axes.to_volume(keep, slice(0, 1)))
        recipe = self.recipes[self._channel(origin)]
        try:
            arena = self._idle.pop()
        except IndexError:
            arena = Arena()
        result = restore_tile(axes.volume_of(block), recipe, *place, arena)
        self._idle.append(arena)
        return axes.block_of(result)

    def release(self) -> None:
        """Give back the working memory that is kept between tiles."""
        self._idle.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return Denoiser, (self.axes, self.recipes)

    def measure(self, before: Array, after: Array, corner: Shape) -> Sums:
        """The sums of `Check` for each channel in a box of one time point."""
        axes, sums = self.axes, {}
        top, size = axes.to_volume(corner, 0)[1], math.prod(axes.shape) // axes.size("c")
        for box in pieces(whole(before.shape), axes.from_volume(axes.volume_shape, 1, 1)):
            channel = self._channel(corner) + self._channel(corner_of(box))
            given, result = (axes.volume_of(image[box]) for image in (before, after))
            sums[channel] = measure(given, result, self.recipes[channel], top, size)
        return sums

    def working_bytes(self, block: Shape, itemsize: int) -> int:
        """The most memory that one tile takes."""
        return max(
            recipe.working_bytes(self.axes.to_volume(block, 1), itemsize) for recipe in self.recipes
        )

    def seconds_per_pixel(self) -> float:
        """Roughly what a pixel of a tile or its halo costs on one core."""
        return sum(recipe.seconds_per_pixel() for recipe in self.recipes) / len(self.recipes)

    def smaller_grid(self, grid: TileGrid) -> TileGrid | None:
        """A grid of smaller tiles with the very same result, if there is one."""
        return GridRules(self.axes, self.recipes).smaller(grid)

    def _channel(self, corner: Shape) -> int:
        return corner[self.axes.letters.index("c")] if "c" in self.axes.letters else 0
