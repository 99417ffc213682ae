"""Describe each cell of a sample to the network, whatever the image's units and offset.

A sample is cut into square patches of one plane. A cell is the middle of a block twice its side.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tiledmpg.core.values import Array

CELL = 8
PATCH = CELL * CELL
STEPS = tuple(itertools.product((1, 2, 4), (1, 2, 4)))

_MARGIN = CELL // 2
_NEGLIGIBLE = 1e-12  # an energy, in a patch whose range is one


class Description(NamedTuple):
    """Arrays by (patch, row of cells, column of cells).

    Attributes:
        features: What the network sees, along a last axis.
        is_whole: Whether the cell's block holds enough pixels to be predicted.
        level: Its mean, in the image's units.
        energy: The mean square of its detail for each of `STEPS`, along a last axis.
    """

    features: Array
    is_whole: Array
    level: Array
    energy: Array


def patches_of(planes: Sequence[Array]) -> Array:
    """(y, x) planes as a stack of patches, filled up with NaN."""
    patches = [np.empty((0, PATCH, PATCH))]
    for plane in planes:
        margins = [(0, -side % PATCH) for side in plane.shape]
        padded = np.pad(plane, margins, constant_values=np.nan)
        rows = padded.reshape(-1, PATCH, padded.shape[1] // PATCH, PATCH)
        patches.append(rows.swapaxes(1, 2).reshape(-1, PATCH, PATCH))
    return np.concatenate(patches)


def describe(patches: Array) -> Description:
    """The cells of patches that have NaN for missing pixels."""
    is_missing = np.isnan(patches)
    low, high = (pick.reduce(patches, (1, 2), keepdims=True) for pick in (np.fmin, np.fmax))
    low, span = np.nan_to_num(low), np.where(high > low, high - low, 1)
    values = ((patches - low) / span).astype(np.float32)
    values, is_whole = _filled(values)
    missing = cell_means(inner(is_missing))
    is_whole &= missing <= 1 / 2
    details = {steps: detail(values, steps) for steps in STEPS}
    energy = np.stack([cell_means(each**2) for each in details.values()], -1)
    level = low + span * cell_means(inner(values))

    logs = np.log(np.concatenate([energy, _band_powers(values)], -1) + _NEGLIGIBLE)
    typical = logs[..., : len(STEPS)].mean(-1)
    varies = is_whole & energy.any(-1)
    absolute = typical + 2 * np.log(span)
    reference = np.median(absolute[varies]) if varies.any() else 0.0
    darkest = np.quantile(level[is_whole], 0.02) if is_whole.any() else 0.0
    sd = np.exp(reference / 2)
    scalars = (
        varies,
        np.where(varies, absolute - reference, 0).clip(-16, 16) / 2,
        np.arcsinh((level - darkest) / sd).clip(max=10) / 2,
        np.full(level.shape, np.log(np.clip(_least_step(patches) / sd, 0.01, 100)) / 2),
        4 * missing,
        4 * _block_means(is_missing),
        *(2 * cell_means(inner(values) == inner(values, *by)) for by in ((0, 1), (1, 0))),
        *(each for step in (1, 2, 4) for each in _shape(values, details[step, step], step)),
        *(np.broadcast_to(each, level.shape) for each in _periodicity(details[1, 1], is_whole)),
    )
    spectrum = (logs - typical[..., None]).clip(-12, 16) / 2
    features = np.concatenate([np.stack(scalars, -1), spectrum], -1, dtype=np.float32)
    return Description(features, is_whole, level, energy * span[..., None] ** 2)


def detail(patches: Array, steps: tuple[int, int]) -> Array:
    """A second difference along y of one along x, in the cells. It keeps white noise's variance."""
    down, across = steps
    columns = (slice(_MARGIN + by, PATCH - _MARGIN + by) for by in (-across, 0, across))
    left, middle, right = (patches[..., each] for each in columns)
    rows = (left - middle) + (right - middle)
    above, here, below = (rows[:, _MARGIN + by : PATCH - _MARGIN + by] for by in (-down, 0, down))
    return np.asarray(((above - here) + (below - here)) / 6)


def cell_means(covered: Array) -> Array:
    """The mean in each cell, from the part of each patch that cells cover."""
    means = np.eye(PATCH // CELL - 1, dtype=np.float32).repeat(CELL, 1) / CELL
    return np.asarray(means @ covered @ means.T)


def mean_around(values: Array) -> Array:
    """The mean of those eight neighbours in the plane that are finite."""
    known = np.isfinite(values)
    rows, columns = (
        np.eye(n, k=-1, dtype="f4") + np.eye(n, dtype="f4") + np.eye(n, k=1, dtype="f4")
        for n in values.shape[1:]
    )
    total, count = (rows @ each @ columns - each for each in (np.where(known, values, 0), known))
    return np.asarray(total / np.where(count > 0, count, np.nan))


def inner(patches: Array, down: int = 0, across: int = 0) -> Array:
    """The part that cells cover, or that moved by some pixels."""
    return patches[:, *(slice(_MARGIN + by, PATCH - _MARGIN + by) for by in (down, across))]


def _filled(values: Array) -> tuple[Array, Array]:
    """Patches whose gaps are filled from their rims, and the blocks that this has made whole."""
    for _ in range(_MARGIN):
        if (gappy := np.isnan(values).any((1, 2))).any():
            some = values[gappy]
            values[gappy] = np.where(np.isnan(some), mean_around(some), some)
    return np.nan_to_num(values), _block_means(np.isnan(values)) == 0


def _block_means(patches: Array) -> Array:
    means = _windows(np.full(2 * CELL, 1 / (2 * CELL), np.float32))
    return np.asarray(means @ patches.astype(np.float32) @ means.T)


def _least_step(patches: Array) -> float:
    """The step to which values were rounded, if they were."""
    distinct = np.unique(patches[:, :: CELL + 1])
    return float(np.fmin.reduce(np.diff(distinct), initial=np.inf))


def _shape(values: Array, fine: Array, step: int) -> list[Array]:
    """What a spectrum does not show: tails, skew, and whether the detail follows the light."""

    def rms(each: Array) -> Array:
        return np.asarray(np.sqrt(cell_means(each * each) + _NEGLIGIBLE))

    middle, size = inner(values), np.abs(fine)
    sides = ((0, step), (0, -step), (step, 0), (-step, 0))
    around = np.asarray(sum(inner(values, *by) - middle for by in sides) / np.float32(4))
    light = middle + around
    light -= by_pixel(cell_means(light))
    return [
        4 * cell_means(size) / rms(fine) - 3,
        4 * cell_means(np.abs(around)) / rms(around) - 3,
        4 * cell_means(around * np.abs(around)) / rms(around) ** 2,
        8 * cell_means(size * light) / (rms(fine) * rms(light)),
    ]


def _periodicity(fine: Array, is_whole: Array) -> Array:
    """How the detail's size repeats in each patch: JPEG, a colour mosaic and enlarging show so."""
    size = np.abs(fine)
    size *= by_pixel(is_whole / (cell_means(size) + np.float32(_NEGLIGIBLE)))
    profiles = np.stack([size.mean(1), size.mean(2)]).reshape(2, len(size), -1, CELL).mean(2)
    strengths = np.abs(np.fft.rfft(profiles))
    relative = strengths[..., 1:] / (strengths[..., :1] + _NEGLIGIBLE)
    return np.arcsinh(30 * relative).swapaxes(1, 2).reshape(-1, len(size), 1, 1)


def by_pixel(of_cells: Array) -> Array:
    return of_cells.repeat(CELL, 1).repeat(CELL, 2)


def _windows(taps: Array) -> Array:
    """Rows of `taps` for each block along a patch."""
    placed = np.pad(np.atleast_2d(taps), ((0, 0), (0, PATCH - 2 * CELL)))
    return np.concatenate([np.roll(placed, at, 1) for at in range(0, PATCH - CELL, CELL)])


@functools.cache
def _fourier_tables() -> tuple[Array, Array, Array, Array]:
    """Hann-tapered waves along y and x, a constant's share of each, and the band of each."""
    window = np.sin(np.pi * (np.arange(2 * CELL) + 0.5) / (2 * CELL)) ** 2
    along_x = np.fft.fft(np.diag(window / np.linalg.norm(window))).T.astype(np.complex64)
    along_y = along_x[: CELL + 1]
    constant = np.outer(along_y.sum(1), along_x.sum(1)).ravel()
    groups = np.array([0, 1, 2, 3, 3, 4, 4, 5, 5, 5, 6, 6, 7, 7, 8, 9])
    band = np.add.outer(10 * groups[: CELL + 1], groups).ravel()
    members = (band[:, None] == np.unique(band)[1:]).astype(np.float32)
    return _windows(along_y), _windows(along_x), constant / constant[0], members / members.sum(0)


def _band_powers(values: Array) -> Array:
    """The power of each block, less its mean, in bands of frequencies."""
    along_y, along_x, constant, bands = _fourier_tables()
    waves = (along_y @ values).reshape(-1, PATCH) @ along_x.T
    blocks = PATCH // CELL - 1
    waves = waves.reshape(len(values), blocks, -1, blocks, 2 * CELL).swapaxes(2, 3)
    waves = waves.reshape(-1, len(constant))
    waves -= waves[:, :1] * constant
    powers = (waves.real**2 + waves.imag**2) @ bands
    return np.asarray(powers.reshape(len(values), blocks, blocks, -1))
