"""Stein's unbiased risk estimate: a recipe's mean squared error, from noisy crops alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import whole
from tiledmpg.compiled.arena import Arena
from tiledmpg.noise.missing import Padding, measured_values
from tiledmpg.noise.model import NoiseModel
from tiledmpg.noise.outliers import saturation_level, without_outliers
from tiledmpg.noise.spectrum import Spectrum
from tiledmpg.noise.local import LocalLevel
from tiledmpg.noise.pixels import *
from tiledmpg.noise.stripes import *
import os
T=eval(os.environ.get("T","{}"))
from tiledmpg.restore.recipe import Recipe
from tiledmpg.restore.tile import restore_tile

_NUDGE_IN_SD = T.get("nudge",0.1)
# Fitted noise includes some of the specimen's grain, and lost detail hurts more than kept noise.
_LEAN_TO_DETAIL = T.get("lean",0.97)
# The noise that a Wiener filter passes is about its error, so blocks of 32 must gain 0.05 dB.
_PRICE_OF_SLOW_BLOCKS = 0.006


@dataclass(frozen=True)
class _Trial:
    pixels: Array
    nudged: Array
    noise: Array
    counted: Array


class RiskEstimate:
    """error = |result - pixels|² + 2 x (how much of a small, known noise comes through) + const."""

    def __init__(self, crops: Sequence[Array], noise: NoiseModel, padding: Padding) -> None:
        values = [measured_values(crop, padding) for crop in crops]
        n=noise
        if n.row_noise: values=[v-stripes(v,n.row_noise,0) for v in values]
        if n.column_noise: values=[v-stripes(v.swapaxes(1,2),n.column_noise,0).swapaxes(1,2) for v in values]
        if n.noisy_pixels: values=[v-stray_parts(v,n) for v in values]
        trusted = without_outliers(values, saturation_level(values))
        self._scale = max(noise.gain, noise.read_noise)
        self._trials, self._arena = [], Arena()
        rng = np.random.default_rng(0)
        for pixels, clean in zip(values, trusted, strict=True):
            counted = np.isfinite(clean)
            # The whole line, also below the offset, so that the variance is right on average.
            above = np.where(counted, pixels - noise.offset, 0)
            sd = np.sqrt(np.maximum(noise.gain * above + noise.read_noise**2, 0))
            known = sd * counted * Spectrum.of(noise).draw(pixels.shape, rng)
            if noise.variation: known*=np.sqrt(LocalLevel.of(noise,False).by_pixel(clean,noise))
            self._trials.append(_Trial(pixels, pixels + _NUDGE_IN_SD * known, known, counted))

    def __call__(self, recipe: Recipe) -> float:
        """The error, up to a constant and a factor that are the same for all recipes."""
        plain = replace(recipe, padding=Padding(), hot_pixels=False,noise=replace(recipe.noise,row_noise=0,column_noise=0,noisy_pixels=0))
        is_slow = recipe.refinement is not None and recipe.refinement.size > 16
        weight = _LEAN_TO_DETAIL + _PRICE_OF_SLOW_BLOCKS * is_slow
        total = 0.0
        for trial in self._trials:
            box = whole(trial.pixels.shape)
            result = restore_tile(trial.pixels, plain, (0, 0, 0), box, self._arena)
            passed = (
                restore_tile(trial.nudged, plain, (0, 0, 0), box, self._arena) - result
            ) / _NUDGE_IN_SD
            error = (result - trial.pixels) ** 2 + 2 * weight * passed * trial.noise
            total += float(error.sum(where=trial.counted))
        return total / self._scale**2
