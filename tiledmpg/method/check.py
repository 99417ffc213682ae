"""Compare a result with its input: what happened to the intensity, and what was taken away."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiledmpg.core.boxes import corner_of, grid_shape, pieces, summed, whole
from tiledmpg.core.values import Array, Box, Shape, constant_of, is_repeated
from tiledmpg.method.crops import are_like_planes, for_each, in_two_stacks
from tiledmpg.method.intensity import MOST_CHANGE, Intensity, compare_parts, intensity_of
from tiledmpg.method.noise.features import mean_around
from tiledmpg.method.noise.maps import Maps
from tiledmpg.method.noise.model import NoiseModel, is_silent
from tiledmpg.method.noise.spectrum import Spectrum
from tiledmpg.method.noise.stripes import stripes_reach
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.steps.round.quantiser import COMPACT_MOVE_IN_SD

_SQUARE = 4
_ROUNDING_VARIANCE = 1 / 12
_STEPS_TO_NEARBY, _SHARE_OF_NEARBY = (1, 2, 4, 1), 0.02  # together, eight pixels
# Spreads need only a sample of the image's pieces.
_PIECE_OF_A_PLANE, _PIECE_OF_A_VOLUME = (1, 128, 256), (16, 32, 128)
_PIECE_WITH_STRIPES = (16, 192, 192)  # only long rows and columns show them
_PIXELS_SAMPLED, _LEAST_SHARE_SAMPLED = 2**20, 0.005
_STEPS_OF_THE_SAMPLE = (0.6180340, 0.8191725, 0.6710436, 0.5497005)  # they spread it evenly
_OUTLIER_SD, _OUTLIER_PHOTONS = 5, 3

_MOST_SPREAD, _MOST_COARSE_SPREAD, _MOST_OUTLIER_SHARE = 1.08, 1.12, 5e-4
# Pooling removes even the widest noise, which the model knows least about.
_MOST_COARSE_SPREAD_IF_POOLED = 1.3
_LEAST_SPREAD_IF_GIVEN = 0.6
_FEWEST_SQUARES = 10_000  # so that one or two outliers in a tiny image raise no alarm

_OVER_SMOOTHED = (
    "the result is over-smoothed, or the noise model is too low. "
    "Lower --strength, or check the model"
)


class Sampling(NamedTuple):
    """The pixels of one channel in all images that are judged together.

    Each time point of this one has the shape `volume`, and it has a `number` among them.
    """

    pixels: int
    volume: Shape
    number: int = 0


class _Sums(NamedTuple):
    """A check's sums. Unfinished jobs store them, so a new one goes last and has a default."""

    intensity: float = 0.0
    change: float = 0.0
    pixels: float = 0.0
    fine_power: float = 0.0
    fine_noise: float = 0.0
    coarse_power: float = 0.0
    coarse_noise: float = 0.0
    outliers: float = 0.0
    squares: float = 0.0
    parts: float = 0.0
    shifted_parts: float = 0.0
    shifted_scale: float = 0.0
    shifted_change: float = 0.0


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
        shifted_share: The share of the image's parts, such as frames, fields and slabs of planes,
            whose own intensity changed measurably.
        shifted_change: By how much that of those parts changed, as a fraction without a sign.
    """

    intensity_change: float
    residual_spread: float | None
    coarse_spread: float | None
    outlier_share: float | None = None
    shifted_share: float = 0.0
    shifted_change: float = 0.0

    @classmethod
    def from_sums(cls, totals: Sequence[float]) -> "Check":
        sums = _Sums(*totals)
        scale = float(Intensity(*np.array(sums[:3])).scale)
        return cls(
            sums.change / scale if scale else 0.0,
            (sums.fine_power / sums.fine_noise) ** 0.5 if sums.fine_noise > 0 else None,
            (sums.coarse_power / sums.coarse_noise) ** 0.5 if sums.coarse_noise > 0 else None,
            sums.outliers / max(sums.squares, _FEWEST_SQUARES) if sums.squares else None,
            sums.shifted_parts / sums.parts if sums.parts else 0.0,
            sums.shifted_change / sums.shifted_scale if sums.shifted_scale else 0.0,
        )

    @property
    def intensity_harm(self) -> float:
        """The change over its limit. Beyond 1 it is enough to spoil a measurement."""
        return abs(self.intensity_change) / MOST_CHANGE

    def smoothing_harms(self, recipe: Recipe) -> tuple[float, float]:
        """The worse spread's excess, and the share of outliers, each over its limit."""
        most_coarse = _MOST_COARSE_SPREAD_IF_POOLED if recipe.frames else _MOST_COARSE_SPREAD
        fine = ((self.residual_spread or 0.0) - 1) / (_MOST_SPREAD - 1)
        coarse = ((self.coarse_spread or 0.0) - 1) / (most_coarse - 1)
        return max(fine, coarse), (self.outlier_share or 0.0) / _MOST_OUTLIER_SHARE

    def warnings(self, recipe: Recipe, model_was_given: bool) -> list[str]:
        """What the figures suggest, in plain words."""
        spread = self._spread_warning(recipe, model_was_given)
        return [text for text in (self._intensity_warning(recipe), spread) if text]

    def _intensity_warning(self, recipe: Recipe) -> str | None:
        """A change in the total or in some parts, with those causes that can apply."""
        if self.intensity_harm > 1:
            found = f"total intensity changed by {self.intensity_change:+.1%}"
        elif self.shifted_share:
            found = (
                f"intensity changed by {self.shifted_change:.1%} in "
                f"{100 * self.shifted_share:.2g}% of the frames, fields and regions"
            )
        else:
            return None
        is_whole = recipe.rounding is not None and recipe.rounding.is_whole
        causes = {
            "Only the refinement keeps it": recipe.refinement is None,
            "Rounding dim counts does this: use --dtype float32": is_whole,
            "--compact can shift an even, dim area": recipe.is_compact,
            "--hot-pixels removes the light of those pixels": recipe.hot_pixels,
            "Noisy pixels and stripes were taken out with their light": recipe.mend.has_flaws,
            "If the padding is really dark data, use --nodata none": recipe.padding.square > 1,
        }
        return ". ".join([found, *(text for text, applies in causes.items() if applies)])

    def _spread_warning(self, recipe: Recipe, model_was_given: bool) -> str | None:
        if self.residual_spread is None:
            return None
        spread, coarse = self.residual_spread, self.coarse_spread or 0.0
        by_spread, by_outliers = self.smoothing_harms(recipe)
        if by_spread > 1:
            return f"more than noise was removed ({max(spread, coarse):.2f} sd): {_OVER_SMOOTHED}"
        if by_outliers > 1:
            places = f"in {self.outlier_share:.2%} of places"
            return f"more than noise was removed {places}: {_OVER_SMOOTHED}"
        if model_was_given and spread < _LEAST_SPREAD_IF_GIVEN * recipe.restraint.strength:
            return (
                f"far less was removed than the noise model predicts ({spread:.2f} sd): "
                "the noise model is wrong, or the strength is low. Check it with preview"
            )
        return None


def measure(
    before: Array,
    after: Array,
    recipe: Recipe,
    corner: Shape,
    sampling: Sampling,
    maps: Maps | None,
) -> list[float]:
    """Sums over a (t, z, y, x) box, which add up over boxes to what `Check.from_sums` takes.

    The box starts at `corner` of its image.
    """
    noise, sums = recipe.noise, np.zeros(len(_Sums._fields))
    if is_silent(noise):
        return list(_Sums())
    with np.errstate(over="ignore", invalid="ignore"):
        if is_repeated(before) and is_repeated(after):
            some = whole([1, 1, *(min(size, recipe.padding.square) for size in before.shape[2:])])
            each = np.ravel(intensity_of(before[some], after[some], recipe))
            return list(_Sums(*(each * (before.size / before[some].size)).tolist()))
        for time, box in _sampled_pieces(before.shape, corner, sampling, recipe):
            origin, piece = summed(corner[1:], corner_of(box)), before[time][box]
            if constant_of(piece) is not None:
                continue  # it has no noise to remove
            own_maps = maps and maps.within(box)
            given, missing = recipe.mend.mended(piece, origin, whole(piece.shape), own_maps)
            given = np.where(False if missing is None else missing, np.nan, given)
            ratio = recipe.local.by_pixel(given, noise, origin) if recipe.local else 1.0
            sums += _residual_sums(given, after[time][box], ratio, recipe)
        totals, parts = compare_parts(before, after, recipe, maps, sampling.volume)
    sums[: len(totals)], sums[-len(parts) :] = np.array(totals), np.array(parts)
    return list(map(float, sums))


def check_crops(
    given: Sequence[Array], mended: Sequence[Array], results: Sequence[Array], recipe: Recipe
) -> Check:
    """The check on (z, y, x) crops, which have NaN for missing pixels."""
    trial = recipe.for_trials

    def sums(crops: tuple[Array, Array, Array]) -> Array:
        raw, before, after = crops
        ratio = trial.local.by_pixel(before, trial.noise) if trial.local else 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            residual = _residual_sums(before, after, ratio, trial)
            return np.add(residual, _Sums(*np.ravel(intensity_of(raw[None], after[None], trial))))

    each = list(zip(given, mended, results, strict=True))
    if are_like_planes(given):
        each = list(zip(*map(in_two_stacks, (given, mended, results)), strict=True))
    return Check.from_sums(np.sum(for_each(sums, each, each[0][0].size), axis=0).tolist())


def _sampled_pieces(
    shape: Shape, corner: Shape, sampling: Sampling, recipe: Recipe
) -> list[tuple[int, Box]]:
    """The pieces to check, by time point. A first image's boxes all have one; fields take turns."""
    deep = _PIECE_WITH_STRIPES if any(stripes_reach(recipe.noise)) else _PIECE_OF_A_VOLUME
    piece = (1, *(deep if shape[1] > 1 else _PIECE_OF_A_PLANE))
    share = max(_PIXELS_SAMPLED / sampling.pixels, _LEAST_SHARE_SAMPLED)
    due = math.prod(grid_shape(shape, piece)) * share
    if not (count := math.ceil(due - sampling.number * _STEPS_OF_THE_SAMPLE[0] % 1)):
        return []
    boxes = list(pieces(whole(shape), piece))
    places = np.add(corner, list(map(corner_of, boxes))) // piece @ _STEPS_OF_THE_SAMPLE % 1
    chosen = (boxes[number] for number in np.argsort(places, kind="stable")[:count])
    return [(box[0].start, box[1:]) for box in chosen]


def _residual_sums(before: Array, after: Array, ratio: Array | float, recipe: Recipe) -> _Sums:
    """The residual's power and what noise alone would give: of pixels, then of squares."""
    noise, level = recipe.noise, after.astype(np.float64)
    removed = before - level
    # One dithered pixel says little of its level.
    if (is_dithered := level < recipe.dither_below).any():
        level = np.where(is_dithered, mean_around(level), level)
    variance = ratio * noise.variance(level)
    # Or pixels near zero would decide it alone, with the noise that bright neighbours leave there.
    nearby = _largest_nearby(np.fmax(variance, 0))
    scale = variance + noise.gain**2 + _SHARE_OF_NEARBY * nearby
    residual = removed / np.sqrt(scale)
    used = np.isfinite(residual)
    # The input's own level gives the variance without the result's bias, as from rounding.
    due = variance + np.where(level >= noise.offset, ratio * noise.gain * (before - level), 0)
    high, wide = (min(_SQUARE, size) for size in after.shape[1:])
    area = high * wide

    def by_square(values: Array) -> Array:
        planes, rows, columns = values.shape
        cut = np.where(used, values, 0)[:, : rows // high * high, : columns // wide * wide]
        strips = cut.reshape(planes, -1, high, cut.shape[2]).sum(axis=2)
        return np.asarray(strips.reshape(-1, wide).sum(axis=1))

    # In a smooth result, all pixels of a square are rounded the same way, unless they are dithered.
    of_noise, weight = by_square(variance / scale), by_square(1 / scale)
    rounding = of_noise * (COMPACT_MOVE_IN_SD**2 / 3 * recipe.is_compact)
    together, is_dithered = rounding * area, np.zeros(1, bool)
    if after.dtype.kind != "f":
        mean = by_square(after) / area
        is_dithered = mean < recipe.dither_below
        of_counts = weight * np.where(is_dithered, mean % 1 * (1 - mean % 1), _ROUNDING_VARIANCE)
        rounding = rounding + of_counts
        together += of_counts * np.where(is_dithered, 1, area)
    gain = _power_of_square(noise, high, wide) / area
    coarse, expected = by_square(residual), by_square(due / scale).sum()
    # A dithered square's sum, and so the level behind its variance, may be a count too low.
    hidden = noise.gain / area * is_dithered * bool(recipe.frames)
    sd = np.sqrt(gain * (of_noise + hidden * weight) + together)
    return _Sums(
        fine_power=float(by_square(residual**2).sum()),
        fine_noise=float(expected + rounding.sum()),
        coarse_power=float(np.sum(coarse**2)),
        coarse_noise=float(gain * expected + together.sum()),
        outliers=int(np.count_nonzero(np.abs(coarse) > _OUTLIER_SD * sd + _OUTLIER_PHOTONS)),
        squares=int(np.count_nonzero(sd)),
    )


@functools.lru_cache(maxsize=16)
def _power_of_square(noise: NoiseModel, high: int, wide: int) -> float:
    return float(Spectrum.of(noise).power([np.ones((1, side)) for side in (1, high, wide)]).item())


def _largest_nearby(values: Array) -> Array:
    """The largest value near each pixel, within its plane. `values` is overwritten."""
    for along in (values, values.swapaxes(1, 2)):
        for step in _STEPS_TO_NEARBY:
            np.maximum(along[:, step:], along[:, :-step], out=along[:, step:])
            np.maximum(along[:, :-step], along[:, step:], out=along[:, :-step])
    return values
