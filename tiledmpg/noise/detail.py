"""Read the noise's variance in small cells, from detail that is too fine for the optics."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.spectrum import Spectrum
import os
T=eval(os.environ.get('T','{}'))

_CELL, _LONGEST_STEP = 8, 4
_LEAST_POWER = T.get('lp',0.45)


class Cells(NamedTuple):
    """For each cell: how many pixels were measured, their mean, and their variance."""

    count: Array
    level: Array
    variance: Array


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

    @classmethod
    def finest(cls, spectrum: Spectrum) -> "Detail":
        """The finest that has a fair share of the noise. Finer ones would show only rounding."""

        def step(axis: int) -> int:
            for step in range(1, _LONGEST_STEP):
                filters = [_taps(step * (axis == other)) for other in range(3)]
                if spectrum.power(filters).item() / 6 > _LEAST_POWER:
                    return step
            return _LONGEST_STEP

        return cls.of(spectrum, (step(1), step(2)))

    @classmethod
    def of(cls, spectrum: Spectrum, steps: tuple[int, int]) -> "Detail":
        """The detail with these steps."""
        down, across = (
            _taps(step) * np.exp(0j) for step in steps
        )
        power = spectrum.power([_taps(0), down, across]).item()
        noise = spectrum.draw((1, 128, 128), np.random.default_rng(0))
        detail = _filtered(noise, steps, (1, -2, 1))[0, 8:-8, 8:-8]
        waves = np.abs(np.fft.fft2(detail)) ** 2
        overlap = np.mean(waves**2) / 2 / np.mean(waves) ** 2
        return cls(steps, float(f"{power:.4g}"), float(f"{overlap:.2g}"))

    @property
    def cell(self) -> int:
        """The side of a cell, in pixels."""
        return _CELL * (1 + (min(self.steps) > 1))

    def measure(self, values: Array, cell: tuple[int, ...], before: tuple[int, ...]) -> Cells:
        """The cells of a (z, y, x) array, which starts `before` pixels into the first one."""
        detail = _filtered(values, self.steps, (1, -2, 1))
        level = _filtered(values, self.steps, (1 / 6, 4 / 6, 1 / 6))  # as the detail weighs them
        known = np.isfinite(detail)
        sums = (_cell_sums(np.where(known, a, 0), cell, before) for a in (1.0, level, detail**2))
        return self.cells_of(*sums)

    def cells_of(self, count: Array, level: Array, squares: Array) -> Cells:
        """From the sums of each cell."""
        some = np.maximum(count, 1)
        return Cells(count, level / some, squares / (some * self.power))


def _taps(step: int) -> Array:
    """A second difference as a row; with no step, a filter that changes nothing."""
    taps = np.zeros((1, 2 * step + 1))
    taps[0, :: step or 1] = (1, -2, 1) if step else 1
    return taps


def _filtered(values: Array, steps: tuple[int, int], taps: tuple[float, ...]) -> Array:
    """Three taps along y and then along x. NaN where they pass the border."""
    down, across = steps
    values = np.pad(values, ((0, 0), (down, down), (across, across)), constant_values=np.nan)
    values = taps[0] * (values[:, : -2 * down] + values[:, 2 * down :]) + taps[1] * values[:, down:-down]
    return taps[0] * (values[..., : -2 * across] + values[..., 2 * across :]) + taps[1] * values[..., across:-across]


def _cell_sums(values: Array, cell: tuple[int, ...], before: tuple[int, ...]) -> Array:
    for axis, (side, start) in enumerate(zip(cell, before, strict=True)):
        starts = np.arange(-start, values.shape[axis], side).clip(0)
        values = np.add.reduceat(values, starts, axis) if side > 1 else values
    return values
