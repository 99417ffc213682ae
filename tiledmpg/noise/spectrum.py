"""How neighbouring pixels share their noise, and what follows from that for any filter."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.model import NoiseModel, Term

_PERIOD = 64  # long enough for the lags within a block not to wrap around


class Spectrum(NamedTuple):
    """Noise of variance one: measured `terms` if there are any, else a Gaussian correlation."""

    terms: tuple[Term, ...] = ()
    correlation: tuple[float, ...] = ()
    white_share: float = 0.0

    @classmethod
    def of(cls, model: NoiseModel) -> "Spectrum":
        """The spectrum of a model."""
        return cls(model.spectrum, model.correlation, model.white_share)

    def covariance(self, z: int, y: int, x: int) -> float:
        """Between two pixels that lie this far apart."""
        table = _covariance(self)
        return float(table[z, y, x]) if len(table) > 1 or not z else 0.0

    def power(self, filters: Sequence[Array]) -> Array:
        """The variance after each product of three filters: one row each for z, y and x."""
        power = _covariance(self)
        for rows in filters:
            # Each round sums over the first axis, and appends that filter's own.
            power = np.tensordot(power, _overlaps(rows, len(power)), (0, 1))
        return np.maximum(power.real, 1e-9)

    def low_frequency_power(self) -> float:
        """How much stronger than white noise this noise is over wide areas."""
        return float(_covariance(self).sum())

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """A (z, y, x) sample of such noise."""
        white = rng.choice([-1.0, 1.0], shape)
        if not self.terms and not any(self.correlation):
            return white
        table = _covariance(self)
        wrapped = np.zeros(shape)
        places = np.ix_(*(_lags(n) % size for n, size in zip(table.shape, shape, strict=True)))
        np.add.at(wrapped, places, table if shape[0] > 1 else table * (_lags(len(table)) == 0)[:, None, None])
        amplitude = np.sqrt(np.fft.rfftn(wrapped).real.clip(0))
        return np.fft.irfftn(np.fft.rfftn(white) * amplitude, shape, (0, 1, 2))


def dct_matrix(size: int) -> Array:
    """The orthonormal DCT-II, one basis function to a row."""
    matrix: Array = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    matrix[0] /= np.sqrt(2)
    matrix *= np.sqrt(2 / size)
    return matrix


def _lags(period: int) -> Array:
    return np.rint(np.fft.fftfreq(period) * period).astype(int)


@functools.lru_cache(maxsize=16)
def _covariance(spectrum: Spectrum) -> Array:
    """By (z, y, x) lag, with negative lags last. It has one plane if planes share nothing."""
    neighbours = (0.0, 0.0, 0.0, *spectrum.correlation)[-3:]
    is_deep = any(term[0] for term in spectrum.terms) if spectrum.terms else neighbours[0]
    shape = (_PERIOD // 2 if is_deep else 1, _PERIOD, _PERIOD)
    if spectrum.terms:
        cepstrum = np.zeros(shape)
        for z, y, x, weight in spectrum.terms:
            cepstrum[z, y, x] += weight
        table: Array = np.fft.ifftn(np.exp(np.fft.fftn(cepstrum).real)).real
        return table / table[0, 0, 0]
    along = (value ** _lags(n) ** 2 for value, n in zip(neighbours, shape, strict=True))
    table = (1 - spectrum.white_share) * functools.reduce(np.multiply.outer, along)
    table[0, 0, 0] = 1
    return table


def _overlaps(rows: Array, period: int) -> Array:
    """Each row's product with itself, shifted by each lag."""
    waves = np.fft.fft(rows, 2 * _PERIOD)
    overlaps: Array = np.fft.ifft(np.abs(waves) ** 2)[:, _lags(period)]
    return overlaps
