"""The noise in each cell of a sample, and its spectrum, as the network tells them."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tiledmpg.aliases import Array
from tiledmpg.noise import features
from tiledmpg.noise.detail import details
from tiledmpg.noise.features import CELL, PATCH, STEPS, Description, cell_means, detail, inner
from tiledmpg.noise.kernels import WHITE_POWER
from tiledmpg.noise.model import Term
from tiledmpg.noise.network import LAGS, Judgement, judge
from tiledmpg.noise.spectrum import Spectrum

_PIXELS_READ = 2**19
_LEAST_COSINE = 0.02
_SLIGHT_SHARE = 0.12
_MOST_MISFIT = 0.008  # the mean square of a spectrum's relative error
_DOUBT_THAT_HALVES_A_WEIGHT, _SHARE_AT_A_HOT_PIXEL = 0.1, 0.003


class Readings:
    """Of (z, y, x) crops. Arrays are by (patch, row of cells, column of cells).

    Attributes:
        has_noise: Whether any of a detector's is left to remove.
        spectrum: That of the noise; `presumed` where it seems white.
        is_measured: The cells that say something of the noise.
        level, variance: Each cell's mean, and the variance of its noise.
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
        in_plane = _in_plane(self.patches, cells, judged) or presumed
        fine = details(Spectrum(in_plane))[0]
        # Noise too smooth for any detail to show it cannot be told from the specimen.
        self.has_noise = bool(judged.log_odds_of_none < 1) and fine.shows_noise
        energy, log_share = (
            each[..., STEPS.index(fine.steps)] for each in (cells.energy, judged.log_share)
        )
        # Counted photons leave areas of exact zeros. Any other even area is not data.
        is_data = (energy > 0) & ~_is_saturated(self.patches) | (cells.level == 0)
        self.is_measured = cells.is_whole & is_data
        self.level, self.share = cells.level, np.exp(log_share)
        self.chance = 2 * fine.overlap / CELL**2
        # In doubt, err low, and more so where the specimen shows. That costs a part of a small
        # gain, while erring high erases detail. Mild doubt changes nothing, or worms would stay.
        doubt, shown = np.exp(judged.log_doubt).mean(-1), -judged.log_share.mean(-1).clip(max=0)
        caution = 1 / (1 + 2 * (doubt * (1 + shown)) ** 4)
        self.variance = energy * self.share * caution * WHITE_POWER / fine.power
        unfit = np.hypot(doubt / _DOUBT_THAT_HALVES_A_WEIGHT, _SHARE_AT_A_HOT_PIXEL / self.share)
        self.weight = self.is_measured / (1 + (unfit * (energy > 0)) ** 2)
        self.spectrum = Spectrum(in_plane + self._along_z(crops, fine.steps))

    def patches_in(self, crops: Sequence[Array], planes: int = 0) -> Array:
        """The same patches in other crops of these shapes, or so many planes further on."""
        wanted = [(crops[number], z + planes) for number, z in self._planes]
        return features.patches_of([a[z] if z < len(a) else a[0] * np.nan for a, z in wanted])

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


def _chosen_planes(crops: Sequence[Array]) -> list[tuple[int, int]]:
    """Each as its crop's number and its z. Bright ones may be rare, so more of those are kept."""
    planes = [(number, z) for number, crop in enumerate(crops) for z in range(len(crop))]
    light = np.concatenate([np.nansum(crop, (1, 2)) for crop in crops])
    step = max(round(sum(crop.size for crop in crops) / _PIXELS_READ), 1)
    ranks = np.linspace(0, 1, -(-len(planes) // step)) ** step * (len(planes) - 1)
    return [planes[at] for at in np.unique(np.argsort(-light)[ranks.round().astype(int)])]


def _in_plane(patches: Array, cells: Description, judged: Judgement) -> tuple[Term, ...]:
    """The network's spectrum. In a sample of little but noise, flat blocks may correct it."""
    lags, is_whole = [(0, *lag) for lag in LAGS], cells.is_whole
    if not (terms := _notable(lags, judged.cosines)) or not is_whole.any():
        return ()
    # Blobs on an even ground may be photons that were smoothed. But they may be puncta, so stay.
    if np.mean(cells.energy[is_whole, 0] == 0) > _SLIGHT_SHARE:
        return terms if min(Spectrum(terms).between_neighbours()[1:]) < _SLIGHT_SHARE else ()
    trust = np.exp(-((np.median(judged.log_share[is_whole, -1]) / _SLIGHT_SHARE) ** 2))
    return _notable(lags, judged.cosines + trust * _missed_cosines(patches, Spectrum(terms)))


def _missed_cosines(patches: Array, spectrum: Spectrum) -> Array:
    """What the flatter half of the blocks adds to each of `LAGS`.

    Its low frequencies may be specimen, so it counts only if the spectrum errs at high ones too.
    """
    side, expected = PATCH // 2, spectrum.in_plane()[::2, ::2]
    blocks = sliding_window_view(patches, (side, side), (1, 2))[:, :: side // 2, :: side // 2]
    if len(blocks := blocks[np.ptp(blocks, (3, 4)) > 0]) < side:
        return np.zeros(len(LAGS))
    window, ring = np.hanning(side), np.hypot.outer(*[np.fft.fftfreq(side, 1 / side)] * 2).round()
    waves = np.fft.fft2((blocks - blocks.mean((1, 2), keepdims=True)) * np.outer(window, window))
    power, is_high = np.abs(waves) ** 2 / expected, ring > side / 5
    power /= np.sum(power * expected * (ring > 2), (1, 2), keepdims=True)
    flatter = power[np.argsort(power[:, ring <= 1].sum(1))[: len(power) // 2]]
    error = np.log(flatter.mean(0))
    # The blocks were chosen by the lowest frequencies, so those are continued from the next.
    error[ring <= 2] = 2 * error[ring == 3].mean() - error[ring == 5].mean()
    error -= np.average(error, weights=expected * is_high)
    misfit = np.average((error**2 - 1 / len(flatter)) * is_high, weights=expected)
    return np.asarray(2 * np.fft.ifft2(error).real[*np.transpose(LAGS)] * (misfit > _MOST_MISFIT))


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
