"""Offsets that a whole row or column shares. They are too narrow in frequency for a block."""

import functools
from collections.abc import Sequence

import numpy as np

from tiledmpg.core.values import Array
from tiledmpg.method.noise.model import NoiseModel

_RUN = 32
# Each scale along y, and the share of the stripes' variance that it holds.
_BANDS = {1: 0.375, 2: 0.1, 4: 0.05, 8: 0.025}
_RUNS_POOLED = 2
_CLEAR_IN_SD = 4
_LEAST_SHARE = 0.15  # of the noise in the mean of a run


def stripes_reach(model: NoiseModel) -> tuple[int, int, int]:
    """How far `without_stripes` looks along z, y and x."""
    rows, columns = bool(model.row_noise), bool(model.column_noise)
    across, along = 3 * sum(_BANDS) - max(_BANDS), (_RUNS_POOLED + 2) * _RUN
    return 0, rows * across + columns * along, rows * along + columns * across


def without_stripes(values: Array, model: NoiseModel, origin: Sequence[int]) -> Array:
    """(z, y, x) floats less their stripes. `origin` is where they start in the image."""
    if model.row_noise:
        values = values - stripes(values, model.row_noise, origin[2])
    if model.column_noise:
        turned = stripes(values.swapaxes(1, 2), model.column_noise, origin[1])
        values = values - turned.swapaxes(1, 2)
    return values


def measure_stripes(crops: Sequence[Array]) -> float:
    """The sd of the rows' offsets: what the two ends of each row agree on. Zero if unclear.

    Rows of cells, fibres and lattices agree too. But the optics make them wider than a row, or
    they repeat, and stripes do neither.
    """
    planes = [found for crop in crops for plane in crop[::2] if (found := _agreement(plane))]
    if not planes:
        return 0.0
    noise, shared, chance, *by_lag = np.array(planes).T
    variance, (beside, *further) = np.median(shared), np.mean(by_lag, axis=1)
    spread = 1.86 * np.median(np.abs(shared - variance))  # a median's error, times the root of n
    error = max(spread / np.sqrt(len(shared)), np.sum(chance**-2.0) ** -0.5)
    is_clear = variance > max(_CLEAR_IN_SD * error, _LEAST_SHARE * np.median(noise))
    is_specimen = beside > 0 or np.abs(further).max() > 1 / 2
    return float(f"{np.sqrt(variance):.3g}") if is_clear and not is_specimen else 0.0


def _agreement(plane: Array) -> tuple[float, ...] | None:
    """The noise in a run's mean, the variance that both ends share, its error and correlations."""
    if (end := 3 * plane.shape[1] // 8) < _RUN // 2:
        return None
    ends = np.diff([plane[:, :end].mean(axis=1), plane[:, -end:].mean(axis=1)], 2) / np.sqrt(6)
    if np.count_nonzero(known := np.isfinite(ends).all(axis=0)) < _RUN:
        return None
    left, right = np.where(known, ends, 0)
    # Medians, since an edge runs along few of the rows. That of a squared normal is 0.455.
    alike, unlike = np.median([(left + right)[known] ** 2, (left - right)[known] ** 2], 1) / 0.455
    by_lag = np.correlate(np.pad(right, (0, _RUN)), left)
    scale = max(by_lag[0], np.linalg.norm(left) * np.linalg.norm(right) / 2) or 1
    chance = np.sqrt(alike * unlike / known.sum()) + 1e-30
    return unlike / 2 * end / _RUN, (alike - unlike) / 4, chance, *(by_lag[1:] / scale)


def stripes(values: Array, sd: float, start: int) -> Array:
    """The offsets of the rows of a (z, y, x) array, whose first column is `start` in the image.

    At each scale along y, runs of a row vote. One that differs from the next runs shows the
    specimen or much noise, and has less say.
    """
    columns, before = values.shape[2], start % _RUN
    margins = ((0, 0), (0, 0), (before, -(before + columns) % _RUN))
    runs = np.pad(values, margins, constant_values=np.nan).reshape(*values.shape[:2], -1, _RUN)
    known = np.isfinite(runs)
    count = known.sum(axis=-1)
    offsets = np.zeros(count.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        smooth = np.where(known, runs, 0).sum(axis=-1, dtype=float) / count / sd
        smooth[count < _RUN // 2] = np.nan
        for scale, share in _BANDS.items():
            finer, smooth = smooth, _smoothed(smooth, scale)
            band = finer - smooth
            doubt = _mean([(band - _moved(band, 2, by)) ** 2 / 2 for by in (1, -1)])
            doubt = functools.reduce(_smoothed, list(_BANDS)[:-1], doubt)
            say = 1 / (doubt + 1e-3) + 0 * band
            # A line of the specimen may run as straight, but then it stands out further.
            most = _CLEAR_IN_SD * np.sqrt(share)
            offsets += (_pooled(say * band) / (_pooled(say) + 1 / share)).clip(-most, most)
    # Uneven votes would move light. Stripes have none, so their wide mean goes.
    offsets -= functools.reduce(_smoothed, _BANDS, offsets)
    return (sd * offsets).astype(np.float32).repeat(_RUN, axis=2)[..., before : before + columns]


def _moved(values: Array, axis: int, by: int) -> Array:
    """Each place's neighbour along an axis, and NaN past the border."""
    index = np.arange(values.shape[axis]) + by
    moved = values.take(index, axis, mode="clip")
    moved.swapaxes(0, axis)[(index < 0) | (index >= len(index))] = np.nan
    return moved


def _total(parts: Sequence[Array]) -> Array:
    return np.asarray(sum(np.where(np.isnan(part), 0, part) for part in parts))


def _mean(parts: Sequence[Array]) -> Array:
    return np.asarray(_total(parts) / sum(~np.isnan(part) for part in parts))


def _smoothed(values: Array, apart: int) -> Array:
    return _mean([_moved(values, 1, -apart), values, values, _moved(values, 1, apart)])


def _pooled(values: Array) -> Array:
    return _total([_moved(values, 2, by) for by in range(-_RUNS_POOLED, _RUNS_POOLED + 1)])
