"""The noise in each cell of a sample, as the network tells it: its level, spread and spectrum."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tiledmpg.core.values import Array
from tiledmpg.method.noise import features
from tiledmpg.method.noise import readings as colour
from tiledmpg.method.noise.detail import WHITE_POWER, Rows, details
from tiledmpg.method.noise.features import (
    CELL,
    PATCH,
    STEPS,
    Description,
    cell_means,
    detail,
    inner,
    mean_around,
)
from tiledmpg.method.noise.line import Points
from tiledmpg.method.noise.local import MOST_RATIO, LocalLevel
from tiledmpg.method.noise.model import NoiseModel, Term, photon_of
from tiledmpg.method.noise.network import LAGS, Prediction, predict
from tiledmpg.method.noise.own_results import log_odds_of_own
from tiledmpg.method.noise.spectrum import Spectrum

_PIXELS_READ = 2**19
_HALVING_DOUBT, _SHARE_AT_A_HOT_PIXEL = 0.1, 0.003  # at either, a cell has half its weight
_LEAST_COSINE = 0.02
_SLIGHT_SHARE = 0.12  # of specimen in the widest detail
_MOST_MISFIT = 0.25  # the mean square of a spectrum's log error, over the variance among blocks


class CellNoise:
    """The noise in the cells of (z, y, x) crops. Arrays are by (patch, row, column).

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
        say = cells.is_whole * (len(rank) / (1 + rank))[:, None, None]
        predicted = predict(cells.features, say)
        in_plane = colour.in_plane(self.patches, cells, predicted) or presumed
        fine = details(Spectrum(in_plane))[0]
        # The more there seems to be to remove, the surer it must be that there is none.
        shares = np.exp(predicted.log_share[cells.is_whole, -1])
        seeming = np.sum(shares) / (cells.is_whole.sum() or 1)
        of_own = log_odds_of_own(cells.features, cells.is_whole, predicted)
        # Noise too smooth for any detail to show it cannot be told from the specimen.
        self.has_noise = (
            bool(max(predicted.log_odds_of_none, of_own) < 2 * seeming) and fine.shows_noise
        )
        at, doubts = STEPS.index(fine.steps), np.exp(predicted.log_doubt)
        energy, self.share = cells.energy[..., at], np.exp(predicted.log_share[..., at])
        # Counted photons leave areas of exact zeros. Any other even area is not data.
        is_data = (energy > 0) & ~_is_saturated(self.patches) | (cells.level == 0)
        self.is_measured = cells.is_whole & is_data
        self.level, self.chance = cells.level, 2 * fine.overlap / CELL**2
        # In doubt, err low, and more so where the specimen shows. That costs a part of a small
        # gain, while erring high erases detail. Mild doubt changes nothing, or worms would stay.
        shown = -predicted.log_share.mean(-1).clip(max=0)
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
    """The planes to read, as (crop, z). Bright ones may be rare, so more of those are kept."""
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


def points_of(cells: CellNoise) -> Points:
    """The variance by level: in bins of equal count, and narrower ones at the rare bright end."""
    used = cells.is_measured
    around = mean_around(np.where(used, cells.level, np.nan))
    # Sorting by a cell's own mean would sort the background by its noise.
    sd = _sd_of_level(cells, np.fmax(cells.variance, mean_around(cells.variance)))
    key = np.where(np.abs(cells.level - around) < 5 * sd, around, cells.level)[used]
    order, count = np.argsort(key, kind="stable"), len(key)
    least = min(24, max(count // 3, 1))
    even = np.linspace(0, count, int(np.clip(count // least, 1, 16)) + 1).astype(int)
    tail = count - (count - even[-2]) // 2 ** np.arange(1, 12)
    starts = np.unique([*even, *tail[count - tail >= least]])[:-1]
    total, level, variance = (
        np.add.reduceat((cells.weight * each)[used][order], starts)
        for each in (1, cells.level, cells.variance)
    )
    return Points(level / total, variance / total, np.sqrt(cells.chance / total))


def are_of_one_level(cells: CellNoise) -> bool:
    """Whether the cells differ in level by no more than their noise."""
    level, variance = (each[cells.is_measured] for each in (cells.level, cells.variance))
    sd = _sd_of_level(cells, variance.mean())
    apart, tail = np.abs(level - level.mean()) / sd, 5 * sd / max(level.mean(), sd)  # few photons
    return bool(np.sqrt(np.mean(apart**2)) < 1.8 and apart.max() < 7 + tail)


def _sd_of_level(cells: CellNoise, variance: Array) -> Array:
    return np.asarray(np.sqrt(variance * max(cells.spectrum.low_frequency_power(), 1)) / CELL)


def variation_of(cells: CellNoise, model: NoiseModel) -> float:
    """`NoiseModel.variation` in a sample, without what chance or caution explains."""
    least, due = _noise_and_line(cells, model)
    noise = due.clip(least, least + cells.likeliest - cells.variance)
    pooled = mean_around(np.where(cells.is_measured, noise / due, np.nan))[cells.is_measured]
    if not (pooled := pooled[np.isfinite(pooled)]).size:
        return 1.0
    low, high = np.quantile(pooled, [0.05, 0.95])
    # Those quantiles of a normal lie 3.3 sd apart, and each mean is of up to eight cells.
    excess = math.log(high / low) ** 2 - 3.3**2 * cells.chance / 7
    return round(math.exp(math.sqrt(max(excess, 0))), 1)


def ceiling_of(cells: CellNoise, model: NoiseModel) -> float:
    """The highest ratio to the line that tiles may believe.

    They predict by the fine detail alone, which texture raises too. So their judgement is held
    against the network's, and gets the ceiling with which it errs least.
    """
    noise, due = (each[cells.is_measured] for each in _noise_and_line(cells, model))
    local, middles = LocalLevel.of(model, is_deep=False), np.arange(CELL, PATCH, CELL)
    _, ratios = local.ratios(Rows.of(cells.patches), (0, 0, 0), model.variance, photon_of(model))
    ceilings = np.geomspace(1, MOST_RATIO, 14)
    believed = ratios.at([None, middles, middles])[cells.is_measured]
    taken = due * np.minimum(believed, ceilings[:, None])
    errors = np.sum((taken - noise) ** 2 / (taken + noise), axis=1)  # about what the filter loses
    return round(float(ceilings[errors.argmin()]), 1)


def _noise_and_line(cells: CellNoise, model: NoiseModel) -> tuple[Array, Array]:
    """Each cell's variance, and the line's. A few photons are added, since dark cells have none."""
    prior = photon_of(model) ** 2 / CELL
    return cells.variance + prior, model.variance(cells.level) + prior


def in_plane(patches: Array, cells: Description, predicted: Prediction) -> tuple[Term, ...]:
    """The network's spectrum. In a sample of little but noise, flat blocks may correct it."""
    lags, is_whole = [(0, *lag) for lag in LAGS], cells.is_whole
    if not (terms := _notable(lags, predicted.cosines)) or not is_whole.any():
        return ()
    trust = np.exp(-((np.median(predicted.log_share[is_whole, -1]) / _SLIGHT_SHARE) ** 2))
    return _notable(lags, predicted.cosines + trust * _missed_cosines(patches, Spectrum(terms)))


def along_z(fine: Iterator[Array], share: Array, is_measured: Array) -> tuple[Term, ...]:
    """The spectrum's terms along z: what the planes' `fine` detail shares beyond the specimen."""
    here, correlations = next(fine), np.zeros(2 * CELL)
    for lag, there in enumerate(fine, 1):
        with np.errstate(invalid="ignore", divide="ignore"):
            alike = 2 * cell_means(here * there) / cell_means(here**2 + there**2)
        if not (weight := np.isfinite(alike) * is_measured * share.clip(max=1) ** 4).any():
            break
        seen, noise = (np.average(a, weights=weight) for a in (np.nan_to_num(alike), share))
        # The specimen's part may be the same in both planes, or not alike at all.
        correlations[lag] = np.median([1 + (seen - 1) / noise, seen / noise, 0])
        if abs(correlations[lag]) < _LEAST_COSINE:
            break
    power = np.maximum(1 + 2 * np.fft.fft(correlations).real, _LEAST_COSINE)
    cosines = 2 * np.fft.ifft(np.log(power)).real
    return _notable([(z, 0, 0) for z in range(1, CELL)], cosines[1:CELL])


def _missed_cosines(patches: Array, spectrum: Spectrum) -> Array:
    """What the flatter half of the blocks adds to each of `LAGS`.

    Its low frequencies may be specimen, so it counts only if the spectrum errs at high ones too,
    by more than the blocks differ. Fields that were shifted apart share no spectrum.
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
    high, higher = (np.tensordot(power, expected * (ring > side / n)) for n in (5, 3))
    counts = misfit > _MOST_MISFIT * np.log(higher / (high - higher)).var()
    return np.asarray(2 * np.fft.ifft2(error).real[*np.transpose(LAGS)] * counts)


def _notable(lags: Sequence[tuple[int, int, int]], cosines: Array) -> tuple[Term, ...]:
    """The terms that chance would not give. With no strong one, the noise is white."""
    terms = [(*lag, weight) for lag, weight in zip(lags, cosines.round(3).tolist(), strict=True)]
    is_white = np.abs(cosines).max() < 2 * _LEAST_COSINE
    return () if is_white else tuple(term for term in terms if abs(term[3]) > _LEAST_COSINE)
