"""Cut a sample into small patches and transform them, leaving out what is not noise."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tiledmpg.aliases import Array
from tiledmpg.noise.spectrum import PATCH, RADIUS, dct_matrix, significant

_WANTED_PATCHES = 40_000
_SPIKE_IN_TYPICAL_PEAKS = 12
_NEIGHBOURS = [(y, x) for y in range(3) for x in range(3) if (y, x) != (1, 1)]


@dataclass(frozen=True)
class Patches:
    """The mean of each patch, the mean of those around it, and its flattened DCT."""

    level: Array
    surroundings: Array
    coefficients: Array

    def band(self, chosen: Array) -> Array:
        """Each patch's mean power over some coefficients."""
        mean: Array = self.power @ (chosen.ravel() / chosen.sum())
        return mean

    def level_seen_by(self, chosen: Array) -> Array:
        """Each patch's mean, weighted as some coefficients weigh the noise of its pixels."""
        basis = dct_matrix(PATCH)
        weights = (basis**2).T @ (chosen / chosen.sum()) @ basis**2
        level: Array = self.coefficients @ (basis @ weights @ basis.T).ravel()
        return level

    @functools.cached_property
    def power(self) -> Array:
        """The squared coefficients."""
        return self.coefficients**2

    def varying(self) -> "Patches":
        """Those that are not constant."""
        chosen = self.band(RADIUS > 0) > 1e-20 * self.level**2
        return Patches(self.level[chosen], self.surroundings[chosen], self.coefficients[chosen])


def transform(crop: Array, stride: int, start: int = 0) -> Array:
    """Each patch's DCT, as (z, y, x, coefficient). A NaN spoils its patches."""
    if min(crop.shape[1:]) < PATCH + start:
        return np.empty((len(crop), 0, 0, PATCH**2))
    windows = sliding_window_view(crop, (PATCH, PATCH), axis=(1, 2))[
        :, start::stride, start::stride
    ]
    basis = dct_matrix(PATCH)
    coefficients: Array = basis @ np.ascontiguousarray(windows) @ basis.T
    return coefficients.reshape(*windows.shape[:3], PATCH**2)


def cut_patches(crops: Sequence[Array]) -> Patches:
    """All patches that hold no NaN. They overlap more when the sample is small."""
    pixels = sum(crop.size for crop in crops)
    stride = next((n for n in (2, 4) if pixels <= n * n * _WANTED_PATCHES), PATCH)
    parts = []
    for crop in crops:
        coefficients = transform(crop, stride)
        level = coefficients[..., 0] / PATCH
        whole = np.isfinite(level)
        parts.append((level[whole], _around(level, PATCH // stride)[whole], coefficients[whole]))
    return Patches(*map(np.concatenate, zip(*parts, strict=True)))


def _around(level: Array, apart: int) -> Array:
    """The mean of the four patches that touch each one; its own level if there are none."""
    padded = np.pad(level, ((0, 0), (apart, apart), (apart, apart)), constant_values=np.nan)
    rows, columns = level.shape[1:]
    places = ((0, apart), (2 * apart, apart), (apart, 0), (apart, 2 * apart))
    sides = np.array([padded[:, y : y + rows, x : x + columns] for y, x in places])
    count = np.isfinite(sides).sum(axis=0)
    return np.where(count, np.nansum(sides, axis=0) / np.maximum(count, 1), level)


def saturation_level(crops: Sequence[Array]) -> float:
    """The value at which the histogram's falling tail piles up, or infinity.

    A few hot pixels may lie above it.
    """
    values = np.concatenate([crop.ravel() for crop in crops])
    values = values[np.isfinite(values)]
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
    peaks = [_peaks(crop) for crop in result]
    heights = np.concatenate([height for _, height, _ in peaks])
    if heights.size:
        limit = _SPIKE_IN_TYPICAL_PEAKS * np.median(heights)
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


def correlation_between_planes(crops: Sequence[Array], band: Array) -> float:
    """How alike the fine detail of neighbouring planes is, beyond what distant planes share.

    The camera's fixed pattern and the specimen reach further than correlated noise does.
    """
    near: list[Array] = []
    far: list[Array] = []
    for crop in crops:
        if len(crop) > 3:
            detail = transform(crop, PATCH)[..., band.ravel()]
            energy = np.einsum("zyxk,zyxk->zyx", detail, detail)
            for lag, found in ((1, near), (3, far)):
                product = np.einsum("zyxk,zyxk->zyx", detail[lag:], detail[:-lag])
                with np.errstate(invalid="ignore"):
                    found.append((2 * product / (energy[lag:] + energy[:-lag])).ravel())
    if not near or not all(np.isfinite(np.concatenate(lag)).any() for lag in (near, far)):
        return 0.0
    excess = np.nanmedian(np.concatenate(near)) - max(np.nanmedian(np.concatenate(far)), 0)
    return significant(round(float(np.clip(excess, 0, 0.8)), 2))


def has_block_grid(crops: Sequence[Array]) -> bool:
    """Whether fine detail was rounded away in blocks on JPEG's grid, and not between them."""
    shares = []
    for start in (0, PATCH // 2):
        parts = [transform(crop[::8], PATCH, start) for crop in crops]
        detail = np.abs(np.concatenate([part.reshape(-1, PATCH**2) for part in parts]))
        varies = detail[:, 1:].sum(axis=1) > 1e-9 * detail[:, 0]
        if np.count_nonzero(varies) < max(64, len(detail) // 2):
            return False
        shares.append(np.quantile(detail[varies][:, RADIUS.ravel() > 4], 0.25))
    return bool(shares[1] > 0.01 and shares[0] < 0.75 * shares[1])
