"""Compare a result with its input: what happened to the intensity, and what was taken away."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.missing import missing_mask
from tiledmpg.noise.model import NoiseModel, is_silent
from tiledmpg.noise.spectrum import Correlation, noise_power
from tiledmpg.restore.recipe import Recipe

_BAND, _BANDS_APART = 4, 197  # spreads need only a sample of rows, on no rhythm of the blocks
_PIXELS_CHECKED_WHOLE = 2**18
_LEAST_MEAN_IN_PHOTONS = 0.1
_MOST_CHANGE = 0.01
_MOST_SPREAD, _MOST_COARSE_SPREAD = 1.08, 1.12
# Fine detail keeps some noise with it, so a fitted model is doubted less than a given one.
_LEAST_SPREAD_IF_GIVEN, _LEAST_SPREAD_IF_FITTED = 0.6, 0.35


@dataclass(frozen=True)
class Check:
    """One channel's result against its input.

    Attributes:
        intensity_change: In the total above the offset, as a fraction.
        residual_spread: The RMS of input - result, in standard deviations of the noise. It is a
            little under 1 when noise, and only noise, was removed. None without noise.
        coarse_spread: The same for sums over 4 x 4 pixels, in which lost structure stands out.
    """

    intensity_change: float
    residual_spread: float | None
    coarse_spread: float | None

    @classmethod
    def from_sums(cls, sums: Sequence[float]) -> "Check":
        """From the totals of `measure`."""
        intensity, change, count, *powers = sums
        # The total of an empty image is near zero, and no change can be measured against it.
        scale = max(abs(intensity), _LEAST_MEAN_IN_PHOTONS * count)
        fine, coarse = (
            (found / due) ** 0.5 if due else None for found, due in (powers[:2], powers[2:])
        )
        return cls(change / scale if scale else 0.0, fine, coarse)

    def warnings(self, model_was_given: bool) -> list[str]:
        """What the figures suggest, in plain words."""
        found = []
        least = _LEAST_SPREAD_IF_GIVEN if model_was_given else _LEAST_SPREAD_IF_FITTED
        if abs(self.intensity_change) > _MOST_CHANGE:
            found.append(
                f"total intensity changed by {self.intensity_change:+.1%}. "
                "Rounding very dim counts does this (use --dtype float32), "
                "and so do --no-refine and --lambda1"
            )
        spread, coarse = self.residual_spread, self.coarse_spread or 0.0
        if spread is not None and (spread > _MOST_SPREAD or coarse > _MOST_COARSE_SPREAD):
            found.append(
                f"more than noise was removed ({max(spread, coarse):.2f} sd): the result is "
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
        return [0.0] * 7
    missing = missing_mask(before, recipe.padding)
    present = np.True_ if missing is None else ~missing
    count = before.size if missing is None else np.count_nonzero(present)
    with np.errstate(over="ignore", invalid="ignore"):
        total, result = (_total(image, present) for image in (before, after))
        powers = _residual_powers(before, after, missing, noise)
    unit = max(noise.gain, noise.read_noise)
    return [
        (total - noise.offset * int(count)) / unit,
        (result - total) / unit,
        int(count),
        *powers,
    ]


def _residual_powers(
    before: Array, after: Array, missing: Array | None, noise: NoiseModel
) -> list[float]:
    """The residual's power and what noise alone would give: of pixels, then of small squares."""
    high, wide = (min(_BAND, size) for size in before.shape[1:])
    apart = _BANDS_APART if before.size > _PIXELS_CHECKED_WHOLE else high
    starts = np.arange(0, before.shape[1] - high + 1, apart)
    rows = np.s_[:, np.add.outer(starts, np.arange(high)), : before.shape[2] // wide * wide]
    level = after[rows].astype(np.float64)
    variance = noise.variance(level)
    # Softened by a photon, or pixels near zero would decide it alone.
    scale = variance + noise.gain**2
    residual, expected = (before[rows] - level) / np.sqrt(scale), variance / scale
    unusable = ~np.isfinite(residual) if missing is None else missing[rows] | ~np.isfinite(residual)
    residual[unusable] = expected[unusable] = 0
    squares = residual.sum(axis=2).reshape(-1, wide).sum(axis=1)
    per_pixel = noise_power(
        Correlation.of(noise), [np.ones((1, high)), np.ones((1, wide))]
    ).item() / (high * wide)
    sums = (np.sum(residual**2), expected.sum(), np.sum(squares**2), per_pixel * expected.sum())
    return [float(value) for value in sums]


def _total(image: Array, present: Array | np.bool_) -> float:
    if present.ndim:
        return float(image.sum(dtype=np.float64, where=present))
    if image.dtype.kind == "u" and image.itemsize <= 2 and image.shape[-1] < 2**16:
        return float(image.sum(axis=-1, dtype=np.uint32).sum(dtype=np.uint64))
    return float(image.sum(dtype=np.float64))
