"""Offsets that a whole row or column shares. They are too narrow in frequency for a block."""

from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
import os
T=eval(os.environ.get('T','{}'))

_RUN, _RUNS_POOLED = T.get('run',32), T.get('pool',2)
_SCALES = T.get('scales',(1, 2, 4, 8))
_ROWS_POOLED = T.get('rp',(1, 2, 4))
_LEAST_SHARE = 0.15  # of the noise in the mean of a run


def measure_stripes(crops: Sequence[Array]) -> float:
    """The sd of the rows' offsets: what the two ends of each row agree on. Zero if unclear."""
    shared, noise = [], []
    for plane in (p for crop in crops if min(crop.shape[1:]) >= 48 for p in crop[::2]):
        detail = np.diff(plane, 2, axis=0) / np.sqrt(6)
        end = 3 * detail.shape[1] // 8
        left, right = detail[:, :end].mean(axis=1), detail[:, -end:].mean(axis=1)
        both = np.isfinite(left + right)
        if np.count_nonzero(both) >= 32:
            # Medians, since an edge of the specimen runs along few of the rows.
            alike, unlike = (np.median(np.abs(left + s * right)[both]) ** 2 / 0.455 for s in (1, -1))
            shared.append((alike - unlike) / 4)
            noise.append(unlike / 2 * end / _RUN)
    if len(shared) < 4:
        return 0.0
    variance = np.median(shared)
    error = 1.86 * np.median(np.abs(shared - variance)) / np.sqrt(len(shared))
    if T.get('v'): print('stripes',variance,error,np.median(noise))
    is_clear = variance > max(4 * error, _LEAST_SHARE * np.median(noise), 0)
    return float(f"{np.sqrt(variance):.3g}") if is_clear else 0.0


def stripes_reach() -> tuple[int, int]:
    """How far the estimate looks across the stripes, and along them."""
    return sum(_SCALES) + sum(_ROWS_POOLED), (_RUNS_POOLED + 2) * _RUN


def stripes(values: Array, sd: float, start: int) -> Array:
    """The offsets of the rows of a (z, y, x) array, whose first column is `start` in the image.

    At each scale along y, runs of a row vote. One that differs from the next runs shows the
    specimen or much noise, and has less say.
    """
    columns = values.shape[2]
    before = start % _RUN
    after = -(before + columns) % _RUN
    padded = np.pad(values, ((0, 0), (0, 0), (before, after)), constant_values=np.nan)
    runs = padded.reshape(*values.shape[:2], -1, _RUN)
    known = np.isfinite(runs)
    count = known.sum(axis=-1)
    offsets = np.zeros(count.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        smooth = np.where(known, runs, 0).sum(axis=-1, dtype=float) / count / sd
        smooth[count < _RUN // 2] = np.nan
        for scale in _SCALES:
            band, smooth = smooth, _averaged(smooth, 1, scale)
            band = band - smooth
            doubt = _averaged(np.square([band - _moved(band, 2, s) for s in (1, -1)]).transpose(1,2,3,0), None, 0) / 2
            for apart in _ROWS_POOLED:
                doubt = _averaged(doubt, 1, apart)
            say = np.nan_to_num(1 / (doubt + 1e-3) + 0 * band)
            votes = np.nan_to_num(say * band)
            prior = 0.375 if scale == 1 else 0.2 / scale
            pooled = (sum(np.nan_to_num(_moved(a, 2, s)) for s in range(-_RUNS_POOLED, _RUNS_POOLED + 1)) for a in (votes, say))
            offsets += next(pooled) / (next(pooled) + T.get('pr',1) / prior)
    return (sd * offsets).astype(np.float32).repeat(_RUN, axis=2)[..., before : before + columns]


def _moved(values: Array, axis: int, by: int) -> Array:
    """Each place's neighbour along an axis, and NaN past the border."""
    index = np.arange(values.shape[axis]) + by
    moved = values.take(index, axis, mode="clip")
    moved.swapaxes(0, axis)[(index < 0) | (index >= len(index))] = np.nan
    return moved


def _averaged(values: Array, axis, apart: int) -> Array:
    """A mean with weights 1, 2, 1 of those that are not NaN."""
    parts = np.moveaxis(values,-1,0) if axis is None else np.array([_moved(values, axis, -apart), values, values, _moved(values, axis, apart)])
    known = np.isfinite(parts)
    mean: Array = np.where(known, parts, 0).sum(axis=0) / known.sum(axis=0)
    return mean
