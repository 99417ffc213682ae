"""The levels of a pyramid, and how one is made from the one before."""

from collections.abc import Mapping

import numpy as np

from tiledmpg.core.arrays import Array, Shape
from tiledmpg.io.image.calibration import voxel_size
from tiledmpg.io.image.image import Calibration

_SMALLEST_SIDE = 256


def level_count(sizes: Mapping[str, int]) -> int:
    """Enough levels that the last fits on a screen."""
    return 1 + ((max(sizes["y"], sizes["x"]) - 1) // _SMALLEST_SIDE).bit_length()


def next_factors(
    sizes: Mapping[str, int], calibration: Mapping[str, Calibration], keep_z: bool
) -> Shape:
    """Halve y and x, and z too once the voxels are no longer tall."""
    voxel = voxel_size(calibration, "zx") or {"z": 1.0, "x": 1.0}
    halved = "yx" if keep_z or voxel["z"] > 1.5 * voxel["x"] else "zyx"
    return tuple(2 if letter in halved and size > 1 else 1 for letter, size in sizes.items())


def coarser(calibration: Calibration, factor: int, *, averaged: bool) -> Calibration:
    """A pixel's position is its centre, which an average moves."""
    shift = (factor - 1) / 2 * calibration.scale * averaged
    return Calibration(
        calibration.scale * factor, calibration.translation + shift, calibration.unit
    )


def shrink(pixels: Array, factors: Shape, *, averaged: bool) -> Array:
    """Average pairs of pixels, passing over NaN. Labels cannot be averaged, and keep the first."""
    if not averaged:
        return pixels[tuple(slice(None, None, factor) for factor in factors)]
    if pixels.dtype.kind == "f" and np.isnan(pixels).any():
        present = ~np.isnan(pixels)
        with np.errstate(invalid="ignore"):
            means = _mean(np.where(present, pixels, 0), factors) / _mean(present, factors)
    else:
        means = _mean(pixels, factors)
    result: Array = (means if pixels.dtype.kind == "f" else np.rint(means)).astype(pixels.dtype)
    return result


def _mean(pixels: Array, factors: Shape) -> Array:
    floats = np.promote_types(pixels.dtype, np.float32)
    for axis in np.flatnonzero(np.array(factors) == 2).tolist():
        along = pixels.swapaxes(0, axis)
        means = np.multiply(along[::2], 0.5, dtype=floats)
        with np.errstate(invalid="ignore"):
            means[: len(along) // 2] += np.multiply(along[1::2], 0.5, dtype=floats)
        means[len(along) // 2 :] *= 2
        pixels = means.swapaxes(0, axis)
    return pixels.astype(floats, copy=False)
