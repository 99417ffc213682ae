"""Saturated and hot pixels, which say nothing of the noise."""

from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.threads import for_crops

_SPIKE_IN_TYPICAL_PEAKS = 12
_MOST_HOT_SHARE = 0.003
_NEIGHBOURS = [(y, x) for y in range(3) for x in range(3) if (y, x) != (1, 1)]


def saturation_level(crops: Sequence[Array]) -> float:
    """The value at which the histogram's falling tail piles up, or infinity.

    A few hot pixels may lie above it.
    """
    values = np.concatenate([crop.ravel() for crop in crops])
    values = values[np.isfinite(values)]
    if not values.size:
        return np.inf
    lowest = np.quantile(values, 0.995, method="lower")
    under = values[values < lowest]
    if not under.size:
        return np.inf
    levels, counts = np.unique(values[values >= under.max()], return_counts=True)
    piled = counts[1:] > 2.5 * counts[:-1] + 5
    return float(levels[1:][piled][0]) if piled.any() else np.inf


def without_outliers(crops: Sequence[Array], saturation: float) -> list[Array]:
    """The crops with NaN at saturated and hot pixels."""
    result = [np.where(crop >= saturation, np.nan, crop) for crop in crops]
    peaks = for_crops(_peaks, result)
    heights = np.concatenate([height for _, height, _ in peaks])
    limit = _SPIKE_IN_TYPICAL_PEAKS * np.median(heights) if heights.size else np.inf
    # Spikes that are common are single photons.
    if np.count_nonzero(heights > limit) < _MOST_HOT_SHARE * sum(crop.size for crop in crops):
        for crop, (where, height, relief) in zip(result, peaks, strict=True):
            hot = (height > limit) & (height > 2 * relief)
            crop[tuple(index[hot] for index in where)] = np.nan
    return result


def _peaks(crop: Array) -> tuple[tuple[Array, ...], Array, Array]:
    """Local maxima, how far each is above all its neighbours, and the range of those."""
    padded = np.pad(crop.astype(np.float32), ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    rows, columns = crop.shape[1:]
    highest = np.full(crop.shape, np.nan, np.float32)
    lowest = highest.copy()
    for y, x in _NEIGHBOURS:
        np.fmax(highest, padded[:, y : y + rows, x : x + columns], out=highest)
        np.fmin(lowest, padded[:, y : y + rows, x : x + columns], out=lowest)
    height = padded[:, 1:-1, 1:-1] - highest
    where = np.nonzero(height > 0)
    return where, height[where], highest[where] - lowest[where]


def has_specks(crops: Sequence[Array]) -> bool:
    """Whether some lone pixels stand on perfectly even ground, as single photons do."""
    return any((_peaks(crop)[2] == 0).any() for crop in crops)
