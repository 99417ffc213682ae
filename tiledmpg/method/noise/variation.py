"""How far a sample's noise strays from the line, and how far tiles may follow it."""

import math

import numpy as np

from tiledmpg.core.arrays import Array
from tiledmpg.method.noise.detail import Rows
from tiledmpg.method.noise.features import CELL, PATCH, mean_around
from tiledmpg.method.noise.local import MOST_RATIO, LocalLevel
from tiledmpg.method.noise.model import NoiseModel, photon_of
from tiledmpg.method.noise.readings import Readings


def variation_of(cells: Readings, model: NoiseModel) -> float:
    """`NoiseModel.variation` in a sample, without what chance or caution explains."""
    least, due = _noise_and_line(cells, model)
    noise = due.clip(least, least + cells.likeliest - cells.variance)
    pooled = mean_around(np.where(cells.is_measured, noise / due, np.nan))[cells.is_measured]
    if not (pooled := pooled[np.isfinite(pooled)]).size:
        return 1.0
    low, high = np.quantile(pooled, [0.05, 0.95])
    # Those quantiles of a normal lie 3.3 sd apart, and each mean is of up to eight cells.
    excess = math.log(high / low) ** 2 - 3.3**2 * cells.chance / 7
    return round(math.exp(math.sqrt(max(excess, 0))), 1)


def ceiling_of(cells: Readings, model: NoiseModel) -> float:
    """The highest ratio to the line that tiles may believe.

    They judge by the fine detail alone, which texture raises too. So their judgement is held
    against the network's, and gets the ceiling with which it errs least.
    """
    noise, due = (each[cells.is_measured] for each in _noise_and_line(cells, model))
    local, middles = LocalLevel.of(model, is_deep=False), np.arange(CELL, PATCH, CELL)
    _, ratios = local.ratios(Rows.of(cells.patches), (0, 0, 0), model.variance, photon_of(model))
    ceilings = np.geomspace(1, MOST_RATIO, 14)
    taken = due * np.minimum(
        ratios.at([None, middles, middles])[cells.is_measured], ceilings[:, None]
    )
    errors = np.sum((taken - noise) ** 2 / (taken + noise), axis=1)  # about what the filter loses
    return round(float(ceilings[errors.argmin()]), 1)


def _noise_and_line(cells: Readings, model: NoiseModel) -> tuple[Array, Array]:
    """Each cell's variance, and the line's. A few photons are added, since dark cells have none."""
    prior = photon_of(model) ** 2 / CELL
    return cells.variance + prior, model.variance(cells.level) + prior
