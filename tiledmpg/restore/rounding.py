"""The last step: bring a result to the values that are stored.

Pixels are rounded by their own level and place, so parts that the sample missed are treated right.
"""

import math
import zlib

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape, corner_of, slabs
from tiledmpg.noise.detail import Rows
from tiledmpg.noise.local import EVEN, CellMap
from tiledmpg.noise.missing import missing_mask
from tiledmpg.noise.model import is_silent, photon_of
from tiledmpg.restore.dither import dither
from tiledmpg.restore.recipe import ANY_LEVEL, Recipe
from tiledmpg.restore.steps import Steps

ROUNDINGS = ("auto", "nearest", "dither")

_DOUBT_OF_A_RATIO = 0.7


def rounded(result: Array, clip: Array, recipe: Recipe, origin: Shape, keep: Box) -> Array:
    """The result for `clip[keep]`, as floats that only await their cast. It may be overwritten.

    The (t, z, y, x) clip starts at `origin`.
    """
    if (rounding := recipe.rounding) is None:
        return result
    result, noise = np.ascontiguousarray(result), recipe.noise
    # The model as written knows nothing of the noise, or so of its result's error.
    snaps = recipe.is_compact or (not rounding.is_whole and recipe.adaptation is not None)
    # What came back unchanged, as padding does, must stay so.
    is_moved = result != clip[keep] if snaps and not is_silent(noise) else None
    if recipe.dither_below > -ANY_LEVEL:
        # Channels with the same dither would seem to colocalise.
        seed = zlib.crc32(np.array([noise.gain, noise.offset, noise.read_noise], "<f8").tobytes())
        corner, levels = (
            np.add(origin, corner_of(keep)),
            (recipe.dither_below, rounding.raw_total_below),
        )
        dither(result, clip[keep], corner.tolist(), levels, seed)
    if is_moved is not None:
        steps = Steps(noise, rounding)
        for frame, moved, raw in zip(result, is_moved, clip[keep[0]], strict=True):
            _snap(frame, moved, steps, _local_ratios(raw, recipe, origin[1:], keep[1:]))
    return result


@np.errstate(all="ignore")
def _snap(result: Array, is_moved: Array, steps: Steps, ratios: CellMap) -> None:
    """Put the pixels of a (z, y, x) result that were moved on steps that compress."""
    # The local variance counts in whole halvings, since each has compact values of its own.
    lowest = np.where(ratios.values < 1, ratios.values * _DOUBT_OF_A_RATIO, 1)
    halvings = ratios._replace(values=1 - np.frexp(lowest)[1])
    for part in slabs(result.shape):
        snapped = steps.snapped(result[part])
        if steps.rounding.compactness:
            each = halvings.at([np.arange(side.start, side.stop) for side in part])
            for count in np.flatnonzero(np.bincount(each.ravel())).tolist():
                there = each == count
                snapped[there] = steps.compact(snapped[there], math.sqrt(0.5**count))
        np.copyto(result[part], snapped, where=is_moved[part] & np.isfinite(snapped))


def _local_ratios(pixels: Array, recipe: Recipe, origin: Shape, keep: Box) -> CellMap:
    """The variance over the model's in the part that is kept of a raw tile, if it is compact."""
    if (local := recipe.local) is None or not recipe.is_compact:
        return EVEN
    noise, missing = recipe.noise, missing_mask(pixels, recipe.padding)
    rows = Rows.scaled(pixels, noise.offset, photon_of(noise), missing)
    with np.errstate(over="ignore", invalid="ignore"):
        _, wide = local.ratios(rows, origin, noise.variance, photon_of(noise))
    return wide._replace(before=tuple(np.add(wide.before, corner_of(keep)).tolist()))
