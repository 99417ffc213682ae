"""The noise in each cell of a sample, and its spectrum, as the network tells them."""

from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise import features
from tiledmpg.noise.detail import details
from tiledmpg.noise.features import CELL, STEPS, cell_means, describe, patches_of
from tiledmpg.noise.model import Term
from tiledmpg.noise.network import LAGS, judge
from tiledmpg.noise.spectrum import Spectrum

_MOST_PIXELS = 2**19
_LEAST_COSINE = 0.04
_LEAST_DOUBT = 0.15
K=0;KP=2


class Readings:
    """Of (z, y, x) crops. Arrays are by (patch, row of cells, column of cells).

    Attributes:
        has_noise: Whether there is any of a detector's left to remove.
        level, variance: Each cell's mean, and the variance of its noise.
        share: How much of its finest detail is noise.
        weight: How sure that is, from 0 to 1.
    """

    def __init__(self, crops: Sequence[Array], presumed: tuple[Term, ...] = ()) -> None:
        self._crops, self._stride = crops, max(round(sum(c.size for c in crops) / _MOST_PIXELS), 1)
        self.patches = self.patches_in(crops)
        cells = describe(self.patches)
        judged = judge(cells.features, cells.is_whole)
        self.has_noise = bool(judged.log_odds_of_none < 0)
        self.odds = judged.log_odds_of_none
        in_plane = _notable([(0, *lag) for lag in LAGS], judged.cosines) or presumed
        fine = details(Spectrum(in_plane))[0]
        energy, log_share, log_doubt = (
            each[..., STEPS.index(fine.steps)] for each in (cells.energy, *judged[:2])
        )
        self.level, self.share = cells.level, np.exp(log_share)
        self.variance = energy * self.share * np.exp(-K*np.exp(log_doubt).clip(max=1)**KP) * 36 / fine.power
        # Counted photons leave areas of exact zeros. Any other even area is not data.
        sureness = np.where(
            energy > 0, 1 / (1 + (np.exp(log_doubt) / _LEAST_DOUBT) ** 2), self.level == 0
        )
        self.is_whole = cells.is_whole
        self.weight = cells.is_whole * sureness
        self.spectrum = Spectrum(in_plane + self._along_z(fine.steps))

    def patches_in(self, crops: Sequence[Array], planes: int = 0) -> Array:
        """An even spread of each crop's planes, or those so many further on."""
        return patches_of(
            [
                crop[z + planes] if z + planes < len(crop) else np.full(crop.shape[1:], np.nan)
                for crop in crops
                for z in range(0, len(crop), self._stride)
            ]
        )

    def _along_z(self, steps: tuple[int, int]) -> tuple[Term, ...]:
        """The spectrum across planes, from what their finest detail shares beyond the specimen."""
        here, shared = features.detail(self.patches, steps), np.zeros(2 * CELL)
        for lag in range(1, min(max(map(len, self._crops)), CELL // 2 + 1)):
            there = features.detail(self.patches_in(self._crops, lag), steps)
            with np.errstate(invalid="ignore", divide="ignore"):
                alike = 2 * cell_means(here * there) / cell_means(here**2 + there**2)
            weight = np.isfinite(alike) * self.weight * self.share.clip(max=1) ** 4
            if not weight.any():
                break
            seen, noise = (np.average(np.nan_to_num(a), weights=weight) for a in (alike, self.share))
            shared[lag] = np.median([seen / noise, 0, 1 + (seen - 1) / noise])
            if abs(shared[lag]) < _LEAST_COSINE / 2:
                break
        power = np.maximum(1 + 2 * np.fft.fft(shared).real, _LEAST_COSINE)
        return _notable([(z, 0, 0) for z in range(1, CELL)], 2 * np.fft.ifft(np.log(power)).real[1:CELL])


def _notable(lags: Sequence[tuple[int, int, int]], weights: Array) -> tuple[Term, ...]:
    """The cosines that chance would not give."""
    found = zip(lags, weights.round(3).tolist(), strict=True)
    return tuple((*lag, weight) for lag, weight in found if abs(weight) > _LEAST_COSINE)
