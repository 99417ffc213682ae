"""The noise in each cell of a sample, as the network tells them."""

from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise import colour, features
from tiledmpg.noise.detail import details
from tiledmpg.noise.features import CELL, STEPS, detail, inner
from tiledmpg.noise.kernels import WHITE_POWER
from tiledmpg.noise.model import Term
from tiledmpg.noise.network import judge
from tiledmpg.noise.spectrum import Spectrum

_PIXELS_READ = 2**19
_HALVING_DOUBT, _SHARE_AT_A_HOT_PIXEL = 0.1, 0.003  # at either, a cell has half its weight


class Readings:
    """Of (z, y, x) crops. Arrays are by (patch, row of cells, column of cells).

    Attributes:
        has_noise: Whether any of a detector's is left to remove.
        spectrum: That of the noise; `presumed` where it seems white.
        is_measured: The cells that say something of the noise.
        level, likeliest: Each cell's mean, and the variance of its noise.
        variance: That variance, but lower in doubt.
        weight: How much it should count: less in doubt, or where the noise is next to nothing.
        share: How much of its finest detail is noise.
        chance: The relative variance of `variance` in pure noise.
    """

    def __init__(self, crops: Sequence[Array], presumed: tuple[Term, ...] = ()) -> None:
        self._planes = _chosen_planes(crops)
        self.patches = self.patches_in(crops)
        cells = features.describe(self.patches)
        # The brighter a patch, the more say it has, since the few bright ones decide the gain.
        rank = np.argsort(np.argsort(-(cells.level * cells.is_whole).max((1, 2))))
        judged = judge(cells.features, cells.is_whole * (len(rank) / (1 + rank))[:, None, None])
        in_plane = colour.in_plane(self.patches, cells, judged) or presumed
        fine = details(Spectrum(in_plane))[0]
        # The more there seems to be to remove, the surer it must be that there is none.
        seeming = np.sum(np.exp(judged.log_share[cells.is_whole, -1])) / (cells.is_whole.sum() or 1)
        # Noise too smooth for any detail to show it cannot be told from the specimen.
        self.has_noise = bool(judged.log_odds_of_none < 2 * seeming) and fine.shows_noise
        at, doubts = STEPS.index(fine.steps), np.exp(judged.log_doubt)
        energy, self.share = cells.energy[..., at], np.exp(judged.log_share[..., at])
        # Counted photons leave areas of exact zeros. Any other even area is not data.
        is_data = (energy > 0) & ~_is_saturated(self.patches) | (cells.level == 0)
        self.is_measured = cells.is_whole & is_data
        self.level, self.chance = cells.level, 2 * fine.overlap / CELL**2
        # In doubt, err low, and more so where the specimen shows. That costs a part of a small
        # gain, while erring high erases detail. Mild doubt changes nothing, or worms would stay.
        shown = -judged.log_share.mean(-1).clip(max=0)
        caution = np.minimum(1 + (doubts[..., at] * (1 + 2.5 * shown)) ** 4, 8)
        self.likeliest = energy * self.share * WHITE_POWER / fine.power
        self.variance = self.likeliest / caution
        unfit = np.hypot(doubts.mean(-1) / _HALVING_DOUBT, _SHARE_AT_A_HOT_PIXEL / self.share)
        self.weight = self.is_measured / (1 + (unfit * (energy > 0)) ** 2)
        lags = range(min(max(map(len, crops)), CELL // 2 + 1))
        by_lag = (detail(self.patches_in(crops, lag), fine.steps) for lag in lags)
        self.spectrum = Spectrum(in_plane + colour.along_z(by_lag, self.share, self.is_measured))

    def patches_in(self, crops: Sequence[Array], planes: int = 0) -> Array:
        """The same patches in other crops of these shapes, or so many planes further on."""
        wanted = [(crops[number], z + planes) for number, z in self._planes]
        return features.patches_of([a[z] if z < len(a) else a[0] * np.nan for a, z in wanted])


def _chosen_planes(crops: Sequence[Array]) -> list[tuple[int, int]]:
    """Each as its crop's number and its z. Bright ones may be rare, so more of those are kept."""
    planes = [(number, z) for number, crop in enumerate(crops) for z in range(len(crop))]
    light = np.concatenate([np.nansum(crop, (1, 2)) for crop in crops])
    step = max(round(sum(crop.size for crop in crops) / _PIXELS_READ), 1)
    ranks = np.linspace(0, 1, -(-len(planes) // step)) ** step * (len(planes) - 1)
    return [planes[at] for at in np.unique(np.argsort(-light)[ranks.round().astype(int)])]


def _is_saturated(patches: Array) -> Array:
    """The cells whose pixels pile up at their highest value."""
    side = patches.shape[1] // CELL - 1
    cells = inner(patches).reshape(-1, side, CELL, side, CELL).swapaxes(2, 3)
    cells = cells.reshape(-1, side, side, CELL**2)
    is_top = cells == np.fmax.reduce(cells, -1, keepdims=True)
    is_next = cells == np.fmax.reduce(np.where(is_top, np.nan, cells), -1, keepdims=True)
    return np.asarray(is_top.sum(-1) > is_next.sum(-1) + 1)
