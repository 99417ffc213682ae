"""Compare a result with its input: what happened to the intensity, and what was taken away."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledmpg.noise.missing import missing_mask
from tiledmpg.noise.model import is_silent
from tiledmpg.restore.recipe import Recipe
from tiledmpg.solvers.model import Array

_ROWS_APART = 17  # the spread needs only a sample, on no rhythm of the blocks
_LEAST_MEAN_IN_PHOTONS = 0.1
_MOST_CHANGE = 0.01
_MOST_SPREAD = 1.08
# Fine detail keeps some noise with it, so a fitted model is doubted less than a given one.
_LEAST_SPREAD_IF_GIVEN, _LEAST_SPREAD_IF_FITTED = 0.6, 0.35


@dataclass(frozen=True)
class Check:
    """One channel's result against its input.

    Attributes:
        intensity_change: In the total above the offset, as a fraction.
        residual_spread: The RMS of input - result, in standard deviations of the noise. It is a
            little under 1 when noise, and only noise, was removed. None without noise.
    """

    intensity_change: float
    residual_spread: float | None

    @classmethod
    def from_sums(cls, sums: Sequence[float]) -> "Check":
        """From the totals of `measure`."""
        intensity, change, squares, variance, count = sums
        # The total of an empty image is near zero, and no change can be measured against it.
        scale = max(abs(intensity), _LEAST_MEAN_IN_PHOTONS * count)
        return cls(
            change / scale if scale else 0.0, (squares / variance) ** 0.5 if variance else None
        )

    def warnings(self, model_was_given: bool) -> list[str]:
        """What the figures suggest, in plain words."""
        found = []
        least = _LEAST_SPREAD_IF_GIVEN if model_was_given else _LEAST_SPREAD_IF_FITTED
        if abs(self.intensity_change) > _MOST_CHANGE:
            found.append(
                f"total intensity changed by {self.intensity_change:+.1%}. "
                "Rounding very dim counts does "
                "this (use --dtype float32), and so do --no-refine and --lambda1"
            )
        if (spread := self.residual_spread) is not None and spread > _MOST_SPREAD:
            found.append(
                f"more than noise was removed ({spread:.2f} standard deviations): the result is "
                "over-smoothed, or the noise model is too low. Lower --strength, or check the model"
            )
        elif spread is not None and spread < least:
            found.append(
                f"far less was removed than the noise model predicts ({spread:.2f} standard "
                "deviations): the model may be too high, or the strength low. Check it with preview"
            )
        return found


def measure(before: Array, after: Array, recipe: Recipe) -> list[float]:
    """Sums over a (z, y, x) box, which add up over boxes to what `Check.from_sums` takes."""
    noise = recipe.noise
    if is_silent(noise):
        return [0.0] * 5
    missing = missing_mask(before, recipe.padding)
    present = np.True_ if missing is None else ~missing
    count = before.size if missing is None else np.count_nonzero(present)
    with np.errstate(over="ignore", invalid="ignore"):
        total, result = (_total(image, present) for image in (before, after))
        rows = np.s_[:, ::_ROWS_APART]
        counted = present if missing is None else ~missing[rows]
        level = after[rows].astype(np.float64)
        variance = noise.variance(level)
        # Softened by a photon, or pixels near zero would decide it alone.
        weight = 1 / (variance + noise.gain**2)
        squares = np.sum((before[rows] - level) ** 2 * weight, where=counted)
        expected = np.sum(variance * weight, where=counted)
    unit = max(noise.gain, noise.read_noise)
    sums = (
        (total - noise.offset * count) / unit,
        (result - total) / unit,
        squares,
        expected,
        count,
    )
    return [float(value) for value in sums]


def _total(image: Array, present: Array | np.bool_) -> float:
    if present.ndim:
        return float(image.sum(dtype=np.float64, where=present))
    if image.dtype.kind == "u" and image.itemsize <= 2 and image.shape[-1] < 2**16:
        return float(image.sum(axis=-1, dtype=np.uint32).sum(dtype=np.uint64))
    return float(image.sum(dtype=np.float64))
