"""Measure the finest detail in small cells. Unless the specimen is as fine, that is its noise."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import grid_shape, slabs
from tiledmpg.compiled.simd import LANES, whole_vectors
from tiledmpg.noise.features import STEPS
from tiledmpg.noise.kernels import WHITE_POWER, sum_cells
from tiledmpg.noise.spectrum import Spectrum

_LEAST_POWER = 0.45  # along one axis, of what white noise would give


class Cells(NamedTuple):
    """For each cell: how many pixels were measured, their mean, and their variance."""

    pixels: Array
    level: Array
    variance: Array


class Rows(NamedTuple):
    """A (z, y, x) array as kernels read it: (value - `zero`) / `unit`, at `flat[start:]`."""

    flat: Array
    start: int
    shape: tuple[int, ...]
    columns: int
    zero: float = 0.0
    unit: float = 1.0

    @classmethod
    def of(cls, values: Array) -> "Rows":
        """A copy, on a scale that suits float32 and keeps whole numbers exact."""
        known = values[np.isfinite(values)]
        zero = float(np.quantile(known[::17], 0.5, method="lower")) if known.size else 0.0
        unit = 2.0 ** int(np.frexp(np.ptp(known) if known.size else 1.0)[1])
        return cls.scaled(values, zero, unit)

    @classmethod
    def scaled(
        cls, values: Array, zero: float, unit: float, missing: Array | None = None
    ) -> "Rows":
        """A copy on a given scale, with NaN for `missing` pixels."""
        shape = (*values.shape[:2], whole_vectors(values.shape[2]))
        flat = np.zeros(np.prod(shape) + LANES, np.float32)
        copy = flat[:-LANES].reshape(shape)[..., : values.shape[2]]
        for part in slabs(values.shape):
            copy[part] = np.subtract(values[part], zero, dtype=np.float64) / unit
        if missing is not None:
            copy[missing] = np.nan
        return cls(flat, 0, shape, values.shape[2], zero, unit)


@dataclass(frozen=True)
class Detail:
    """A second difference along y of one along x. It sees no slope, row or column.

    Attributes:
        steps: How far apart its pixels lie along y and x.
        power: Its variance for noise of variance one.
        overlap: How many of its values make one independent value.
    """

    steps: tuple[int, int]
    power: float
    overlap: float

    @property
    def shows_noise(self) -> bool:
        """Whether it holds a fair share of the noise."""
        return self.power > WHITE_POWER * _LEAST_POWER**2 / 2

    def cells(self, rows: Rows, cell: Sequence[int], before: Sequence[int] = (0, 0, 0)) -> Cells:
        """The cells of an array that starts `before` pixels into the first one."""
        extent = np.add((*rows.shape[:2], rows.columns), before).tolist()
        sums = np.empty((3, *grid_shape(extent, cell)), np.float32)
        sum_cells(*rows[:4], self.steps, tuple(cell), tuple(before), sums)
        count, level, squares = sums
        some = np.maximum(count, 1)
        if (rows.zero, rows.unit) != (0, 1):
            some = some.astype(np.float64)
        level = rows.zero + level / (some * WHITE_POWER) * rows.unit
        return Cells(count, level, squares / (some * self.power) * rows.unit**2)


@functools.lru_cache(maxsize=16)
def details(spectrum: Spectrum) -> tuple[Detail, Detail]:
    """The finest detail that has a fair share of the noise, and one twice as wide.

    A finer one would show only rounding.
    """

    def step(axis: int) -> int:
        *finer, widest = sorted({steps[0] for steps in STEPS})
        for step in finer:
            filters = [_taps(step * (axis == other)) for other in range(3)]
            if spectrum.power(filters).item() > _LEAST_POWER * np.sum(_taps(1) ** 2):
                return step
        return widest

    down, across = step(1), step(2)
    return _detail(spectrum, down, across), _detail(spectrum, 2 * down, 2 * across)


def _detail(spectrum: Spectrum, down: int, across: int) -> Detail:
    power = spectrum.in_plane()
    for axis, step in enumerate((down, across)):
        response = np.abs(np.fft.fft(_taps(step), len(power))) ** 2
        power = power * (response if axis else response.T)
    overlap = np.mean(power**2) / np.mean(power) ** 2
    return Detail((down, across), float(f"{power.mean():.4g}"), float(f"{overlap:.2g}"))


def _taps(step: int) -> Array:
    """A second difference as a row; with no step, a filter that changes nothing."""
    taps = np.zeros((1, 2 * step + 1))
    taps[0, :: step or 1] = (1, -2, 1) if step else 1
    return taps
