"""Stein's unbiased risk estimate: a recipe's mean squared error, from noisy crops alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.local import LocalLevel
from tiledmpg.noise.model import NoiseModel, unit_of
from tiledmpg.noise.outliers import saturation_level, without_outliers
from tiledmpg.noise.spectrum import Spectrum
from tiledmpg.restore.crops import CropRestorer
from tiledmpg.restore.recipe import Recipe

_NUDGE_IN_SD = 0.1
# Fitted noise includes some of the specimen's grain, and lost detail hurts more than kept noise.
# A result that passes only a small share of the noise is of an image too dim to show any grain.
_LEAN_TO_DETAIL, _SHARE_WITHOUT_GRAIN = 0.03, 0.015
# The noise that a Wiener filter passes is about its error, so large blocks must gain 0.05 dB.
_PRICE_OF_SLOW_BLOCKS = 0.006


class _Trial(NamedTuple):
    pixels: Array
    nudged: Array
    noise: Array
    counted: Array


class RiskEstimate:
    """error = |result - pixels|² + 2 x (how much of a small, known noise comes through) + const."""

    def __init__(self, crops: Sequence[Array], noise: NoiseModel) -> None:
        trusted = without_outliers(crops, saturation_level(crops))
        self._scale = unit_of(noise)
        self._trials: list[_Trial] = []
        self._restore = CropRestorer()
        rng = np.random.default_rng(0)
        for pixels, clean in zip(crops, trusted, strict=True):
            counted = np.isfinite(clean)
            # The whole line, also below the offset, so that the variance is right on average.
            above = np.where(counted, pixels - noise.offset, 0)
            variance = noise.gain * above + noise.read_noise**2
            sd = np.sqrt(np.abs(variance))
            if noise.variation:
                sd *= np.sqrt(LocalLevel.of(noise, is_deep=False).erring_high(clean, noise))
            # Scaled before it is coloured, as photons are counted before they are spread.
            white = np.where(rng.random(sd.shape) < 0.5, -sd, sd) * counted
            known = Spectrum.of(noise).colour(white) * counted
            signed = Spectrum.of(noise).colour(np.sign(variance) * white) * counted
            self._trials.append(_Trial(pixels, pixels + _NUDGE_IN_SD * known, signed, counted))
        # Small planes cost less in one stack, where each is still denoised alone.
        self._are_stacked = {crop.shape for crop in crops} == {(1, *crops[0].shape[1:])}
        if self._are_stacked:
            self._trials = [_Trial(*map(np.concatenate, zip(*self._trials, strict=True)))]

    def __call__(self, recipe: Recipe) -> float:
        """The error, up to a constant and a factor that are the same for all recipes."""
        blocks = recipe.refinement
        if self._are_stacked and blocks:
            recipe = replace(recipe, refinement=replace(blocks, depth=1))
        is_slow = blocks is not None and (blocks.size > 16 or blocks.depth > 8)
        results = self._restore([c for t in self._trials for c in (t.pixels, t.nudged)], recipe)
        removed = passed = power = 0.0
        for trial, result, nudged in zip(self._trials, results[::2], results[1::2], strict=True):
            removed += float(np.sum((result - trial.pixels) ** 2, where=trial.counted))
            passed += float(np.sum((nudged - result) * trial.noise, where=trial.counted))
            power += float(np.sum(trial.noise**2))
        passed /= _NUDGE_IN_SD
        lean = _LEAN_TO_DETAIL * max(passed - _SHARE_WITHOUT_GRAIN * power, 0)
        total = removed + 2 * (passed * (1 + _PRICE_OF_SLOW_BLOCKS * is_slow) - lean)
        return total / self._scale**2
