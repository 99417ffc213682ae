"""Spatial correlation of the noise: its power in any basis, and its fit to a measured spectrum."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.model import MOST_CORRELATION, NoiseModel

PATCH = 8
RADIUS = np.hypot(*np.indices((PATCH, PATCH)))  # of each coefficient of a patch
# Smooth slopes leak into the first row and column of the DCT, up to its finest terms.
OBLIQUE = np.indices((PATCH, PATCH)).min(axis=0) > 0

_NEGLIGIBLE = 0.03
_CANDIDATES = np.round(np.arange(-0.3, MOST_CORRELATION + 0.01, 0.02), 2)
_WHITE_SHARES = (0.002, 0.005, 0.01, 0.02, 0.035, 0.05, 0.08, 0.12, 0.17, 0.23, 0.3, 0.4, 0.6, 0.8)
# A wider or weaker bump in the spectrum is more likely the specimen's texture than noise.
_MOST_WITH_WHITE, _MOST_WHITE = 0.7, 0.3


class Correlation(NamedTuple):
    """Correlation between neighbours along z, y and x, and the share that is white."""

    z: float = 0.0
    y: float = 0.0
    x: float = 0.0
    white_share: float = 0.0

    @classmethod
    def of(cls, model: NoiseModel) -> "Correlation":
        """The correlation of a model."""
        z, y, x = (0.0, 0.0, 0.0, *model.correlation)[-3:]
        return cls(z, y, x, model.white_share)

    def low_frequency_power(self) -> float:
        """How much stronger than white noise this noise is over wide areas."""
        lags = np.arange(-6, 7)
        power = np.prod([np.sum(value ** (lags * lags)) for value in self[:3]])
        return float(self.white_share + (1 - self.white_share) * power)


def dct_matrix(size: int) -> Array:
    """The orthonormal DCT-II, one basis function to a row."""
    matrix: Array = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    matrix[0] /= np.sqrt(2)
    matrix *= np.sqrt(2 / size)
    return matrix


def noise_power(correlation: Correlation, bases: Sequence[Array]) -> Array:
    """The variance of each coefficient of unit noise, given the basis of each of the last axes."""
    along = correlation[3 - len(bases) : 3]
    coloured = [_axis_power(value, basis) for value, basis in zip(along, bases, strict=True)]
    white = [_axis_power(0.0, basis) for basis in bases]
    share = correlation.white_share
    power: Array = (1 - share) * functools.reduce(np.multiply.outer, coloured)
    return power + share * functools.reduce(np.multiply.outer, white)


def patch_power(correlation: Correlation) -> Array:
    """`noise_power` for the coefficients of a patch."""
    return noise_power(correlation, [dct_matrix(PATCH)] * 2)


def fit_spectrum(measured: Array) -> tuple[Correlation, float]:
    """The in-plane correlation that explains a mean patch spectrum, and the misfit (RMS of logs).

    A specimen has little power where either frequency is high, so a separable correlation is read
    there. Strong correlation leaves only a white floor in that corner, and needs the wider fit.
    """
    measured = np.maximum(measured, 1e-9 * measured.max())
    # Real spectra are seldom quite Gaussian. What matters is the fit where the power is.
    strong, misfit = _best_fit(measured, RADIUS > 2.1, _WHITE_SHARES, emphasis=1)
    if strong.white_share <= _MOST_WHITE and 0.3 < max(strong[:3]) <= _MOST_WITH_WHITE:
        return strong, misfit
    mild, misfit = _best_fit(
        measured, OBLIQUE & (np.indices(RADIUS.shape).max(axis=0) >= 6), (0.0,)
    )
    return Correlation(0.0, significant(mild.y), significant(mild.x)), misfit


def significant(correlation: float) -> float:
    """Zero for a correlation that sampling alone could give."""
    return correlation if abs(correlation) > _NEGLIGIBLE else 0.0


def _best_fit(
    measured: Array, band: Array, shares: Sequence[float], emphasis: float = 0
) -> tuple[Correlation, float]:
    powers = np.array([_axis_power(value, dct_matrix(PATCH)) for value in _CANDIDATES], np.float32)
    rows, columns = np.nonzero(band)
    coloured = powers[:, None, rows] * powers[None, :, columns]
    white = np.array(shares, np.float32)[:, None, None, None]
    target = (measured[band] / measured[band].mean()).astype(np.float32)
    weight = target**emphasis / np.sum(target**emphasis)
    errors = np.log((white + (1 - white) * coloured) / target)
    misfit = errors**2 @ weight - (errors @ weight) ** 2
    share, y, x = np.unravel_index(misfit.argmin(), misfit.shape)
    best = Correlation(0.0, float(_CANDIDATES[y]), float(_CANDIDATES[x]), shares[share])
    return best, float(max(misfit.min(), 0) ** 0.5)


def _axis_power(neighbours: float, basis: Array) -> Array:
    index = np.arange(basis.shape[1])
    covariance = neighbours ** (np.subtract.outer(index, index) ** 2)
    power: Array = np.einsum("ki,ij,kj->k", basis, covariance, basis)
    return np.maximum(power, 1e-9)
