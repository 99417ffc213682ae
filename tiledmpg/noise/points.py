"""Average the cells' variance at each level."""

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.features import CELL, mean_around
from tiledmpg.noise.line import Points
from tiledmpg.noise.readings import Readings


def points_of(cells: Readings) -> Points:
    """In bins of equal count, and in narrower ones toward the rare bright end."""
    used = cells.is_measured
    around = mean_around(np.where(used, cells.level, np.nan))
    # Sorting by a cell's own mean would sort the background by its noise.
    sd = _sd_of_level(cells, np.fmax(cells.variance, mean_around(cells.variance)))
    key = np.where(np.abs(cells.level - around) < 5 * sd, around, cells.level)[used]
    order, count = np.argsort(key, kind="stable"), len(key)
    least = min(24, max(count // 3, 1))
    even = np.linspace(0, count, int(np.clip(count // least, 1, 16)) + 1).astype(int)
    tail = count - (count - even[-2]) // 2 ** np.arange(1, 12)
    starts = np.unique([*even, *tail[count - tail >= least]])[:-1]
    total, level, variance = (
        np.add.reduceat((cells.weight * each)[used][order], starts)
        for each in (1, cells.level, cells.variance)
    )
    return Points(level / total, variance / total, np.sqrt(cells.chance / total))


def are_of_one_level(cells: Readings) -> bool:
    """Whether the cells differ in level by no more than their noise."""
    level, variance = (each[cells.is_measured] for each in (cells.level, cells.variance))
    sd = _sd_of_level(cells, variance.mean())
    apart, tail = np.abs(level - level.mean()) / sd, 5 * sd / max(level.mean(), sd)  # few photons
    return bool(np.sqrt(np.mean(apart**2)) < 1.8 and apart.max() < 7 + tail)


def _sd_of_level(cells: Readings, variance: Array) -> Array:
    return np.asarray(np.sqrt(variance * max(cells.spectrum.low_frequency_power(), 1)) / CELL)
