"""Measure the variance at each level."""

from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.colour import mean_around
from tiledmpg.noise.detail import Rows, details
from tiledmpg.noise.line import Camera, Points, fit_line
from tiledmpg.noise.spectrum import Spectrum
from tiledmpg.noise.threads import for_crops

_CELL = (1, 8, 8)
_FEWEST_CELLS, _FEWEST_PIXELS_IN_A_CELL = 4, 16
_LEAK = 1 / 40  # of the specimen's wider detail into the fine
_BUSY = 6  # a cell with this many times the noise in its wider detail counts half


class Readings:
    """The level and the variance of each small cell in some (z, y, x) crops."""

    def __init__(self, crops: Sequence[Array], spectrum: Spectrum) -> None:
        def read(crop: Array) -> list[Array]:
            rows = Rows.of(crop)
            fine, wider = (detail.cells(rows, _CELL) for detail in details(spectrum))
            # Counted photons leave areas of exact zeros. Any other even area is not data.
            usable = (fine.variance > 0) | (fine.level == 0)
            usable &= fine.pixels >= _FEWEST_PIXELS_IN_A_CELL
            around = mean_around(np.where(usable, fine.level, np.nan), 1)
            found = (*fine, wider.variance, around, _highest(crop))
            return [values[usable].astype(float) for values in found]

        parts = for_crops(read, crops)
        self.count, self.level, seen, self.wider, self.around, self.highest = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self.variance = np.maximum(seen - _LEAK * (self.wider - seen) * (self.wider > 0), seen / 4)
        self._overlap = details(spectrum)[0].overlap
        self._spread_of_means = max(spectrum.low_frequency_power(), 1)

    @property
    def are_enough(self) -> bool:
        """Whether `points` can be had."""
        return len(self.count) >= _FEWEST_CELLS and bool(self.variance.any())

    def points(self, saturation: float) -> Points:
        """Points for the line. Busy cells count less, which takes a line to judge."""
        points = self._binned(self.level, self.count)
        for _ in range(3):
            line = fit_line(points, Camera())
            expected = line.variance(self.level) + line.gain**2 / self.count + 1e-300
            busy = np.maximum(self.wider, self.variance / 2) / (_BUSY * expected)
            # Near saturation, only the cells that happened to be quiet are left.
            clear = self.level + 3 * np.sqrt(np.maximum(self.wider, expected)) < saturation
            clear &= self.highest < saturation
            clear |= np.count_nonzero(clear) < max(_FEWEST_CELLS, len(clear) // 20)
            # Sorting by a cell's own mean would sort the background by its noise.
            sd = np.sqrt(expected * self._spread_of_means / self.count)
            key = np.where(np.abs(self.level - self.around) < 5 * sd, self.around, self.level)
            points = self._binned(key, clear * self.count / (1 + np.minimum(busy, 1e9) ** 2))
            # A variance that rests on a handful of photons is less sure than its pixels suggest.
            photons = points.variance / (line.gain**2 + 1e-300) + 1e-12
            points = points._replace(error=points.error * np.sqrt(1 + 0.1 / photons))
        return points

    def are_of_one_level(self, points: Points) -> bool:
        """Whether the cells are lit, and differ in level by no more than their noise."""
        level, variance = self.level.mean(), points.variance.mean()
        if level <= 0:
            return False
        apart = np.abs(self.level - level) / np.sqrt(variance * self._spread_of_means / self.count)
        tail = 5 * np.sqrt(variance / self.count.max()) / level  # few photons have a long one
        return bool(np.sqrt(np.mean(apart**2)) < 1.8 and apart.max() < 7 + tail)

    def _binned(self, key: Array, weight: Array) -> Points:
        """Average in bins of equal count, and in narrower ones toward the rare bright end."""
        order = np.argsort(key, kind="stable")
        order = order[weight[order] > 0]
        count = len(order)
        least = min(24, max(count // 3, 1))
        even = np.linspace(0, count, int(np.clip(count // least, 1, 16)) + 1).astype(int)
        tail = count - (count - even[-2]) // 2 ** np.arange(1, 12)
        starts = np.unique([*even, *tail[count - tail >= least]])[:-1]
        total, level, variance = (
            np.add.reduceat((weight * each)[order], starts)
            for each in (1, self.level, self.variance)
        )
        return Points(level / total, variance / total, np.sqrt(2 * self._overlap / total))


def _highest(crop: Array) -> Array:
    """The highest value in each cell."""
    for axis in (1, 2):
        crop = np.fmax.reduceat(crop, np.arange(0, crop.shape[axis], _CELL[axis]), axis)
    return crop
