"""Compare a result with its input: what happened to the intensity, and what was taken away."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.missing import missing_mask
from tiledmpg.noise.model import ROUNDING_VARIANCE, is_silent, zero_of_intensity
from tiledmpg.noise.spectrum import Spectrum
from tiledmpg.restore.recipe import Recipe

_SQUARE = 4
# Spreads need only a sample of rows: bands of one square's height, on no rhythm of the blocks.
_PIXELS_SAMPLED, _MOST_ROWS_APART = 2**21, 197
_LEAST_MEAN_IN_PHOTONS = 0.1
_OUTLIER_SD, _OUTLIER_PHOTONS = 5, 3
_HOT_PIXEL_SD = 5

_MOST_CHANGE = 0.01
_MOST_SPREAD, _MOST_COARSE_SPREAD, _MOST_OUTLIER_SHARE = 1.08, 1.12, 5e-4
# Fine detail keeps some noise with it, so a fitted model is doubted less than a given one.
_LEAST_SPREAD_IF_GIVEN, _LEAST_SPREAD_IF_FITTED = 0.6, 0.35
_FEWEST_SQUARES = 10_000  # so that one or two outliers in a tiny image raise no alarm

_OVER_SMOOTHED = (
    "the result is over-smoothed, or the noise model is too low. "
    "Lower --strength, or check the model"
)


class _Sums(NamedTuple):
    """They are stored with unfinished jobs, so a new one goes last and has a default."""

    intensity: float = 0.0
    change: float = 0.0
    pixels: float = 0.0
    fine_power: float = 0.0
    fine_noise: float = 0.0
    coarse_power: float = 0.0
    coarse_noise: float = 0.0
    outliers: float = 0.0
    squares: float = 0.0


@dataclass(frozen=True)
class Check:
    """One channel's result against its input.

    Attributes:
        intensity_change: In the total above the offset, as a fraction.
        residual_spread: The RMS of input - result, in standard deviations of the noise. It is a
            little under 1 when noise, and only noise, was removed. None without noise.
        coarse_spread: The same for sums over 4 x 4 pixels, in which lost structure stands out.
        outlier_share: The share of those sums that noise cannot explain. It shows the loss of
            small, sparse objects, which hardly move the spreads.
    """

    intensity_change: float
    residual_spread: float | None
    coarse_spread: float | None
    outlier_share: float | None = None

    @classmethod
    def from_sums(cls, totals: Sequence[float]) -> "Check":
        """From the totals of `measure`."""
        sums = _Sums(*totals)
        # The total of an empty image is near zero, and no change can be measured against it.
        scale = max(abs(sums.intensity), _LEAST_MEAN_IN_PHOTONS * sums.pixels)
        return cls(
            sums.change / scale if scale else 0.0,
            (sums.fine_power / sums.fine_noise) ** 0.5 if sums.fine_noise > 0 else None,
            (sums.coarse_power / sums.coarse_noise) ** 0.5 if sums.coarse_noise > 0 else None,
            sums.outliers / max(sums.squares, _FEWEST_SQUARES) if sums.squares else None,
        )

    @property
    def has_changed_intensity(self) -> bool:
        """Whether the change is enough to spoil a measurement."""
        return abs(self.intensity_change) > _MOST_CHANGE

    def warnings(self, recipe: Recipe, is_rounded: bool, model_was_given: bool) -> list[str]:
        """What the figures suggest, in plain words."""
        found = [self._intensity_warning(recipe, is_rounded), self._spread_warning(model_was_given)]
        return [text for text in found if text]

    def _intensity_warning(self, recipe: Recipe, is_rounded: bool) -> str | None:
        """A change in the total, with those causes that can apply."""
        if not self.has_changed_intensity:
            return None
        causes = {
            "Only the refinement keeps it": recipe.refinement is None,
            "Rounding dim counts does this: use --dtype float32": is_rounded,
            "--hot-pixels removes the light of those pixels": recipe.hot_pixels,
            "If the padding is really dark data, use --nodata none": (
                recipe.padding.value is not None
            ),
        }
        advice = [text for text, applies in causes.items() if applies]
        return ". ".join([f"total intensity changed by {self.intensity_change:+.1%}", *advice])

    def _spread_warning(self, model_was_given: bool) -> str | None:
        if self.residual_spread is None:
            return None
        spread, coarse = self.residual_spread, self.coarse_spread or 0.0
        if spread > _MOST_SPREAD or coarse > _MOST_COARSE_SPREAD:
            return f"more than noise was removed ({max(spread, coarse):.2f} sd): {_OVER_SMOOTHED}"
        if (outliers := self.outlier_share or 0.0) > _MOST_OUTLIER_SHARE:
            return f"more than noise was removed in {outliers:.2%} of places: {_OVER_SMOOTHED}"
        if spread < (_LEAST_SPREAD_IF_GIVEN if model_was_given else _LEAST_SPREAD_IF_FITTED):
            return (
                f"far less was removed than the noise model predicts ({spread:.2f} sd): "
                "the noise model is wrong, or the strength is low. Check it with preview"
            )
        return None


def measure(before: Array, after: Array, recipe: Recipe, top: int, image_size: int) -> list[float]:
    """Sums over a (z, y, x) box, which add up over boxes to what `Check.from_sums` takes.

    The box starts at row `top` of an image that has `image_size` pixels in this channel.
    """
    noise = recipe.noise
    if is_silent(noise):
        return list(_Sums())
    missing = missing_mask(before, recipe.padding)
    present = np.True_ if missing is None else ~missing
    count = before.size if missing is None else int(np.count_nonzero(present))
    unit = max(noise.gain, noise.read_noise)
    bands = _sampled_bands(before.shape, top, image_size)
    with np.errstate(over="ignore", invalid="ignore"):
        total, result = (_total(image, present) for image in (before, after))
        given = np.where(False if missing is None else missing[bands], np.nan, before[bands])
        sums = _residual_sums(given, after[bands], recipe)
    intensity = (total - zero_of_intensity(noise) * count) / unit
    return list(sums._replace(intensity=intensity, change=(result - total) / unit, pixels=count))


def _sampled_bands(shape: tuple[int, ...], top: int, image_size: int) -> Any:
    """An index that gives (z, band, y, x), of whole squares."""
    high, wide = (min(_SQUARE, size) for size in shape[1:])
    apart = _SQUARE * math.ceil(image_size / _PIXELS_SAMPLED)
    apart = high if apart == _SQUARE else min(apart + 1, _MOST_ROWS_APART)
    starts = np.arange(-top % apart, shape[1] - high + 1, apart)
    return np.s_[:, np.add.outer(starts, np.arange(high)), : shape[2] // wide * wide]


def _residual_sums(before: Array, after: Array, recipe: Recipe) -> _Sums:
    """The residual's power and what noise alone would give: of pixels, then of squares."""
    noise, level = recipe.noise, after.astype(np.float64)
    removed, variance = before - level, noise.variance(level)
    # Softened by a photon, or pixels near zero would decide it alone.
    scale = variance + noise.gain**2
    residual = removed / np.sqrt(scale)
    used = np.isfinite(residual)
    if recipe.hot_pixels:
        used &= residual < _HOT_PIXEL_SD
    # The input's own level gives the variance without the result's bias, as from rounding.
    due = variance + np.where(level >= noise.offset, noise.gain * removed, 0)
    rounding = ROUNDING_VARIANCE * (after.dtype.kind != "f")
    residual, due, rounded, smooth = (
        np.where(used, values, 0)
        for values in (residual, due / scale, rounding / scale, variance / scale)
    )
    high, wide = after.shape[2], min(_SQUARE, after.shape[3])

    def by_square(values: Array) -> Array:
        return np.asarray(values.sum(axis=2).reshape(-1, wide).sum(axis=1))

    area, coarse = high * wide, by_square(residual)
    bases = [np.ones((1, high)), np.ones((1, wide))]
    gain = Spectrum.of(noise).power([np.ones((1, 1)), *bases]).item() / area
    # In a smooth result, all pixels of a square are rounded the same way.
    sd = np.sqrt(by_square(gain * smooth + area * rounded))
    return _Sums(
        fine_power=float(np.sum(residual**2)),
        fine_noise=float(due.sum() + rounded.sum()),
        coarse_power=float(np.sum(coarse**2)),
        coarse_noise=float(gain * due.sum() + area * rounded.sum()),
        outliers=int(np.count_nonzero(np.abs(coarse) > _OUTLIER_SD * sd + _OUTLIER_PHOTONS)),
        squares=int(np.count_nonzero(sd)),
    )


def _total(image: Array, present: Array | np.bool_) -> float:
    if present.ndim:
        return float(image.sum(dtype=np.float64, where=present))
    if image.dtype.kind == "u" and image.itemsize <= 2 and image.shape[-1] < 2**16:
        return float(image.sum(axis=-1, dtype=np.uint32).sum(dtype=np.uint64))
    return float(image.sum(dtype=np.float64))
