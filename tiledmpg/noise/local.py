"""How the noise departs from the model's line from place to place."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.detail import Detail, Rows, details
from tiledmpg.noise.model import NOTABLE_VARIATION, NoiseModel, photon_of
from tiledmpg.noise.readings import Readings
from tiledmpg.noise.spectrum import Spectrum
from tiledmpg.noise.threads import for_crops

_CELL = 8
V="";ERR=0.015;WID=2
_LEAN_HIGH = 1.3
_CLEAR_IN_SD = 3
_MODEL_ERROR, _SPREAD_HALF_BELIEVED = 0.08, 0.32
_LEAST_RATIO, MOST_RATIO = 0.05, 100
_TWENTIETHS_APART_IN_SD = 3.3
_NOTABLE_SPREAD = round(math.log(NOTABLE_VARIATION) / _TWENTIETHS_APART_IN_SD, 3)
# The variance of a median of three, and of the 3 x 3 mean of 3 x 3 medians, over that of one cell.
_MEDIAN_OF_THREE, _MEAN_OF_MEDIANS = 0.45, 1 / 14


class CellMap(NamedTuple):
    """A value for each cell of a tile, which starts `before` pixels into the first one."""

    values: Array
    cell: tuple[int, ...]
    before: tuple[int, ...]

    def at(self, places: Sequence[Array | None]) -> Array:
        """The values on a grid of pixels; past the tile, the nearest. None leaves an axis."""
        values = self.values
        for axis, along in enumerate(places):
            if along is not None:
                values = values.take(
                    (along + self.before[axis]) // self.cell[axis], axis, mode="clip"
                )
        return values


EVEN = CellMap(np.ones((1, 1, 1), np.float32), (1, 1, 1), (0, 0, 0))


@dataclass(frozen=True)
class LocalLevel:
    """Gives the variance in each cell as a ratio to the line. Cells are anchored to the image.

    Attributes:
        details: A fine one, and a wider one that must bear it out. Interpolation dulls the fine
            one more in some places than in others, and sharp objects raise the wider.
        cell: Its extent along z, y and x. The first cell's middle is the image's corner.
        spread: How far the ratio is known to stray, as the sd of its logarithm.
    """

    details: tuple[Detail, Detail]
    cell: tuple[int, int, int]
    spread: float
    ceiling: float = MOST_RATIO

    @classmethod
    def of(cls, model: NoiseModel, is_deep: bool, ceiling: float = MOST_RATIO) -> "LocalLevel":
        """For a model that is to be followed locally. Cells span planes only if `is_deep`."""
        both, variation = details(Spectrum.of(model)), model.variation or 1
        side = 2 * _CELL if min(both[0].steps) > 1 and not is_deep and "F" not in V else _CELL
        return cls(
            both,
            (_CELL if is_deep else 1, side, side),
            round(math.log(variation) / _TWENTIETHS_APART_IN_SD, 3),
            ceiling,
        )

    def ratios(
        self, rows: Rows, origin: Sequence[int], line: Callable[[Array], Array], photon: float
    ) -> list[CellMap]:
        """For a tile at `origin`: from few cells for the solver, and from more for the filter."""
        before = tuple((at + side // 2) % side for at, side in zip(origin, self.cell, strict=True))
        raws = [self._raw(each, rows, before, line, photon) for each in self.details]
        pooled = zip(*map(self._pooled, raws), strict=True)
        maps = []
        for both, error in zip(pooled, self._errors(), strict=True):
            ratio = _agreed(*both)
            if self.spread >= _NOTABLE_SPREAD and "B" not in V:
                # Pooling passes over narrow noisy places, such as shadows that were divided out.
                ratio = np.maximum(ratio, _LEAN_HIGH * _without_specimen(*raws))
            maps.append(CellMap(self._believed(ratio, error), self.cell, before))
        return maps

    def by_pixel(
        self, values: Array, model: NoiseModel, origin: Sequence[int] = (0, 0, 0)
    ) -> Array:
        """The filter's ratio at each pixel of a (z, y, x) array."""
        _, wide = self.ratios(Rows.of(values), origin, model.variance, photon_of(model))
        return wide.at(list(map(np.arange, values.shape)))

    def erring_high(self, values: Array, model: NoiseModel) -> Array:
        """`by_pixel`, raised toward each cell's own ratio as far as the noise is known to vary.

        Noise that is left costs more than detail that is lost.
        """
        if "E" in V: return self.by_pixel(values, model)
        raw = CellMap(np.min(self._raws_of_sample(values, model), axis=0), self.cell, (0, 0, 0))
        pooled, own = self.by_pixel(values, model), raw.at(list(map(np.arange, values.shape)))
        share = self.spread**2 / (self.spread**2 + _SPREAD_HALF_BELIEVED**2)
        return np.asarray(pooled + share * np.maximum(own.clip(max=self.ceiling) - pooled, 0))

    def reach(self, near: Sequence[int], wide: Any, aligned: Sequence[bool]) -> list[int]:
        """How far past a tile lie the pixels behind both `ratios`, at these distances past it."""
        reaches = []
        for axis, (side, step) in enumerate(
            zip(self.cell, (0, *self.details[-1].steps), strict=True)
        ):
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
        raw: Array = (count * variance + prior) / (count * expected + prior)
        return raw

    def _raws_of_sample(self, values: Array, model: NoiseModel) -> list[Array]:
        rows, photon = Rows.of(values), photon_of(model)
        return [self._raw(each, rows, (0, 0, 0), model.variance, photon) for each in self.details]

    def _pooled(self, raw: Array) -> tuple[Array, Array]:
        """Medians pass over sharp objects, and keep the borders between fields where they are."""
        if self.cell[0] > 1:
            return raw, _medians(raw, (0, 1, 2))
        near = _medians(raw, (1, 2)) * (1 + self._error / 3*("G" not in V))  # such medians lie below the mean
        return near, _means(near)

    @property
    def _error(self) -> float:
        """The variance of one cell's ratio."""
        return 2 * self.details[0].overlap / math.prod(self.cell)

    def _errors(self) -> list[float]:
        """The same for the results of `_pooled`."""
        is_deep = self.cell[0] > 1
        shares = (1, _MEDIAN_OF_THREE**3) if is_deep else (_MEDIAN_OF_THREE**2, _MEAN_OF_MEDIANS)
        return [share * self._error for share in shares]

    def _believed(self, ratio: Array, error: float) -> Array:
        """Leave the line as far as the noise is known to vary, or the evidence is clear."""
        if 'C' in V: return np.clip(ratio, _LEAST_RATIO, self.ceiling)
        if 'D' in V: error=ERR
        error += _MODEL_ERROR**2
        ratio, clear = np.clip(ratio, _LEAST_RATIO, self.ceiling), _CLEAR_IN_SD**2 * error
        # About the square of the logarithm, but with the same bits on every machine.
        surprise = np.maximum((ratio - 1) ** 2 / ratio, clear)
        doubted = error / (self.spread**2 + error)
        believed: Array = 1 + (ratio - 1) * (1 - doubted * clear / surprise)
        return believed


def variation_of(cells: Readings, model: NoiseModel) -> float:
    """`NoiseModel.variation` in a sample, without what chance explains."""
    prior = photon_of(model) ** 2 / _CELL
    ratio = (cells.variance + prior) / (model.variance(cells.level) + prior)
    weight = _means(cells.weight)
    sure = weight > 0.5 * np.median(weight[weight > 0])
    pooled = _means(cells.weight * ratio)[sure] / weight[sure]
    low, high = np.quantile(pooled, [0.05, 0.95])
    chance = 2 * details(cells.spectrum)[0].overlap / _CELL**2 / 7
    excess = math.log(high / low) ** 2 - _TWENTIETHS_APART_IN_SD**2 * chance
    return round(math.exp(math.sqrt(max(excess, 0))), 1)


TOL=0.005;OV=4
def ceiling_of(cells: Readings, model: NoiseModel) -> float:
    """The highest ratio that tiles may believe: beyond it, they would take texture for noise."""
    used, photon = cells.weight > 0, photon_of(model)
    due, noise = (each[used] + photon**2 / _CELL for each in (model.variance(cells.level), cells.variance))
    local = LocalLevel.of(model, is_deep=False)
    ratios = local.ratios(Rows.of(cells.patches), (0, 0, 0), model.variance, photon)[1]
    middles = _CELL * np.arange(1, _CELL)
    ladder = np.geomspace(1, MOST_RATIO, 14)
    taken = due * np.minimum(ratios.at([None, middles, middles])[used], ladder[:, None])
    cost = np.sum((taken - noise) ** 2 / (taken + noise) / np.where(taken > noise, OV, 1), axis=1)
    return round(float(ladder[cost <= cost.min() + TOL * noise.sum()].max()), 1)


def _without_specimen(fine: Array, wider: Array) -> Array:
    """Noise raises both details alike, and the specimen raises the wider far more."""
    return np.asarray(np.minimum(wider, fine**2 / wider))


def _agreed(fine: Array, wider: Array) -> Array:
    """The ratio nearest to one that both details bear out."""
    least = np.minimum(np.minimum(fine, wider), _LEAN_HIGH * _without_specimen(fine, wider))
    if "H" in V: least=np.minimum(fine,wider)
    if "I" in V: return np.maximum(least,np.minimum(fine,1))
    return _median(least, np.maximum(fine, wider), 1)


def _median(first: Array, second: Array, third: Array | int) -> Array:
    median: Array = np.maximum(
        np.minimum(first, second), np.minimum(np.maximum(first, second), third)
    )
    return median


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
