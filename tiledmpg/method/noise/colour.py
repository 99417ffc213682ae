"""Measure the spectrum of a sample's noise, within its planes and across them."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tiledmpg.core.values import Array
from tiledmpg.method.noise.features import CELL, PATCH, Description, cell_means
from tiledmpg.method.noise.model import Term
from tiledmpg.method.noise.network import LAGS, Judgement
from tiledmpg.method.noise.spectrum import Spectrum

_LEAST_COSINE = 0.02
_SLIGHT_SHARE = 0.12  # of specimen in the widest detail
_MOST_MISFIT = 0.25  # the mean square of a spectrum's log error, over the variance among blocks


def in_plane(patches: Array, cells: Description, judged: Judgement) -> tuple[Term, ...]:
    """The network's spectrum. In a sample of little but noise, flat blocks may correct it."""
    lags, is_whole = [(0, *lag) for lag in LAGS], cells.is_whole
    if not (terms := _notable(lags, judged.cosines)) or not is_whole.any():
        return ()
    trust = np.exp(-((np.median(judged.log_share[is_whole, -1]) / _SLIGHT_SHARE) ** 2))
    return _notable(lags, judged.cosines + trust * _missed_cosines(patches, Spectrum(terms)))


def along_z(fine: Iterator[Array], share: Array, is_measured: Array) -> tuple[Term, ...]:
    """From what the `fine` detail of some planes, and of each next, shares beyond the specimen."""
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
    """Those that chance would not give. With no strong one, the noise is white."""
    terms = [(*lag, weight) for lag, weight in zip(lags, cosines.round(3).tolist(), strict=True)]
    is_white = np.abs(cosines).max() < 2 * _LEAST_COSINE
    return () if is_white else tuple(term for term in terms if abs(term[3]) > _LEAST_COSINE)
