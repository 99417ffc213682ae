"""Measure the finest detail in small cells. Unless the specimen is as fine, that is its noise."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiledmpg.core.boxes import grid_shape, slabs
from tiledmpg.core.compiled import registers
from tiledmpg.core.compiled.arena import scratch
from tiledmpg.core.compiled.jit import inline, kernel
from tiledmpg.core.compiled.simd import LANES, Vector, if_nonnegative, maximum, store, whole_vectors
from tiledmpg.core.values import Array, Shape
from tiledmpg.method.noise.features import STEPS
from tiledmpg.method.noise.spectrum import Spectrum

_LEAST_POWER = 0.45  # along one axis, of what white noise would give
WHITE_POWER = 36  # the sum of the detail's squared taps


class CellMoments(NamedTuple):
    pixels: Array
    level: Array
    variance: Array


class Rows(NamedTuple):
    """A (z, y, x) array as kernels read it: (value - `zero`) / `unit`, at `flat[start:]`."""

    flat: Array
    start: int
    shape: Shape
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

    def cells(
        self, rows: Rows, cell: Sequence[int], before: Sequence[int] = (0, 0, 0)
    ) -> CellMoments:
        """The cells of an array that starts `before` pixels into the first one."""
        extent = np.add((*rows.shape[:2], rows.columns), before).tolist()
        sums = np.empty((3, *grid_shape(extent, cell)), np.float32)
        sum_cells(*rows[:4], self.steps, tuple(cell), tuple(before), sums)
        count, level, squares = sums
        some = np.maximum(count, 1)
        if (rows.zero, rows.unit) != (0, 1):
            some = some.astype(np.float64)
        level = rows.zero + level / (some * WHITE_POWER) * rows.unit
        return CellMoments(count, level, squares / (some * self.power) * rows.unit**2)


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


@inline
def _across(image: Array, at: int, step: int) -> tuple[Vector, Vector]:
    """A second difference along x, and the level under it, weighted by its squared taps."""
    sides = registers.load(image, at - step) + registers.load(image, at + step)
    middle = registers.load(image, at)
    return sides - 2 * middle, sides + 4 * middle


@inline
def _add_rows(
    image: Array, start: int, rows: int, steps: tuple[int, int], ahead: int, lines: Array
) -> None:
    """Entry x of the three `lines` belongs to column x + step, so nothing before a row is read.

    The rows of the next call lie `ahead`.
    """
    (down, across), width = steps, lines.size // 3
    for x in range(0, width, registers.LANES):
        count, levels = registers.load(lines, x), registers.load(lines, width + x)
        squares = registers.load(lines, 2 * width + x)
        for first in range(min(down, rows)):
            at = start + first * width + across + x
            above, here = _across(image, at - down * width, across), _across(image, at, across)
            end = at + (rows - first) * width
            while at < end:
                at += down * width
                below = _across(image, at, across)
                detail = above[0] + below[0] - 2 * here[0]
                square = detail * detail
                count += if_nonnegative(square, 1, 0)
                levels += if_nonnegative(square, above[1] + below[1] + 4 * here[1], 0)
                squares += maximum(square, 0)
                above, here = here, below
                registers.prefetch(image, at + ahead)
        store(lines, x, count)
        store(lines, width + x, levels)
        store(lines, 2 * width + x, squares)


@kernel
def sum_cells(
    image: Array,
    start: int,
    shape: Shape,
    columns: int,
    steps: tuple[int, int],
    cell: Shape,
    before: Shape,
    sums: Array,
) -> None:
    """Add up the count, the level and the squared detail of each cell, leaving out NaN.

    The tile is at `image[start:]`, with room to read a vector past its end.
    """
    planes, rows, width = shape
    lines, ahead = scratch(3 * width, image), (rows if cell[0] > 1 else cell[1]) * width
    for k in range(sums.shape[1]):
        for j in range(sums.shape[2]):
            lines[:] = 0
            front, top = k * cell[0] - before[0], j * cell[1] - before[1]
            top, bottom = max(top, steps[0]), min(top + cell[1], rows - steps[0])
            for z in range(max(front, 0), min(front + cell[0], planes)):
                first = start + (z * rows + top) * width
                _add_rows(image, first, bottom - top, steps, ahead, lines)
            for i in range(sums.shape[3]):
                left = i * cell[2] - before[2] - steps[1]
                count = level = square = np.float32(0)
                for x in range(max(left, 0), min(left + cell[2], columns - 2 * steps[1])):
                    count += lines[np.uint64(x)]
                    level += lines[np.uint64(width + x)]
                    square += lines[np.uint64(2 * width + x)]
                sums[0, k, j, i], sums[1, k, j, i], sums[2, k, j, i] = count, level, square
