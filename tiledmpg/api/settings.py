"""Resolve all that is automatic, once, and store it for any later run of the job."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from tiledmpg.aliases import Json
from tiledmpg.api.denoiser import Denoiser
from tiledmpg.api.grid_rules import GridRules
from tiledmpg.api.options import Options
from tiledmpg.api.shared_maps import SharedMaps
from tiledmpg.api.survey import Survey
from tiledmpg.axes import Axes
from tiledmpg.formats.image import Image
from tiledmpg.formats.pixels import native
from tiledmpg.formats.selection import axes_of
from tiledmpg.formats.stored_array import shard_of_tiles, usual_shard
from tiledmpg.formats.units import voxel_size
from tiledmpg.noise.detail import Detail
from tiledmpg.noise.local import LocalLevel
from tiledmpg.noise.mend import lost_with_strays
from tiledmpg.noise.missing import Padding
from tiledmpg.noise.model import NoiseModel
from tiledmpg.restore.design import Wishes, design_recipes
from tiledmpg.restore.recipe import Adaptation, Photons, Recipe
from tiledmpg.restore.rounding import would_bias
from tiledmpg.restore.wiener import Refinement
from tiledmpg.solvers.fused import Solver
from tiledmpg.tiling.grid import TileGrid

_INTERLEAVED_CHANNELS = 4


@dataclass(frozen=True)
class Setup:
    """How images of one shape and voxel size are denoised and stored."""

    denoiser: Denoiser
    grid: TileGrid
    shard: dict[str, int]

    def to_json(self) -> Json:
        """Every resolved setting."""
        recipes = [_plain(asdict(recipe)) for recipe in self.denoiser.recipes]
        return {
            "axes": self.denoiser.axes.letters,
            **asdict(self.grid),
            "shard": self.shard,
            "channels": recipes,
        }

    @classmethod
    def from_json(cls, stored: Json, maps: SharedMaps | None = None) -> "Setup":
        """The inverse of `to_json`."""
        grid = TileGrid(*(tuple(stored[name]) for name in ("shape", "tile", "halo", "blend")))
        recipes = tuple(map(_recipe_from_json, stored["channels"]))
        return cls(Denoiser(Axes(stored["axes"], grid.shape), recipes, maps), grid, stored["shard"])


def coupling_of(image: Image, options: Options) -> tuple[float, float, float]:
    """For each axis of the volume, the finest spacing over its own."""
    axes = axes_of(image)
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
    images: Mapping[str, Image], surveys: Sequence[Survey], options: Options
) -> dict[str, Setup]:
    """The setup of each image."""
    return set_up_variants(images, surveys, options, [options.wishes])[0]


def set_up_variants(
    images: Mapping[str, Image],
    surveys: Sequence[Survey],
    options: Options,
    variants: Sequence[Wishes],
) -> list[dict[str, Setup]]:
    """`set_up` for several strengths. Fields that are alike share their setup."""

    rounding = "nearest" if result_dtype(images, options).kind == "f" else options.rounding

    def recipes(survey: Survey, axes: Axes, coupling: tuple[float, float, float]) -> list[Recipe]:
        noise, size = survey.fit.model, len(images) * math.prod(axes.shape) // axes.size("c")
        sample = survey.sample()
        crops, refund = sample.mended(noise), lost_with_strays(*sample, noise)
        base = Recipe(
            noise, survey.padding, variants[0].hot_pixels, has_maps=bool(survey.maps), refund=refund
        )
        return [
            replace(
                r, dither=would_bias(crops, r, size) if rounding == "auto" else rounding == "dither"
            )
            for r in design_recipes(crops, base, coupling, axes.volume_shape[0], variants)
        ]

    @functools.cache
    def setups(axes: Axes, coupling: tuple[float, float, float]) -> list[Setup]:
        each_channel = [recipes(survey, axes, coupling) for survey in surveys[: axes.size("c")]]
        return [_setup(axes, chosen, options) for chosen in zip(*each_channel, strict=True)]

    found = {
        path: setups(axes_of(image), coupling_of(image, options)) for path, image in images.items()
    }
    return [{path: found[path][number] for path in found} for number in range(len(variants))]


def _setup(axes: Axes, recipes: tuple[Recipe, ...], options: Options) -> Setup:
    grid = GridRules(axes, recipes).grid(options)
    return Setup(
        Denoiser(axes, recipes, options.maps.shared if options.maps else None),
        grid,
        _shard(axes, grid, options),
    )


def _shard(axes: Axes, grid: TileGrid, options: Options) -> dict[str, int]:
    sizes = axes.sizes
    if options.tile is None and axes.volume_order == "zyx":
        shard = usual_shard(sizes)
    else:
        shard = shard_of_tiles(sizes, dict(zip(axes.letters, grid.tile, strict=True)))
    if axes.letters.endswith("c") and sizes["c"] <= _INTERLEAVED_CHANNELS:
        shard["c"] = sizes["c"]
    return shard


def _plain(recipe: Json) -> Json:
    if adaptation := recipe["adaptation"]:
        adaptation["photons"] = adaptation["photons"]._asdict()
    return recipe


def _recipe_from_json(stored: Json) -> Recipe:
    solver, adaptation, refinement = stored["solver"], stored["adaptation"], stored["refinement"]
    return Recipe(
        NoiseModel(**stored["noise"]),
        Padding(**stored["padding"]),
        stored["hot_pixels"],
        solver and Solver(**{**solver, "coupling": tuple(solver["coupling"])}),
        adaptation and _adaptation_from_json(adaptation),
        refinement and Refinement(**refinement),
        stored.get("has_maps", False),
        stored.get("refund", 0.0),
        stored.get("dither", False),
    )


def _adaptation_from_json(stored: Json) -> Adaptation:
    """Format 1 has no local level."""
    if local := stored.get("local"):
        fine, wider = (
            Detail(tuple(d["steps"]), d["power"], d["overlap"]) for d in local["details"]
        )
        local = LocalLevel((fine, wider), tuple(local["cell"]), local["spread"])
    return Adaptation(
        Photons(**stored["photons"]), tuple(stored["blur"]), stored["smoothing"], local
    )
