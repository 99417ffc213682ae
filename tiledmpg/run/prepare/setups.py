"""How images of one kind are denoised and stored: their recipes, tiles, halo, shards and dtype."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from tiledmpg.core.boxes import summed
from tiledmpg.core.values import Shape, is_volume
from tiledmpg.engine.tiling.tiles import TileGrid
from tiledmpg.io.image.axes import Axes
from tiledmpg.io.image.calibration import voxel_size
from tiledmpg.io.image.image import Image
from tiledmpg.io.zarr.stored_array import shard_of_tiles, usual_shard
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.steps.base import WHOLE_AXIS, Aligned
from tiledmpg.run.input.source import FLOATS
from tiledmpg.run.options.groups import Options

_Reach = Callable[[Recipe, Aligned], Shape]

# Each is (in a plane, in a volume).
_WIDEST_EXACT_HALO = (96, 40)
_BLENDED_HALO = (48, 20)  # for a solver and filter that reach further than that
_TILE_PIXELS = (2**20, 2**21)
_SMALLEST_SIDE = (128, 32)
INTERLEAVED_CHANNELS = 4


@dataclass(frozen=True)
class GridRules:
    """All channels share one grid, which the recipe with the longest reach decides."""

    axes: Axes
    recipes: tuple[Recipe, ...]

    def grid(self, options: Options) -> TileGrid:
        """The grid for the user's tile, halo and blend.

        What is left open never depends on the machine.
        """
        axes = self.axes
        tile = self._volume_values(options.tile, 1) or self._usual_tile()
        if any(recipe.reach((True,) * 3)[0] >= WHOLE_AXIS for recipe in self.recipes):
            tile = (axes.volume_shape[0], *tile[1:])
        blend = self._volume_values(options.blend, 0)
        reach = self._reach(tile, blend or (0, 0, 0))
        halo = self._volume_values(options.halo, 0) or self._usual_halo(tile, blend or (0, 0, 0))
        pairs = zip(halo, reach, strict=True)
        blend = blend or tuple(0 if h >= r else (h + 1) // 2 for h, r in pairs)
        sides = map(_fit_axis, axes.volume_shape, tile, halo, blend)
        tile, halo, blend = zip(*sides, strict=True)
        is_whole_frame = tile == axes.volume_shape
        shard = self._usual_shard if self.frames or not is_whole_frame else usual_shard(axes.sizes)
        times, frames, _ = _fit_axis(axes.size("t"), shard.get("t", 1), self.frames, 0)
        return TileGrid(
            axes.shape,
            axes.from_volume(tile, times, 1),
            axes.from_volume(halo, frames, 0),
            axes.from_volume(blend, 0, 0),
        )

    def smaller(self, grid: TileGrid) -> TileGrid | None:
        """Halve the longest side of the tiles that can be, if that cannot change the result."""
        axes = self.axes
        if not self._is_exact(grid):
            return None
        tile = axes.to_volume(grid.tile, 1)
        for axis in sorted(range(3), key=lambda axis: -tile[axis]):
            half = 2 ** (tile[axis] - 1).bit_length() // 2
            smaller = (*tile[:axis], half, *tile[axis + 1 :])
            if smaller[axis] >= max(self._reach(smaller)[axis], _SMALLEST_SIDE[self._is_volume]):
                return self._retiled(grid, smaller)
        return None

    def as_large_as(self, grid: TileGrid, shard: Shape) -> TileGrid:
        """Tiles of a (z, y, x) shard's size, which have less halo, if the result stays the same."""
        sides = map(max, shard, self.axes.to_volume(grid.tile, 1))
        tile = tuple(map(min, sides, self.axes.volume_shape))
        stays_exact = self._is_exact(grid) and math.inf not in self._reach(tile)
        return self._retiled(grid, tile) if stays_exact else grid

    def _retiled(self, grid: TileGrid, tile: Shape) -> TileGrid:
        axes = self.axes
        sides = zip(self._reach(tile), tile, axes.volume_shape, strict=True)
        halo = tuple(int(r) * (t < n) for r, t, n in sides)
        return replace(
            grid,
            tile=axes.from_volume(tile, axes.along("t", grid.tile, 1), 1),
            halo=axes.from_volume(halo, axes.along("t", grid.halo, 0), 0),
        )

    def halo_of_any_box(self, grid: TileGrid, step: Shape = (1, 1, 1)) -> Shape | None:
        """The halo with which a box gives the grid's result, if one does.

        Its borders may lie on any multiples of `step`.
        """
        reach = self._reach(step)
        if not self._is_exact(grid) or math.inf in reach:
            return None
        halo = [int(min(each)) for each in zip(reach, self.axes.volume_shape, strict=True)]
        return self.axes.from_volume(halo, self.frames, 0)

    @property
    def frames(self) -> int:
        """The halo along t."""
        return max(recipe.frames for recipe in self.recipes)

    @property
    def _usual_shard(self) -> dict[str, int]:
        sizes = dict(zip("zyx", self.axes.volume_shape, strict=True))
        return usual_shard(sizes | {"t": self.axes.size("t") if self.frames else 1}, self.frames)

    def _is_exact(self, grid: TileGrid) -> bool:
        """Whether its tiles give the whole image's result, bit for bit."""
        axes = self.axes
        tile, halo = axes.to_volume(grid.tile, 1), axes.to_volume(grid.halo, 0)
        sides = zip(halo, self._reach(tile), tile, axes.volume_shape, strict=True)
        return not any(grid.blend) and all(h >= r or t >= n for h, r, t, n in sides)

    @property
    def _is_volume(self) -> bool:
        return is_volume(self.axes.volume_shape[0])

    def _volume_values(self, by_letter: dict[str, int] | None, absent: int) -> Shape | None:
        if by_letter is None:
            return None
        return tuple(by_letter.get(letter, absent) for letter in self.axes.volume_order)

    def _usual_tile(self) -> Shape:
        shard = self._usual_shard
        side = 2 ** int(math.log2(_TILE_PIXELS[self._is_volume] / shard["z"]) / 2)
        return shard["z"], min(side, shard["y"]), min(side, shard["x"])

    def _reach(
        self, tile: Shape, blend: Shape = (0, 0, 0), of: _Reach = Recipe.reach
    ) -> tuple[float, ...]:
        """The halo with which tiles give exactly the whole image's result."""
        if any(recipe.solver is not None and recipe.solver.tol for recipe in self.recipes):
            return (math.inf,) * 3
        reaches = (of(recipe, recipe.aligned(tile, blend)) for recipe in self.recipes)
        return tuple(max(each) + b for *each, b in zip(*reaches, blend, strict=True))

    def _usual_halo(self, tile: Shape, blend: Shape) -> Shape:
        widest, otherwise = _WIDEST_EXACT_HALO[self._is_volume], _BLENDED_HALO[self._is_volume]
        reaches = (self._reach(tile, blend), self._reach(tile, blend, _solver_reach), blend)
        return tuple(
            int(reach) if method <= widest + b else otherwise + b
            for reach, method, b in zip(*reaches, strict=True)
        )


def is_always_exact(options: Options) -> bool:
    """Whether no recipe that a search may find reaches so far that tiles leave a mark."""
    method = options.method
    own = method.iterations, method.tol, method.lambda1, options.tile, options.halo, options.blend
    return all(value is None for value in own)


def _solver_reach(recipe: Recipe, aligned: Aligned) -> Shape:
    """The part of the halo that grows with the iterations, and may be too wide to afford."""
    solved = recipe.solver.reach if recipe.solver else (0, 0, 0)
    return summed(solved, recipe.refinement.reach(aligned)) if recipe.refinement else solved


def _fit_axis(size: int, tile: int, halo: int, blend: int) -> tuple[int, int, int]:
    """Join tiles until they are as deep as the halo, which `map_overlap` needs."""
    tile *= max(math.ceil(max(halo, 2 * blend) / tile), 1)
    return (size, 0, 0) if tile >= size else (tile, halo, blend)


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
        return TileGrid(self.shape, self.tile, self.halo, self.blend)


def recipes_of(setups: Iterable[Setup]) -> tuple[Recipe, ...]:
    """The recipe of each channel that a job measures. A plate's fields may differ in how many."""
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
    rounding = replace(recipe.rounding, is_whole=False, needs_fractions=is_dim)
    return replace(recipe, rounding=rounding)


def setup_of(axes: Axes, recipes: tuple[Recipe, ...], options: Options) -> Setup:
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
