"""Tell a volume from a movie or a stack of markers, by how its planes differ.

Through a volume the picture changes bit by bit, until little of it is left. In a movie most of it
stays, perhaps with a shift, and what happens often begins from one frame to the next. Markers have
nothing in common, or as much with a far one as with the next. Only different planes are ever
compared, so their noise drops out.
"""

import statistics
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy  # its parts are loaded when they are first used, which most jobs never do

from tiledmpg.core.values import Array
from tiledmpg.io.image.interpret import Verdict

FEWEST_PLANES = 5

_BINNINGS = (2, 8)  # the second is for a very dim specimen
_FINE, _COARSE = 0.7, 2.5  # the σ of two blurs, between which lies the detail that is compared
_PIXELS_OF_A_SPOT, _SURE_IN_SD, _LEAST_SHARE_IN_COMMON = 12, 8, 0.05
_MOST_LASTING, _MOST_LASTING_IF_THIN, _THIN = 0.8, 0.88, 12
_MOST_RECURRING, _MOST_SUDDEN, _MOST_FLICKER = 0.3, 0.8, 0.4
_LEAST_OVERLAP = 0.75
_JUMP_IN_SD, _OVER_THE_NOISE, _LEAST_CHANGE = 5, 1.5, 0.03


class Stack(NamedTuple):
    """A (plane, y, x) box with NaN for missing pixels. A long stack can also give far planes."""

    planes: Array
    distant: Callable[[], Array] | None = None


class Likeness(NamedTuple):
    """How the detail that adjacent planes have in common behaves.

    Attributes:
        lasting: The share that planes far apart have too, at the shift that suits them best.
        recurring: The share that the distant planes have too. It is measured only if much lasts.
        sudden: The share of its change that comes in lone jumps. Optics would blur those.
        flicker: How far a plane's brightness typically departs from its neighbours', in sd of all
            pixels.
        planes: How many were compared.
    """

    lasting: float
    recurring: float
    sudden: float
    flicker: float
    planes: int


def verdict_on(stacks: Iterable[Stack]) -> Verdict:
    """The verdict from some boxes of one image, or of like ones."""
    found = list(filter(None, map(likeness_of, stacks)))
    if not found:
        return Verdict(False, "its planes show too little in common")
    lasting, recurring, sudden, flicker, planes = map(statistics.median, zip(*found, strict=True))
    most_lasting = _MOST_LASTING_IF_THIN if planes <= _THIN else _MOST_LASTING
    if lasting > most_lasting or recurring > _MOST_RECURRING:
        return Verdict(False, "its planes all show much the same, as in a movie")
    # The more of the picture stays, the more gradually must the rest change.
    if sudden > _MOST_SUDDEN * (1 - lasting) or flicker > _MOST_FLICKER:
        return Verdict(False, "its planes change suddenly, as in a movie or among markers")
    return Verdict(True, "its planes change gradually, as through a volume")


def likeness_of(stack: Stack) -> Likeness | None:
    """A stack's likeness; None if it has too few planes, or adjacent ones share no detail."""
    planes, distant = stack
    for binning in _BINNINGS if len(planes) >= FEWEST_PLANES else ():
        if min(planes.shape[1:]) < 2 * binning:
            break
        detail, noise = _detail(planes, binning)
        flat = detail.reshape(len(detail), -1)
        products = flat @ flat.T
        chance = _SURE_IN_SD * (_PIXELS_OF_A_SPOT / detail.size) ** 0.5
        least = max(chance, _LEAST_SHARE_IN_COMMON) * np.diag(products).mean()
        if np.diag(products, 1).mean() > least:
            lasting, sudden = _lasting(detail, products), _sudden(detail, noise, products)
            recurring = 0.0
            if distant is not None and lasting > _MOST_RECURRING:
                recurring = _recurring(detail, _detail(distant(), binning)[0])
            return Likeness(lasting, recurring, sudden, _flicker(planes), len(detail))
    return None


def _detail(stack: Array, binning: int) -> tuple[Array, Array]:
    """Each plane's detail of middle size; and the same of its noise, by which its rows differ."""
    rows, columns = (size // binning for size in stack.shape[1:])
    cut = stack[:, : rows * binning, : columns * binning]
    lines = np.sum([cut[..., at::binning] for at in range(binning)], axis=0)
    halves = lines.reshape(len(cut), rows, -1, 2, columns).sum(2).transpose(2, 0, 1, 3)
    # What never changes at all is saturated or filled in.
    present = np.isfinite(halves).all(0) & (halves != halves[:, :1]).any((0, 1))
    if not present.any():
        return np.zeros(present.shape), np.zeros(present.shape)
    # On this scale, one bright object does not decide.
    low, high = np.quantile(halves[0][present][::5], [0.01, 0.99])
    shares = (np.where(present, halves - low, 0).clip(0) / (high - low or 1)).astype(np.float32)
    even, odd = np.sqrt(shares + 1 / 20)
    noise = (even - odd) / 2
    most = 2 * float(np.quantile(np.abs(noise[present][::5]), 0.99))  # more is a hot pixel
    noise = noise.clip(-most, most)
    level = np.minimum(even, odd) + np.abs(noise)
    # Over the pixels that are there, or the edge of padding would be a lasting object.
    weights = {sigma: np.maximum(_blur(present, sigma), 1e-9) for sigma in (_FINE, _COARSE)}

    def band(values: Array) -> Array:
        fine, coarse = (_blur(values * present, sigma) / weights[sigma] for sigma in weights)
        detail: Array = (fine - coarse) * present
        for axis in (1, 2):  # a camera's stripes are the same in every plane
            detail -= detail.mean(axis, keepdims=True) * present
        return detail

    return band(level), band(noise)


def _blur(planes: Array, sigma: float) -> Array:
    """A blur as two products with matrices, which is many times quicker for planes this small."""
    down, across = (
        scipy.ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma)
        for size in planes.shape[1:]
    )
    return np.asarray(down.T @ planes.astype(np.float32, copy=False) @ across)


def _lasting(detail: Array, products: Array) -> float:
    spectra, adjacent, shares = scipy.fft.rfft2(detail), np.diag(products, 1), []
    # After a shift, only a part of two planes overlaps.
    overlap = np.outer(*(1 - np.abs(scipy.fft.fftfreq(size)) for size in detail.shape[1:]))
    for lag in {len(detail) // 2, 3 * len(detail) // 4}:
        cross_power = (spectra[lag:] * spectra[:-lag].conj()).mean(0)
        by_shift = scipy.fft.irfft2(cross_power, detail.shape[1:])
        # The earlier and the later planes each have their own brightness, as a movie bleaches.
        # But those at the ends of a volume may be empty.
        common = abs(adjacent[: len(detail) - lag].mean() * adjacent[lag - 1 :].mean()) ** 0.5
        best = np.argmax(by_shift * overlap)  # in a scene that repeats, the least shift
        shared = by_shift.flat[best] / max(overlap.flat[best], _LEAST_OVERLAP)
        shares.append(float(shared / max(common, adjacent.mean() / 2)))
    return min(shares)


def _recurring(detail: Array, distant: Array) -> float:
    own, theirs = (np.vdot(each[1:], each[:-1]) / (len(each) - 1) for each in (detail, distant))
    # Empty planes have next to nothing in common, and must not make a little seem much.
    common = (own * max(theirs, own / 4)) ** 0.5
    return float(np.vdot(detail.mean(0), distant.mean(0)) / common)


def _sudden(detail: Array, noise: Array, products: Array) -> float:
    changes = np.diff(detail, axis=0)
    before, steps, after = changes[:-2], changes[1:-1], changes[2:]
    sizes = np.abs(steps)
    sd = 1.48 * np.median(sizes[sizes > 0][::5]) if sizes.any() else 0.0
    # Noise that is uneven, or of few photons, has far longer tails than its median tells.
    tail = np.quantile(np.abs(np.diff(noise, axis=0)), 0.9999)
    least = max(_JUMP_IN_SD * sd, _OVER_THE_NOISE * tail)
    jumps = np.sum(steps * (steps - (before + after) / 2), where=sizes > least)
    one, two = (np.diag(products, lag).mean() for lag in (1, 2))
    return float(jumps / (2 * len(detail) * max(one - two, _LEAST_CHANGE * one)))


def _flicker(planes: Array) -> float:
    """Over the pixels that three planes all have, or the edge of padding would count."""
    bends = np.diff(planes[:, ::2, ::2], 2, axis=0)
    present = np.isfinite(bends)
    means = bends.sum((1, 2), where=present) / np.maximum(present.sum((1, 2)), 1)
    return float(np.median(np.abs(means)) / np.nanstd(planes[:, ::2, ::2]))
