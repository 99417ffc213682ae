"""Pixels that are noisier than their neighbours, as on an sCMOS camera."""

import math
from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.compiled.simd import LANES, whole_vectors
from tiledmpg.noise import kernels
from dataclasses import replace
from tiledmpg.noise.features import CELL, PATCH, by_pixel, inner
from tiledmpg.noise.readings import Readings
from tiledmpg.noise.local import LocalLevel
from tiledmpg.noise.model import NoiseModel, unit_of
from tiledmpg.noise.threads import for_crops

PLANES_POOLED, STRAY_REACH = 8, 2

_LEAST_VARIANCE_IN_PHOTONS = 0.1
_SHARE_WITHOUT_DOUBT, _LEAST_DOUBT = 0.4, 6
_DIP_IN_SD = 4.5
_FEWEST_DIPS, _LEAST_SHARE_OF_DIPS = 10, 1e-4


def share_of_noisy_pixels(cells: Readings, crops: Sequence[Array], model: NoiseModel) -> float:
    """Judged by lone dips, since light makes only peaks, in cells that show mostly noise.

    Zero if chance could explain them, or if mending would take more specimen than noise.
    """
    patches = cells.patches_in(crops)
    apart, due = (each[..., :PATCH] for each in _deviations(patches, model, 1))
    due = due * np.maximum(LocalLevel.of(model, is_deep=False).by_pixel(patches, model), 1)
    surprise = inner(apart / np.sqrt(due))
    is_quiet = by_pixel((cells.share > 1 / 2) & (cells.weight > 0))
    dips = np.count_nonzero(is_quiet & (surprise < -_DIP_IN_SD))
    if dips < max(_FEWEST_DIPS, _LEAST_SHARE_OF_DIPS * is_quiet.sum()):
        return 0.0
    taken = np.where(np.abs(surprise) > _DIP_IN_SD, inner(apart) ** 2, 0)
    of_noise = 2 * taken[is_quiet & (surprise < 0)].sum() * cells.is_whole.sum() * CELL**2 / is_quiet.sum()
    import os
    if os.environ.get('DBG'): print('px',dips,taken.sum()/of_noise,flush=True)
    return float(f"{2 * dips / is_quiet.sum():.2g}") if taken.sum() < 2 * of_noise else 0.0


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
    doubt = (
        round(max(2 * math.log(_SHARE_WITHOUT_DOUBT / share), _LEAST_DOUBT)) if share else np.inf
    )
    evidence = (len(values), PLANES_POOLED * bool(share), np.float32(doubt))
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
    line = np.array([model.gain / unit_of(model), dark, max(dark, _LEAST_VARIANCE_IN_PHOTONS)])
    apart, due = np.empty((2, planes, rows, width), np.float32)
    scaled = kernels.VarianceLine(*(scale * line).astype(np.float32))
    kernels.deviations(flat, padded.shape, scaled, apart.ravel(), due.ravel())
    return apart, due
