"""How the noise departs from the model's line from place to place."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.detail import Cells, Detail
from tiledmpg.noise.model import NoiseModel
from tiledmpg.noise.spectrum import Spectrum
import os
T=eval(os.environ.get('T','{}'))

_CLEAR_IN_SD = T.get('clear',3)
_MODEL_ERROR = T.get('me',0.08)
_LEAST_RATIO, _MOST_RATIO = T.get('least',0.05), 100
_TWENTIETHS_APART_IN_SD = 3.3
_MEDIAN_OF_THREE = 0.45  # its variance, over that of one value
_CELL_DEPTH = 8


class CellMap(NamedTuple):
    """A value for each cell of a tile, which starts `before` pixels into the first one."""

    values: Array
    cell: tuple[int, ...]
    before: tuple[int, ...]

    def at(self, places: Sequence[Array]) -> Array:
        """The values on a grid of pixels. Those outside the tile get the nearest."""
        values = self.values
        for axis, along in enumerate(places):
            values = values.take((along + self.before[axis]) // self.cell[axis], axis, mode="clip")
        return values


@dataclass(frozen=True)
class LocalLevel:
    """Gives the variance in each cell as a ratio to the line. Cells are anchored to the image.

    Attributes:
        detail: What is measured.
        cell: Its extent along z, y and x. The first cell's middle is the image's corner.
        spread: How far the ratio is known to stray, as the sd of its logarithm.
    """

    detail: Detail
    cell: tuple[int, int, int]
    spread: float

    @classmethod
    def of(cls, model: NoiseModel, is_deep: bool) -> "LocalLevel":
        """For a model that is to be followed locally. Cells span planes only if `is_deep`."""
        detail = Detail.finest(Spectrum.of(model))
        spread = round(math.log(model.variation or 1) / _TWENTIETHS_APART_IN_SD, 3)
        side = _CELL_DEPTH if is_deep else detail.cell
        return cls(detail, (_CELL_DEPTH if is_deep else 1, side, side), spread)

    def before(self, origin: Sequence[int]) -> tuple[int, ...]:
        """How many pixels of its first cell lie before a tile."""
        return tuple((at + side // 2) % side for at, side in zip(origin, self.cell, strict=True))

    def ratios(self, cells: Cells, expected: Array, photon: float) -> tuple[Array, Array]:
        """The ratio in each cell: from few cells for the solver, and from more for the filter.

        Medians pass over sharp objects, and keep the borders between fields where they are.
        """
        raw = self._raw(cells, expected, photon)
        error = 2 * self.detail.overlap / math.prod(self.cell)
        if self.cell[0] > 1:
            near, near_error = raw, error
            wide, error = _medians(raw, (0, 1, 2)), error * _MEDIAN_OF_THREE**3
        else:
            near, near_error = _medians(raw, (1, 2)) * (1 + error / 3), error * _MEDIAN_OF_THREE**2
            wide, error = _means(near), error / 14
        return self._believed(near, near_error), self._believed(wide, error)

    def by_pixel(self, values: Array, model: NoiseModel) -> Array:
        """The filter's ratio at each pixel of a (z, y, x) array, taken as a whole image."""
        before = self.before((0, 0, 0))
        cells = self.detail.measure(values, self.cell, before)
        _, ratios = self.ratios(cells, model.variance(cells.level), _photon(model))
        return CellMap(ratios, self.cell, before).at(list(map(np.arange, values.shape)))

    def reach(self, distance: int, axis: int, cells: int, aligned: bool) -> int:
        """How far past a tile lie the pixels of `cells` more cells, from `distance` past it."""
        side, step = self.cell[axis], (0, *self.detail.steps)[axis]
        if side == 1:
            return distance
        border = distance + (side // 2 - distance) % side if aligned else distance + side - 1
        return border + cells * side + step

    def _raw(self, cells: Cells, expected: Array, photon: float) -> Array:
        """A cell with few pixels or few photons leans toward the line."""
        prior = expected + photon**2
        raw: Array = (cells.count * cells.variance + prior) / (cells.count * expected + prior)
        return raw

    def _believed(self, ratio: Array, error: float) -> Array:
        """Leave the line as far as the noise is known to vary, or the evidence is clear."""
        error += _MODEL_ERROR**2
        ratio = np.clip(ratio, _LEAST_RATIO, _MOST_RATIO)
        # About the square of the logarithm, but with the same bits on every machine.
        surprise = np.maximum((ratio - 1) ** 2 / ratio, _CLEAR_IN_SD**2 * error)
        usual = self.spread**2 / (self.spread**2 + error)
        believed: Array = 1 + (ratio - 1) * (1 - (1 - usual) * _CLEAR_IN_SD**2 * error / surprise)
        return believed


def measure_variation(crops: Sequence[Array], model: NoiseModel) -> float:
    """`NoiseModel.variation`, leaving out what chance and sharp objects explain."""
    local = LocalLevel.of(model, is_deep=False)
    found = []
    for crop in crops:
        cells = local.detail.measure(crop, local.cell, (0, 0, 0))
        raw = local._raw(cells, model.variance(cells.level), _photon(model))
        found.append(_means(_medians(raw, (1, 2)))[cells.count > 0])
    low, high = np.quantile(np.concatenate(found), [0.05, 0.95])
    error = 2 * local.detail.overlap / math.prod(local.cell) / 9
    excess = math.log(high / low) ** 2 - _TWENTIETHS_APART_IN_SD**2 * error
    return round(math.exp(math.sqrt(max(excess, 0))), 1)


def _photon(model: NoiseModel) -> float:
    return max(model.gain, model.read_noise / 30)


def _neighbours(values: Array, axis: int) -> tuple[Array, Array]:
    index = np.arange(values.shape[axis])
    return values.take(index - 1, axis, mode="clip"), values.take(index + 1, axis, mode="clip")


def _medians(values: Array, axes: Sequence[int]) -> Array:
    for axis in axes:
        before, after = _neighbours(values, axis)
        values = np.clip(values, np.minimum(before, after), np.maximum(before, after))
    return values


def _means(values: Array) -> Array:
    for axis in (1, 2):
        values = (values + np.add(*_neighbours(values, axis))) / 3
    return values
