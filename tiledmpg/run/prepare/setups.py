"""How images of one kind are denoised and stored: their recipes, tiles, shards and dtype."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from tiledmpg.core.arrays import Shape
from tiledmpg.engine.tiling.grid import TileGrid
from tiledmpg.io.image.axes import Axes
from tiledmpg.io.image.calibration import voxel_size
from tiledmpg.io.image.image import Image
from tiledmpg.io.zarr.stored_array import shard_of_tiles, usual_shard
from tiledmpg.method.recipe import Recipe
from tiledmpg.run.input.source import FLOATS
from tiledmpg.run.options.groups import Options
from tiledmpg.run.prepare.grid_rules import GridRules

INTERLEAVED_CHANNELS = 4


@dataclass(frozen=True)
class Setup:
    """How images of one shape and voxel size are denoised and stored. The record holds it as is.

    `first_channel` is the place of its first among all the channels that the job measures.
    """

    axes: str
    shape: Shape
    tile: Shape
    halo: Shape
    blend: Shape
    shard: dict[str, int]
    channels: tuple[Recipe, ...]
    first_channel: int = 0
    dtype: str | None = None

    @property
    def grid(self) -> TileGrid:
        """Its tiles."""
        return TileGrid(self.shape, self.tile, self.halo, self.blend)


def recipes_of(setups: Iterable[Setup]) -> tuple[Recipe, ...]:
    """One for each channel that a job measures. Fields of a plate may differ in how many."""
    fullest: dict[int, tuple[Recipe, ...]] = {}
    for setup in setups:
        known = fullest.get(setup.first_channel, ())
        fullest[setup.first_channel] = max(known, setup.channels, key=len)
    return tuple(recipe for first in sorted(fullest) for recipe in fullest[first])


def coupling_of(image: Image, options: Options) -> tuple[float, float, float]:
    """For each axis of the volume, the finest spacing over its own."""
    axes = image.axes
    used = "".join(letter for letter in axes.spatial if axes.size(letter) > 1)
    sizes = options.spacing or voxel_size(image.calibration, used) or dict.fromkeys(used, 1.0)
    finest = min((sizes[letter] for letter in used), default=1.0)
    # Rounded, so that the last digits of a file's calibration cannot change the result.
    z, y, x = (float(f"{finest / sizes[a]:.3g}") if a in used else 0.0 for a in axes.volume_order)
    return z, y, x


def with_fractions(setup: Setup) -> Setup:
    """A setup with floats in place of whole numbers, since some part of its output needs them."""
    return replace(setup, channels=tuple(map(recipe_in_floats, setup.channels)), dtype=FLOATS.name)


def recipe_in_floats(recipe: Recipe, is_dim: bool = True) -> Recipe:
    """A recipe whose result is stored as floats, by default because some of it is dim."""
    assert recipe.rounding
    return replace(
        recipe, rounding=replace(recipe.rounding, is_whole=False, needs_fractions=is_dim)
    )


def setup_of(axes: Axes, recipes: tuple[Recipe, ...], options: Options) -> Setup:
    """The setup for an image with these axes."""
    rules = GridRules(axes, recipes)
    grid = rules.grid(options)
    shard = _shard(axes, grid, rules.frames, options)
    return Setup(axes.letters, axes.shape, grid.tile, grid.halo, grid.blend, shard, recipes)


def _shard(axes: Axes, grid: TileGrid, reach: int, options: Options) -> dict[str, int]:
    sizes = axes.sizes
    if options.tile is None and axes.volume_order == "zyx":
        shard = usual_shard(sizes, reach)
    else:
        shard = shard_of_tiles(sizes, dict(zip(axes.letters, grid.tile, strict=True)), reach)
    if axes.letters.endswith("c") and sizes["c"] <= INTERLEAVED_CHANNELS:
        shard["c"] = sizes["c"]
    return shard
