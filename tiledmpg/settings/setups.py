"""Resolve all that is automatic, once, for each kind of image."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiledmpg.boxes import Shape
from tiledmpg.image.axes import Axes
from tiledmpg.image.image import Image
from tiledmpg.image.pixels import native
from tiledmpg.image.units import voxel_size
from tiledmpg.movie.trials import restore_clips
from tiledmpg.noise.mend import lost_with_strays
from tiledmpg.restore.crops import CropRestorer
from tiledmpg.restore.recipe import Recipe
from tiledmpg.restore.rounding import would_bias
from tiledmpg.settings.design import design_recipes
from tiledmpg.settings.grid_rules import GridRules
from tiledmpg.settings.options import Options
from tiledmpg.settings.over_time import settle_timing
from tiledmpg.settings.survey import Survey
from tiledmpg.tiling.grid import TileGrid
from tiledmpg.writers.stored_array import shard_of_tiles, usual_shard

_INTERLEAVED_CHANNELS = 4


@dataclass(frozen=True)
class Setup:
    """How images of one shape and voxel size are denoised and stored. The record holds it as is."""

    axes: str
    shape: Shape
    tile: Shape
    halo: Shape
    blend: Shape
    shard: dict[str, int]
    channels: tuple[Recipe, ...]

    @property
    def grid(self) -> TileGrid:
        """Its tiles."""
        return TileGrid(self.shape, self.tile, self.halo, self.blend)


def coupling_of(image: Image, options: Options) -> tuple[float, float, float]:
    """For each axis of the volume, the finest spacing over its own."""
    axes = image.axes
    used = "".join(letter for letter in axes.spatial if axes.size(letter) > 1)
    sizes = options.spacing or voxel_size(image.calibration, used) or dict.fromkeys(used, 1.0)
    finest = min((sizes[letter] for letter in used), default=1.0)
    # Rounded, so that the last digits of a file's calibration cannot change the result.
    z, y, x = (float(f"{finest / sizes[a]:.3g}") if a in used else 0.0 for a in axes.volume_order)
    return z, y, x


def result_dtype(images: Mapping[str, Image], options: Options) -> np.dtype[Any]:
    """The one that was asked for, or one that holds every input."""
    inputs = {image.pixels.dtype for image in images.values()}
    return native(np.result_type(*inputs) if options.dtype is None else options.dtype)


def set_up(
    images: Mapping[str, Image], surveys: Sequence[Survey], options: Options, *others: float
) -> list[dict[str, Setup]]:
    """Each image's setup, and the same for any other strengths. Fields that are alike share one."""
    strengths = (options.strength, *others)
    rounding = "nearest" if result_dtype(images, options).kind == "f" else options.rounding

    def recipes(channel: int, axes: Axes, coupling: tuple[float, float, float]) -> list[Recipe]:
        survey = surveys[channel]
        noise, size = survey.fit.model, len(images) * math.prod(axes.shape) // axes.size("c")
        sample = survey.sample()
        crops, refund = sample.mended(noise), lost_with_strays(*sample, noise)
        base = Recipe(
            noise, survey.padding, options.hot_pixels, has_maps=bool(survey.maps), refund=refund
        )
        tuned, each = design_recipes(
            crops, base, coupling, axes.volume_shape[0], options, strengths
        )
        pooling, could_pool, clips = settle_timing(
            images, survey, channel, axes, tuned, options.over_time
        )

        def dithers(recipe: Recipe) -> bool:
            if rounding != "auto":
                return rounding == "dither"
            is_pooled = recipe.frames and clips
            results = restore_clips(clips, recipe) if is_pooled else CropRestorer()(crops, recipe)
            return would_bias(results, recipe, size)

        timed = [replace(recipe, pooling=pooling, could_pool=could_pool) for recipe in each]
        return [replace(recipe, dither=dithers(recipe)) for recipe in timed]

    @functools.cache
    def setups(axes: Axes, coupling: tuple[float, float, float]) -> list[Setup]:
        each_channel = [recipes(channel, axes, coupling) for channel in range(axes.size("c"))]
        return [_setup(axes, chosen, options) for chosen in zip(*each_channel, strict=True)]

    found = {
        path: setups(image.axes, coupling_of(image, options)) for path, image in images.items()
    }
    return [{path: found[path][number] for path in found} for number in range(len(strengths))]


def _setup(axes: Axes, recipes: tuple[Recipe, ...], options: Options) -> Setup:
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
    if axes.letters.endswith("c") and sizes["c"] <= _INTERLEAVED_CHANNELS:
        shard["c"] = sizes["c"]
    return shard
