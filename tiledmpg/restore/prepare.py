"""Make a tile fit for the solver: mark what is missing, and take out the detector's flaws."""

from typing import Any

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, corner_of, pieces, relative_to, shape_of, slabs
from tiledmpg.noise.maps import Maps
from tiledmpg.noise.mend import PIXELS_AT_ONCE, without_strays, without_stripes
from tiledmpg.noise.missing import missing_mask
from tiledmpg.noise.model import photon_of
from tiledmpg.restore.hot_pixels import replace_hot_pixels
from tiledmpg.restore.recipe import Photons, Recipe
from tiledmpg.restore.view_kernels import Strided, are_counts, to_photons

# Beyond this a value is a marker, not a measurement, and its square would overflow float32.
MOST_PHOTONS = 1e13


def float_type(pixels: Array) -> np.dtype[Any]:
    """That of these pixels once they are mended or denoised."""
    return np.promote_types(pixels.dtype, np.float32).newbyteorder("=")


def prepare(
    pixels: Array, recipe: Recipe, origin: tuple[int, ...], box: Box, maps: Maps | None
) -> tuple[Array, Array | None]:
    """A box of a (z, y, x) tile that starts at `origin`, and its missing pixels, which stay."""
    if not recipe.mends:
        missing = missing_mask(pixels, recipe.padding)
        if recipe.hot_pixels:
            pixels = replace_hot_pixels(pixels, missing, recipe.noise)
        return pixels[box], None if missing is None else missing[box]
    values = np.empty(shape_of(box), float_type(pixels))
    # Stripes look far along the plane. A few planes at a time keep that halo out of memory.
    planes = (box[0], *(slice(0, size) for size in pixels.shape[1:]))
    for slab in pieces(planes, (max(PIXELS_AT_ONCE // pixels[0].size, 1), *pixels.shape[1:])):
        even = _evened(pixels[slab].astype(values.dtype), recipe, maps and maps.within(slab))
        even = without_stripes(even, recipe.noise, origin)
        values[relative_to(slab, corner_of(box))[0]] = even[:, *box[1:]]
    values = without_strays(values, recipe.noise, maps and maps.within(box).excess)
    values += np.float32(recipe.refund)
    missing = np.isnan(values)
    np.copyto(values, pixels[box], where=missing)
    return values, missing if missing.any() else None


def load_photons(
    pixels: Array, missing: Array | None, photons: Photons, target: Array, inside: Box
) -> Array | None:
    """Put the photons in `target[inside]`, around which are zeros, and zeros for what is missing.

    Return the missing pixels, with any that are out of all range.
    """
    data = target[inside]
    scale = np.float32(1 / photons.unit)
    if are_counts(pixels):
        to_photons(
            Strided.of(pixels), np.float32(photons.origin), scale, data.shape, Strided.of(data)
        )
    else:
        for part in slabs(data.shape):
            above = np.subtract(pixels[part], photons.origin, dtype=float_type(pixels))
            np.multiply(above, scale, out=data[part], dtype=np.float32)
    if pixels.itemsize > 2 and not -MOST_PHOTONS < target.min() <= target.max() < MOST_PHOTONS:
        wild = ~(np.abs(data) < MOST_PHOTONS)
        missing = wild if missing is None else missing | wild
    if missing is not None:
        np.copyto(data, 0, where=missing)
    return missing


def _evened(values: Array, recipe: Recipe, maps: Maps | None) -> Array:
    """Without the fixed pattern or hot pixels, and with NaN for what is missing."""
    if (missing := missing_mask(values, recipe.padding)) is not None:
        values[missing] = np.nan
    if photon := photon_of(recipe.noise):
        values[np.abs(values) > MOST_PHOTONS * photon] = np.nan
    values = maps.corrected(values, recipe.noise.offset) if maps else values
    return replace_hot_pixels(values, missing, recipe.noise) if recipe.hot_pixels else values
