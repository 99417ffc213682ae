"""The noise in each cell of a sample, and its spectrum, as the network tells them."""

from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.detail import details
from tiledmpg.noise.features import CELL, STEPS, cell_means, describe, detail, inner, patches_of
from tiledmpg.noise.kernels import WHITE_POWER
from tiledmpg.noise.model import Term
from tiledmpg.noise.network import LAGS, judge
from tiledmpg.noise.spectrum import Spectrum

_PIXELS_READ = 2**19
_LEAST_COSINE = 0.02
K = 2
KP = 2
KT = 0
WD = 7


class Readings:
    """Of (z, y, x) crops. Arrays are by (patch, row of cells, column of cells).

    Attributes:
        has_noise: Whether any of a detector's is left to remove.
        spectrum: That of the noise; `presumed` where it seems white.
        is_measured: The cells that say something of the noise.
        level, variance: Each cell's mean, and the variance of its noise.
        share: How much of its finest detail is noise.
        chance: The relative variance of `variance` in pure noise.
    """

    def __init__(self, crops: Sequence[Array], presumed: tuple[Term, ...] = ()) -> None:
        self._stride = max(round(sum(crop.size for crop in crops) / _PIXELS_READ), 1)
        self.patches = self.patches_in(crops)
        cells = describe(self.patches)
        judged = judge(cells.features, cells.is_whole)
        self.has_noise = bool(judged.log_odds_of_none < 0)
        self.odds = judged.log_odds_of_none
        in_plane = _notable([(0, *lag) for lag in LAGS], judged.cosines) or presumed
        fine = details(Spectrum(in_plane))[0]
        energy, log_share = (
            each[..., STEPS.index(fine.steps)] for each in (cells.energy, judged.log_share)
        )
        # Counted photons leave areas of exact zeros. Any other even area is not data.
        is_data = (energy > 0) & ~_is_saturated(self.patches) | (cells.level == 0)
        self.is_measured = cells.is_whole & is_data
        self.level, self.share = cells.level, np.exp(log_share)
        self.chance = 2 * fine.overlap / CELL**2
        # In doubt, err low: that costs a part of a small gain, and erring high erases the specimen.
        doubt = self.doubt = np.exp(judged.log_doubt).mean(-1)
        caution = np.exp(-K * (doubt - KT).clip(0) ** KP)
        self.variance = energy * self.share * caution * WHITE_POWER / fine.power
        self.weight = self.is_measured / (1 + (WD * np.where(energy > 0, doubt, 0)) ** 2)
        self.spectrum = Spectrum(in_plane + self._along_z(crops, fine.steps))

    def patches_in(self, crops: Sequence[Array], planes: int = 0) -> Array:
        """The same patches in other crops of these shapes, or so many planes further on."""
        return patches_of(
            [
                crop[z] if z < len(crop) else np.full(crop.shape[1:], np.nan)
                for crop in crops
                for z in range(planes, len(crop) + planes, self._stride)
            ]
        )

    def _along_z(self, crops: Sequence[Array], steps: tuple[int, int]) -> tuple[Term, ...]:
        """The spectrum across planes, from what their finest detail shares beyond the specimen."""
        here, correlations = detail(self.patches, steps), np.zeros(2 * CELL)
        for lag in range(1, min(max(map(len, crops)), CELL // 2 + 1)):
            there = detail(self.patches_in(crops, lag), steps)
            with np.errstate(invalid="ignore", divide="ignore"):
                alike = 2 * cell_means(here * there) / cell_means(here**2 + there**2)
            weight = np.isfinite(alike) * self.is_measured * self.share.clip(max=1) ** 4
            if not weight.any():
                break
            seen, noise = (
                np.average(a, weights=weight) for a in (np.nan_to_num(alike), self.share)
            )
            # The specimen's part may be the same in both planes, or not alike at all.
            correlations[lag] = np.median([1 + (seen - 1) / noise, seen / noise, 0])
            if abs(correlations[lag]) < _LEAST_COSINE:
                break
        power = np.maximum(1 + 2 * np.fft.fft(correlations).real, _LEAST_COSINE)
        cosines = 2 * np.fft.ifft(np.log(power)).real
        return _notable([(z, 0, 0) for z in range(1, CELL)], cosines[1:CELL])


def _is_saturated(patches: Array) -> Array:
    """The cells whose pixels pile up at their highest value."""
    side = patches.shape[1] // CELL - 1
    cells = inner(patches).reshape(-1, side, CELL, side, CELL).swapaxes(2, 3)
    cells = cells.reshape(-1, side, side, CELL**2)
    is_top = cells == np.fmax.reduce(cells, -1, keepdims=True)
    is_next = cells == np.fmax.reduce(np.where(is_top, np.nan, cells), -1, keepdims=True)
    return np.asarray(is_top.sum(-1) > is_next.sum(-1) + 1)


def _notable(lags: Sequence[tuple[int, int, int]], cosines: Array) -> tuple[Term, ...]:
    """Those that chance would not give. With no strong one, the noise is white."""
    terms = [(*lag, weight) for lag, weight in zip(lags, cosines.round(3).tolist(), strict=True)]
    is_white = np.abs(cosines).max() < 2 * _LEAST_COSINE
    return () if is_white else tuple(term for term in terms if abs(term[3]) > _LEAST_COSINE)
