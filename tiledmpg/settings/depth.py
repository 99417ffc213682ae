"""Tell a volume from a movie or a stack of markers, by how its planes differ.

Through a volume the picture changes bit by bit, until little of it is left. In a movie most of it
stays, perhaps with a shift, and what happens often begins from one frame to the next. Markers have
nothing in common, or as much with a far one as with the next. Only different planes are ever
compared, so their noise drops out.
"""

import statistics
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from tiledmpg.aliases import Array
from tiledmpg.image.interpret import Verdict

FEWEST_PLANES = 5

_BINNINGS = (2, 8)  # the second is for a very dim specimen
_FINE, _COARSE = 0.7, 2.5  # the σ of two blurs, between which lies the detail that is compared
_PIXELS_OF_A_SPOT, _SURE_IN_SD, _LEAST_SHARE_IN_COMMON = 12, 8, 0.05
_MOST_LASTING, _MOST_SUDDEN = 0.75, 0.8
_JUMP_IN_SD, _LEAST_CHANGE = 5, 0.03


class Likeness(NamedTuple):
    """Of the detail that adjacent planes have in common.

    Attributes:
        lasting: The share that planes far apart have too, at the shift that suits them best.
        sudden: The share of its change that comes in lone jumps. Optics would blur those.
    """

    lasting: float
    sudden: float


def verdict_on(stacks: Iterable[Array]) -> Verdict:
    """From some (plane, y, x) boxes of one stack or of like ones, with NaN for missing pixels."""
    found = list(filter(None, map(likeness_of, stacks)))
    if not found:
        return Verdict(False, "its planes show too little in common")
    lasting, sudden = map(statistics.median, zip(*found, strict=True))
    if lasting > _MOST_LASTING:
        return Verdict(False, "its planes all show much the same, as in a movie")
    # The more of the picture stays, the more gradually must the rest change.
    if sudden > _MOST_SUDDEN * (1 - lasting):
        return Verdict(False, "its planes change suddenly, as in a movie or among markers")
    return Verdict(True, "its planes change gradually, as through a volume")


def likeness_of(stack: Array) -> Likeness | None:
    """None if there are too few planes, or if adjacent ones have no detail in common."""
    for binning in _BINNINGS if len(stack) >= FEWEST_PLANES else ():
        if min(stack.shape[1:]) < 2 * binning:
            break
        detail = _detail(stack, binning)
        flat = detail.reshape(len(detail), -1)
        products = flat @ flat.T
        chance = _SURE_IN_SD * (_PIXELS_OF_A_SPOT / detail.size) ** 0.5
        least = max(chance, _LEAST_SHARE_IN_COMMON) * np.diag(products).mean()
        if np.diag(products, 1).mean() > least:
            return Likeness(_lasting(detail, products), _sudden(detail, products))
    return None


def _detail(stack: Array, binning: int) -> Array:
    """Each plane's detail of middle size, on a scale on which one bright object does not decide."""
    rows, columns = (size // binning for size in stack.shape[1:])
    cut = stack[:, : rows * binning, : columns * binning]
    binned = cut.reshape(len(cut), rows, binning, columns, binning).mean((2, 4))
    if not (present := np.isfinite(binned)).any():
        return np.zeros(binned.shape)
    low, high = np.quantile(binned[present], [0.01, 0.99])
    roots = np.sqrt(np.where(present, binned - low, 0).clip(0) + (high - low) / 20)

    def blurred(sigma: float) -> Array:
        """Over the pixels that are there, or the edge of padding would be a lasting object."""
        sums, weights = (
            scipy.ndimage.gaussian_filter(each, sigma, axes=(1, 2))
            for each in (roots * present, present.astype(float))
        )
        return np.asarray(sums / np.maximum(weights, 1e-9))

    return np.asarray((blurred(_FINE) - blurred(_COARSE)) * present)


def _lasting(detail: Array, products: Array) -> float:
    spectra, adjacent, shares = scipy.fft.rfft2(detail), np.diag(products, 1), []
    for lag in {len(detail) // 2, 3 * len(detail) // 4}:
        by_shift = scipy.fft.irfft2(
            (spectra[lag:] * spectra[:-lag].conj()).mean(0), detail.shape[1:]
        )
        # The earlier and the later planes each have their own brightness, as a movie bleaches.
        common = abs(adjacent[: len(detail) - lag].mean() * adjacent[lag - 1 :].mean()) ** 0.5
        shares.append(float(by_shift.max() / common) if common else 0.0)
    return min(shares)


def _sudden(detail: Array, products: Array) -> float:
    before, steps, after = (np.diff(detail, axis=0)[at:][: len(detail) - 3] for at in range(3))
    sizes = np.abs(steps)
    sd = 1.48 * np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    jumps = np.sum(steps * (steps - (before + after) / 2), where=sizes > _JUMP_IN_SD * sd)
    one, two = (np.diag(products, lag).mean() for lag in (1, 2))
    return float(jumps / (2 * len(detail) * max(one - two, _LEAST_CHANGE * one)))
