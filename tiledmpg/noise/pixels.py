"""Pixels that are noisier than their neighbours, as on an sCMOS camera."""

import math
from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.compiled.simd import LANES, whole_vectors
from tiledmpg.noise import kernels
from tiledmpg.noise.features import PATCH, by_pixel, inner
from tiledmpg.noise.local import LocalLevel
from tiledmpg.noise.model import NoiseModel, unit_of
from tiledmpg.noise.readings import Readings

PLANES_POOLED, STRAY_REACH = 8, 2

_DOUBT = 13  # see `kernels.keep_stray_parts`
_STRAY_IN_SD, _LEAST_SHARE = 4.5, 1e-4


def share_of_noisy_pixels(cells: Readings, crops: Sequence[Array], model: NoiseModel) -> float:
    """Judged by lone peaks and dips in cells that show mostly noise.

    Zero if chance could explain them, or if mending would take more specimen than noise.
    """
    patches = cells.patches_in(crops)
    apart, due = (each[..., :PATCH] for each in _deviations(patches, model, 1))
    due = due * np.maximum(LocalLevel.of(model, is_deep=False).by_pixel(patches, model), 1)
    surprise = inner(apart / np.sqrt(due))
    is_quiet = by_pixel((cells.share > 1 / 2) & cells.is_measured)
    taken = np.where(np.abs(surprise) > _STRAY_IN_SD, inner(apart), 0)
    # Light makes lone peaks, and a stain lone dips. Noise makes as many of both.
    strays = min((taken[is_quiet & (sign * taken > 0)] for sign in (1, -1)), key=len)
    if len(strays) <= _LEAST_SHARE * is_quiet.sum() + 1:
        return 0.0
    of_noise = 2 * np.sum(strays**2) / is_quiet.sum()
    of_specimen = np.mean(taken[by_pixel(cells.is_measured)] ** 2) - of_noise
    return float(f"{2 * len(strays) / is_quiet.sum():.2g}") if of_specimen < of_noise else 0.0


def stray_parts(values: Array, model: NoiseModel, excess: Array | None) -> Array:
    """What to subtract from a (z, y, x) array, so that noisy pixels count as little as they should.

    `excess` is each pixel's variance beyond the line's, if a camera's map tells it.
    """
    columns, share = values.shape[2], model.noisy_pixels
    # A pixel is held against the noisier parts of the image.
    apart, due = _deviations(values, model, math.sqrt(model.variation or 1))
    known = np.zeros_like(apart)
    if excess is not None:
        known[..., :columns] = excess / unit_of(model) ** 2
    evidence = (len(values), PLANES_POOLED * bool(share), np.float32(_DOUBT if share else np.inf))
    kernels.keep_stray_parts(apart.ravel(), due.ravel(), known.ravel(), *evidence)
    apart *= np.float32(unit_of(model))
    return apart[..., :columns]


def _deviations(values: Array, model: NoiseModel, scale: float) -> tuple[Array, Array]:
    """`kernels.deviations` in the model's unit, for `scale` times its variance."""
    planes, rows, columns = values.shape
    width = whole_vectors(columns + 2 * STRAY_REACH)
    flat = np.zeros(planes * (rows + 2 * STRAY_REACH) * width + LANES, np.float32)
    padded = flat[:-LANES].reshape(planes, -1, width)
    margins = [(0, 0), (STRAY_REACH,) * 2, (STRAY_REACH,) * 2]
    padded[..., : columns + 2 * STRAY_REACH] = np.pad(values - model.offset, margins, "reflect")
    flat /= np.float32(unit_of(model))
    dark = (model.read_noise / unit_of(model)) ** 2
    line = np.array([model.gain / unit_of(model), dark, max(dark, float(np.finfo(np.float32).eps))])
    apart, due = np.empty((2, planes, rows, width), np.float32)
    scaled = kernels.VarianceLine(*(scale * line).astype(np.float32))
    kernels.deviations(flat, padded.shape, scaled, apart.ravel(), due.ravel())
    return apart, due
