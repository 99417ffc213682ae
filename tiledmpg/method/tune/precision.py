"""Whether whole numbers can hold a channel's result, and how that is rounded."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tiledmpg.core.compiled.arena import Arena
from tiledmpg.core.values import Array, DType
from tiledmpg.method.intensity import Intensity, intensity_of
from tiledmpg.method.noise.model import NoiseModel, is_silent, unit_of
from tiledmpg.method.options import MethodOptions
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.steps.base import Frame, Tile
from tiledmpg.method.steps.round.step import ANY_LEVEL, Round, Rounding
from tiledmpg.method.tune.search import trial_crops
from tiledmpg.method.tune.trials import RiskEstimate, denoise_crops

# All variances are in counts².
_DITHER_VARIANCE, _MOST_ADDED_ERROR = 1 / 6, 0.18  # that share is 0.7 dB
_VARIANCE_OF_A_DIM_PLACE, _SHARE_OF_DIM_PLACES, _PLACE = 2, 0.003, 16
_FEW_COUNTS, _VARIANCE_OF_RAW_TOTALS = 2.0, 4
_VARIANCE_THAT_NEEDS_NO_TRIAL = 300  # the smoothest results keep half a percent of it
# A block's mean keeps a share of the noise. With this much for each pixel, that dithers by itself.
_VARIANCE_FOR_EACH_PIXEL, _MOST_VARIANCE_DITHERED = 1 / 6, 512
_ERROR_LEFT_BY_POOLING, _ERROR_LEFT_BY_THE_CORRECTION = 0.25, 0.75
_COMPACTNESS, _MOST_COMPACT_CHANGE = (1.0, 0.85, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1), 0.005
_LOWEST = 1e-4  # a quantile that passes over dead pixels


def lose_by_rounding(
    crops: Sequence[Array],
    noise: NoiseModel,
    tuned: Callable[[], tuple[list[Array], Recipe]],
    options: MethodOptions,
) -> bool:
    """Whether a dither would add much to the error of the specimen, or to that of dim places.

    Only if the noise leaves that open does it ask for the mended crops and their `tuned` recipe.
    """
    levels, scatter = np.concatenate([_places(crop) for crop in crops], axis=1)
    # A line that was fitted to far brighter parts says little about single photons.
    bound = np.where(np.abs(levels) < _FEW_COUNTS, scatter, np.inf)
    variances = np.minimum(noise.variance(levels), bound)
    if not variances.size:
        return False
    # There it is a tenth of the raw noise itself, however well the rest is held.
    if np.mean(variances < _VARIANCE_OF_A_DIM_PLACE) >= _SHARE_OF_DIM_PLACES:
        return True
    left = _ERROR_LEFT_BY_POOLING if options.over_time else 1
    left *= 1 if options.fast else _ERROR_LEFT_BY_THE_CORRECTION
    if left * variances.mean() >= _VARIANCE_THAT_NEEDS_NO_TRIAL:
        return False
    mended, recipe = tuned()
    tried = mended[: len(trial_crops(mended))]  # the brightest: an empty field loses nothing
    pixels = sum(np.count_nonzero(np.isfinite(crop)) for crop in tried)
    error = RiskEstimate(tried, recipe)(recipe).error * unit_of(noise) ** 2
    return bool(_DITHER_VARIANCE * pixels > _MOST_ADDED_ERROR * left * error)


def rounding_for(
    crops: Sequence[Array], recipe: Recipe, planes: int, asked: str, dtype: DType
) -> Rounding:
    """The rounding that was `asked` for, for a channel whose crops have NaN for missing pixels."""
    values = np.concatenate([crop[:, ::2, ::2].ravel() for crop in crops])
    values = values[np.isfinite(values)]
    lowest = float(np.quantile(values, _LOWEST)) if values.size else 0.0
    levels = {"nearest": -ANY_LEVEL, "dither": ANY_LEVEL}
    # The model may be far off below all that the sample has shown.
    below = levels.get(asked, max(_level_that_dithers_itself(recipe, planes), lowest))
    raw_below = min(_level_of_raw_totals(recipe), below) if lowest >= 0 else 0.0
    return Rounding(dtype.kind != "f", below, max(raw_below, 0.0), lowest)


def compacted(crops: Sequence[Array], recipe: Recipe) -> Recipe:
    """A recipe with the coarsest steps that keep the intensity of these crops.

    An even background lies between the same two steps everywhere, and all of it moves one way.
    """
    assert recipe.rounding
    plain = replace(recipe.for_trials, pooling=None)
    results = denoise_crops(crops, plain)

    def stored(rounding: Rounding) -> Iterator[Array]:
        step = Round(rounding, plain.noise, plain.padding, plain.adaptation)
        for crop, result in zip(crops, results, strict=True):
            frame = Frame.of(Tile.of(crop[None], Arena()), 0).with_result(result.copy())
            values = step.apply(frame, frame.keep).result[None]
            yield np.rint(values) if rounding.is_whole else values

    before = list(stored(recipe.rounding))
    for share in _COMPACTNESS:
        rounding = replace(recipe.rounding, compactness=share)
        if is_silent(recipe.noise):
            break
        pairs = zip(before, stored(rounding), strict=True)
        total = Intensity(*np.sum([intensity_of(*pair, plain) for pair in pairs], axis=0))
        if np.abs(total.change) <= _MOST_COMPACT_CHANGE * total.scale:
            break
    return replace(recipe, rounding=rounding)


def _level_of_raw_totals(recipe: Recipe) -> float:
    """Below it, the noise of a square's raw total is far less than what a dither adds."""
    noise = recipe.noise
    if recipe.refinement is None or recipe.mend.has_flaws or recipe.hot_pixels:
        return 0.0  # the total is meant to change
    lacking = _VARIANCE_OF_RAW_TOTALS - noise.read_noise**2
    is_bounded = lacking > 0 and noise.gain
    return max(noise.offset + lacking / noise.gain if is_bounded else 0, _FEW_COUNTS)


def _level_that_dithers_itself(recipe: Recipe, planes: int) -> float:
    """Above it, even the result of an even area spreads over several counts."""
    noise, blocks, variance = recipe.noise, recipe.refinement, float(_MOST_VARIANCE_DITHERED)
    if blocks is not None and recipe.correction is None:  # which evens out wider areas
        pixels = blocks.size**2 * (blocks.depth or planes) * (2 * recipe.frames + 1)
        variance = min(_VARIANCE_FOR_EACH_PIXEL * pixels, variance)
    if (lacking := variance - noise.read_noise**2) <= 0:
        return -ANY_LEVEL
    return min(noise.offset + lacking / noise.gain, ANY_LEVEL) if noise.gain else ANY_LEVEL


def _places(crop: Array) -> Array:
    """The means and variances of small squares that are not constant and have no gap."""
    high, wide = (min(size, _PLACE) for size in crop.shape[1:])
    cut = crop[:, : crop.shape[1] // high * high, : crop.shape[2] // wide * wide]
    places = cut.reshape(len(cut), -1, high, cut.shape[2] // wide, wide).swapaxes(2, 3)
    places = places.reshape(-1, high * wide)
    places = places[np.ptp(places, axis=1) > 0]
    return np.stack([places.mean(axis=1), places.var(axis=1)])
