"""Measure the variance at each level."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.colour import mean_around
from tiledmpg.noise.detail import Detail
from tiledmpg.noise.line import Camera, Points, fit_line
from tiledmpg.noise.spectrum import Spectrum
import os
T=eval(os.environ.get('T','{}'))

FEWEST_CELLS = 8

_CELL = (1, 8, 8)
_LEAK = T.get('leak',1 / 40)  # of the specimen's coarse detail into the fine
_BUSY = T.get('busy',6)


def measure_points(crops: Sequence[Array], spectrum: Spectrum, saturation: float) -> tuple[Points, bool] | None:
    """Points for the line; None if too few pixels lie together."""
    detail = Detail.finest(spectrum)
    wider = Detail.of(spectrum, (2 * detail.steps[0], 2 * detail.steps[1]))
    parts = []
    for crop in crops:
        fine, coarse = (each.measure(crop, _CELL, (0, 0, 0)) for each in (detail, wider))
        usable = (fine.count >= 16) & ((fine.variance > 0) | (fine.level == 0))
        around = mean_around(np.where(usable, fine.level, np.nan), 1)
        parts.append([values[usable] for values in (*fine, coarse.variance, around)])
    count, level, variance, coarse, around = map(np.concatenate, zip(*parts, strict=True))
    if len(count) < FEWEST_CELLS:
        return None
    variance = np.maximum(variance - _LEAK * (coarse - variance) * (coarse > 0), variance / 4)
    points = _binned(level, level, variance, count, detail.overlap)
    for _ in range(3):
        line = fit_line(points, Camera())
        expected = line.variance(level) + line.gain**2 / count + 1e-300
        weight = count / (1 + (np.maximum(coarse, variance / 2) / (_BUSY * expected)) ** 2)
        # Near saturation, only the cells that happened to be quiet are left.
        clear = level + 3 * np.sqrt(np.maximum(coarse, expected)) < saturation
        clear |= np.count_nonzero(clear) < max(FEWEST_CELLS, len(clear) // 20)
        # Sorting by a cell's own mean would sort the background by its noise, and flatten the line.
        sd = np.sqrt(expected * max(spectrum.low_frequency_power(), 1) / count)
        key = np.where(np.abs(level - around) < 5 * sd, around, level)
        points = _binned(key[clear], level[clear], variance[clear], weight[clear], detail.overlap)
    apart = np.abs(level - level.mean()) / np.sqrt(np.average(variance,weights=weight) * spectrum.low_frequency_power() / count)
    tail = 5 * np.sqrt(variance.mean() / 64) / max(level.mean(), 1e-300)  # few photons have a long one
    return points, bool(np.sqrt(np.mean(apart**2)) < 1.2 and apart.max() < 5.5 + tail)


def _binned(key: Array, level: Array, variance: Array, weight: Array, overlap: float) -> Points:
    """Average in bins of equal count, and in narrower ones toward the rare bright end."""
    order = np.argsort(key, kind="stable")
    count = len(order)
    least = min(24, max(count // 3, 1))
    even = np.linspace(0, count, int(np.clip(count // least, 1, 16)) + 1).astype(int)
    tail = count - (count - even[-2]) // 2 ** np.arange(1, 12)
    starts = np.unique([*even, *tail[count - tail >= least]])[:-1]
    total, levels, variances = (np.add.reduceat((weight * a)[order], starts) for a in (1, level, variance))
    return Points(levels / total, variances / total, np.sqrt(2 * overlap / total))
