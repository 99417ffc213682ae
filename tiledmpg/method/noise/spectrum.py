"""How neighbouring pixels share their noise, and what follows from that for any filter."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tiledmpg.core.values import Array
from tiledmpg.method.noise.model import MOST_CORRELATION, NoiseModel, Term

_PERIOD = 64  # long enough for the lags within a block not to wrap around


class Spectrum(NamedTuple):
    """Noise of variance one: measured `terms` if there are any, else a Gaussian correlation."""

    terms: tuple[Term, ...] = ()
    correlation: tuple[float, ...] = ()
    white_share: float = 0.0

    @classmethod
    def of(cls, model: NoiseModel) -> "Spectrum":
        """The spectrum of a model. A correlation that was edited overrules the terms."""
        measured, given = cls(model.spectrum), (0.0, 0.0, 0.0, *model.correlation)[-3:]
        if model.spectrum and np.allclose(measured.between_neighbours(), given, atol=0.015):
            return measured
        return cls((), model.correlation, model.white_share)

    def between_neighbours(self) -> tuple[float, ...]:
        """The correlation along z, y and x, as a model holds it."""
        table = _covariance(self)
        found = (table[1, 0, 0] if len(table) > 1 else 0, table[0, 1, 0], table[0, 0, 1])
        return tuple((np.clip(found, -MOST_CORRELATION, MOST_CORRELATION).round(2) + 0).tolist())

    def in_plane(self) -> Array:
        """The power of one plane, by the (y, x) frequencies of an FFT."""
        return np.asarray(np.fft.fft2(_covariance(self)[0]).real)

    def power(self, filters: Sequence[Array]) -> Array:
        """The variance after each product of three filters: one row each for z, y and x."""
        power = _covariance(self)
        for rows in filters:
            # Each round sums over the first axis, and appends that filter's own.
            power = np.tensordot(power, _overlaps(rows, len(power)), (0, 1))
        return np.asarray(np.maximum(power.real, 1e-9))

    def low_frequency_power(self) -> float:
        """How much stronger than white noise this noise is over wide areas."""
        return float(_covariance(self).sum())

    def colour(self, white: Array) -> Array:
        """Give this spectrum to (z, y, x) noise that is white."""
        shape = white.shape
        if not self.terms and not any(self.correlation):
            return white
        table, wrapped = _covariance(self)[: None if shape[0] > 1 else 1], np.zeros(shape)
        places = np.ix_(*(_lags(n) % size for n, size in zip(table.shape, shape, strict=True)))
        np.add.at(wrapped, places, table)
        amplitude = np.sqrt(np.fft.rfftn(wrapped).real.clip(0))
        return np.fft.irfftn(np.fft.rfftn(white) * amplitude, shape, (0, 1, 2))


def dct_matrix(size: int) -> Array:
    """The orthonormal DCT-II, one basis function to a row."""
    matrix: Array = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    matrix[0] /= np.sqrt(2)
    matrix *= np.sqrt(2 / size)
    return matrix


def _lags(period: int) -> Array:
    return np.array(np.rint(np.fft.fftfreq(period) * period), int)


@functools.lru_cache(maxsize=16)
def _covariance(spectrum: Spectrum) -> Array:
    """The covariance by (z, y, x) lag, negative ones last. One plane, if planes share nothing."""
    neighbours = (0.0, 0.0, 0.0, *spectrum.correlation)[-3:]
    is_deep = any(term[0] for term in spectrum.terms) if spectrum.terms else neighbours[0]
    shape = (_PERIOD // 2 if is_deep else 1, _PERIOD, _PERIOD)
    if spectrum.terms:
        cepstrum = np.zeros(shape)
        for z, y, x, weight in spectrum.terms:
            cepstrum[z, y, x] += weight
        table: Array = np.fft.ifftn(np.exp(np.fft.fftn(cepstrum).real)).real
        table /= table[0, 0, 0]
        return table
    along = (value ** _lags(n) ** 2 for value, n in zip(neighbours, shape, strict=True))
    shared: Array = (1 - spectrum.white_share) * functools.reduce(np.multiply.outer, along)
    shared[0, 0, 0] = 1
    return shared


def _overlaps(rows: Array, period: int) -> Array:
    waves = np.fft.fft(rows, 2 * _PERIOD)
    return np.asarray(np.fft.ifft(np.abs(waves) ** 2)[:, _lags(period)])
