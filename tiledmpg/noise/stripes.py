"""Offsets that a whole row or column shares. They are too narrow in frequency for a block."""

import functools
from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array

_RUN, _RUNS_POOLED = 32, 2
# Each scale along y, and the share of the stripes' variance that it holds.
_BANDS = {1: 0.375, 2: 0.1, 4: 0.05, 8: 0.025}
_ROWS_POOLED = (1, 2, 4)
_LEAST_SHARE, _CLEAR_IN_SD = 0.15, 4  # of the noise in the mean of a run, and of the error
_LEAST_SHARE_IN_THE_DARK = 0.3
_SMALLEST_PLANE, _FEWEST_PLANES = 48, 4
_MEDIAN_SQUARE = 0.455  # of a normal of variance one

REACH_ACROSS, REACH_ALONG = 2 * sum(_BANDS) + sum(_ROWS_POOLED), (_RUNS_POOLED + 2) * _RUN


def measure_stripes(crops: Sequence[Array]) -> float:
    """The sd of the rows' offsets: what the two ends of each row agree on. Zero if unclear."""
    ends = [
        (crop[::2, :, :end], crop[::2, :, -end:])
        for crop in crops
        if min(crop.shape[1:]) >= _SMALLEST_PLANE and (end := 3 * crop.shape[2] // 8)
    ]
    shared, noise = _agreement(ends)
    if len(shared) < _FEWEST_PLANES:
        return 0.0
    variance = np.median(shared)
    error = 1.86 * np.median(np.abs(np.subtract(shared, variance))) / np.sqrt(len(shared))
    if variance <= max(_CLEAR_IN_SD * error, _LEAST_SHARE * np.median(noise), 0):
        return 0.0
    # The rows of an array of spots agree too, but not between the spots.
    between, _ = _agreement([(_darker_half(left), _darker_half(right)) for left, right in ends])
    is_everywhere = np.median(between) > _LEAST_SHARE_IN_THE_DARK * variance
    return float(f"{np.sqrt(variance):.3g}") if is_everywhere else 0.0


def _agreement(ends: Sequence[tuple[Array, Array]]) -> tuple[list[float], list[float]]:
    """For each plane, the variance that both ends of its rows share, and the noise of a run."""
    shared, noise = [], []
    for pair in ends:
        left, right = (np.diff(end.mean(axis=2), 2) / np.sqrt(6) for end in pair)
        for total, difference in zip(np.abs(left + right), np.abs(left - right), strict=True):
            if np.count_nonzero(both := np.isfinite(total)) >= _SMALLEST_PLANE // 2:
                # Medians, since an edge of the specimen runs along few of the rows.
                alike, unlike = np.median([total[both], difference[both]], 1) ** 2 / _MEDIAN_SQUARE
                shared.append((alike - unlike) / 4)
                noise.append(unlike / 2 * pair[0].shape[2] / _RUN)
    return shared, noise


def _darker_half(planes: Array) -> Array:
    """Those columns of each plane."""
    levels = planes.sum(axis=1, where=np.isfinite(planes))
    darker = np.argsort(levels, kind="stable")[:, None, : planes.shape[2] // 2]
    return np.take_along_axis(planes, darker, 2)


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
            for apart in _ROWS_POOLED:
                doubt = _smoothed(doubt, apart)
            say = 1 / (doubt + 1e-3) + 0 * band
            offsets += _pooled(say * band) / (_pooled(say) + 1 / share)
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
