"""How the noise departs from the model's line from place to place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.core.values import Array, Shape
from tiledmpg.method.noise.detail import Detail, Rows, details
from tiledmpg.method.noise.features import CELL
from tiledmpg.method.noise.model import NoiseModel, findings, photon_of
from tiledmpg.method.noise.spectrum import Spectrum

MOST_RATIO = 100.0

_LEAN_HIGH = 1.3  # noise that is left in a narrow place costs more than detail that is lost there
_CLEAR_DEPARTURE = 0.135  # the square of a ratio's logarithm that chance rarely reaches


class CellMap(NamedTuple):
    """A value for each cell of a tile, which starts `before` pixels into the first one."""

    values: Array
    cell: Shape
    before: Shape

    def at(self, places: Sequence[Array | None]) -> Array:
        """The values on a grid of pixels; past the tile, the nearest. None leaves an axis."""
        values = self.values
        for axis, along in enumerate(places):
            if along is not None:
                cells = (along + self.before[axis]) // self.cell[axis]
                values = values.take(cells, axis, mode="clip")
        return values


EVEN = CellMap(np.ones((1, 1, 1), np.float32), (1, 1, 1), (0, 0, 0))


@dataclass(frozen=True)
class LocalLevel:
    """Gives the variance in each cell as a ratio to the line. Cells are anchored to the image.

    Attributes:
        details: A fine one, and a wider one that must bear it out.
        cell: Its extent along z, y and x. The first cell's middle is the image's corner.
        is_uneven: Whether the noise is known to vary, so that one cell alone is believed too.
        ceiling: The highest ratio. Beyond it, this specimen's texture would pass for noise.
    """

    details: tuple[Detail, Detail]
    cell: tuple[int, int, int]
    is_uneven: bool = False
    ceiling: float = MOST_RATIO

    @classmethod
    def of(cls, model: NoiseModel, is_deep: bool, ceiling: float = MOST_RATIO) -> "LocalLevel":
        cell = (CELL if is_deep else 1, CELL, CELL)
        return cls(details(Spectrum.of(model)), cell, "variation" in findings(model), ceiling)

    def ratios(
        self, rows: Rows, origin: Sequence[int], line: Callable[[Array], Array], photon: float
    ) -> list[CellMap]:
        """A tile's two maps: from few cells for the solver, and from more for the filter."""
        before = tuple((at + side // 2) % side for at, side in zip(origin, self.cell, strict=True))
        own_fine, own_wider = (self._raw(each, rows, before, line, photon) for each in self.details)
        maps = []
        for fine, wider in zip(self._pooled(own_fine), self._pooled(own_wider), strict=True):
            # Interpolation dulls the fine detail in some places, and objects raise the wider.
            ratio = _median(fine, wider, 1)
            if self.is_uneven:
                # Pooling passes over narrow noisy places, such as shadows that were divided out.
                own = np.minimum(own_wider, own_fine**2 / own_wider)
                ratio = np.maximum(ratio, _LEAN_HIGH * own)
            else:
                # About the square of the logarithm, but with the same bits on every machine.
                departure = np.maximum((ratio - 1) ** 2 / ratio, _CLEAR_DEPARTURE)
                ratio = 1 + (ratio - 1) * (1 - _CLEAR_DEPARTURE / departure)
            maps.append(CellMap(ratio.clip(1 / MOST_RATIO, self.ceiling), self.cell, before))
        return maps

    def by_pixel(
        self, values: Array, model: NoiseModel, origin: Sequence[int] = (0, 0, 0)
    ) -> Array:
        """The filter's ratio at each pixel of a (z, y, x) array."""
        _, wide = self.ratios(Rows.of(values), origin, model.variance, photon_of(model))
        return wide.at(list(map(np.arange, values.shape)))

    def erring_high(self, values: Array, model: NoiseModel) -> Array:
        """`by_pixel`; where the noise is uneven, at least each cell's own ratio."""
        pooled = self.by_pixel(values, model)
        if not self.is_uneven:
            return pooled
        rows, photon = Rows.of(values), photon_of(model)
        raws = [self._raw(each, rows, (0, 0, 0), model.variance, photon) for each in self.details]
        own = CellMap(np.minimum(*raws).clip(max=self.ceiling), self.cell, (0, 0, 0))
        return np.asarray(np.maximum(pooled, own.at(list(map(np.arange, values.shape)))))

    def reach(self, near: Any, wide: Any, aligned: Sequence[bool]) -> list[int]:
        """How far past a tile lie the pixels behind both `ratios`, at these distances past it."""
        reaches, steps = [], (0, *self.details[-1].steps)
        for axis, (side, step) in enumerate(zip(self.cell, steps, strict=True)):
            distance = int(max(near[axis], wide[axis] + side))
            distance += (side // 2 - distance) % side if aligned[axis] else side - 1
            reaches.append(distance + side * (self.cell[0] == 1) + step if side > 1 else 0)
        return reaches

    def _raw(
        self,
        detail: Detail,
        rows: Rows,
        before: Sequence[int],
        line: Callable[[Array], Array],
        photon: float,
    ) -> Array:
        """A cell with few pixels or few photons leans toward the line."""
        count, level, variance = detail.cells(rows, self.cell, before)
        expected = line(level)
        prior = expected + photon**2
        return np.asarray((count * variance + prior) / (count * expected + prior))

    def _pooled(self, raw: Array) -> tuple[Array, Array]:
        """Medians pass over sharp objects, and keep the borders between fields where they are."""
        if self.cell[0] > 1:
            return raw, _medians(raw, (0, 1, 2))
        near = _medians(raw, (1, 2))
        return near, _means(near)


def _median(first: Array, second: Array, third: Array | int) -> Array:
    low, high = np.minimum(first, second), np.maximum(first, second)
    return np.asarray(np.maximum(low, np.minimum(high, third)))


def _neighbours(values: Array, axis: int) -> tuple[Array, Array]:
    """Before and after each value. One at an end stands in for that which it lacks."""
    along = values.swapaxes(0, axis)
    before, after = np.empty_like(along), np.empty_like(along)
    before[0], before[1:], after[:-1], after[-1] = along[0], along[:-1], along[1:], along[-1]
    return before.swapaxes(0, axis), after.swapaxes(0, axis)


def _medians(values: Array, axes: Sequence[int]) -> Array:
    for axis in axes:
        values = _median(*_neighbours(values, axis), values)
    return values


def _means(values: Array) -> Array:
    for axis in (1, 2):
        values = (values + np.add(*_neighbours(values, axis))) / 3
    return values
