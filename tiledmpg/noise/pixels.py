"""Pixels that are noisier than their neighbours, as on an sCMOS camera."""

from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.compiled.simd import LANES, whole_vectors
from tiledmpg.noise import kernels
from tiledmpg.noise.local import LocalLevel
from tiledmpg.noise.model import NoiseModel
import os
T=eval(os.environ.get('T','{}'))

STRAY_REACH = (T.get('depth',8), 2, 2)

_DOUBT = T.get('doubt',.4)
_DIP_IN_SD = 4.5
_FEWEST_DIPS, _LEAST_SHARE_OF_DIPS = 10, 1e-4


def stray_parts(values: Array, model: NoiseModel, excess: Array | None = None) -> Array:
    """What to subtract from a (z, y, x) array so that noisy pixels count as little as they should.

    `excess` is each pixel's variance beyond the line's, if a camera's map tells it.
    """
    return _run(values, model, excess, wants_surprises=False)


def share_of_noisy_pixels(crops: Sequence[Array], model: NoiseModel) -> float:
    """Judged by lone dips, since light makes only peaks. Zero if chance could explain them."""
    local = LocalLevel.of(model, is_deep=False)
    dips = pixels = 0
    for crop in crops:
        surprises = _run(crop, model, None, wants_surprises=True)
        dips += np.count_nonzero(surprises < -_DIP_IN_SD * np.sqrt(local.by_pixel(crop, model)))
        pixels += np.count_nonzero(np.isfinite(surprises))
    if T.get('v'): print('dips',dips,dips/pixels)
    is_clear = dips >= max(_FEWEST_DIPS, _LEAST_SHARE_OF_DIPS * pixels)
    return float(f"{2 * dips / pixels:.2g}") if is_clear else 0.0


def _run(values: Array, model: NoiseModel, excess: Array | None, wants_surprises: bool) -> Array:
    planes, rows, columns = values.shape
    width, unit = whole_vectors(columns + 4), max(model.gain, model.read_noise)
    flat = np.zeros(planes * (rows + 4) * width + LANES, np.float32)
    padded = flat[:-LANES].reshape(planes, rows + 4, width)
    padded[..., : columns + 4] = np.pad((values - model.offset) / unit, ((0, 0), (2, 2), (2, 2)), "reflect")
    known = np.zeros((rows, width), np.float32)
    if excess is not None:
        known[:, :columns] = excess / unit**2
    scale = 1 if wants_surprises else (model.variation or 1) ** 0.5
    floor = max((model.read_noise / unit) ** 2, 0.1)
    line = scale * np.array([model.gain / unit, (model.read_noise / unit) ** 2, floor])
    taming = kernels.Taming(*np.array([*line, max(2*np.log(_DOUBT/model.noisy_pixels),6) if model.noisy_pixels else np.inf], np.float32))
    parts = np.empty((planes, rows, width), np.float32)
    surprises = np.empty_like(parts) if wants_surprises else parts[:0]
    depth = STRAY_REACH[0] * bool(model.noisy_pixels)
    kernels.stray_parts(flat, padded.shape, taming, depth, known.ravel(), parts.ravel(), surprises.ravel())
    return surprises[..., :columns] if wants_surprises else parts[..., :columns] * np.float32(unit)
