"""Choose the learned step's network, and the share of its correction that a channel takes."""

from collections.abc import Sequence
from dataclasses import replace

from tiledmpg.core.values import Array, DType
from tiledmpg.method.noise.fit import Sample
from tiledmpg.method.options import MethodOptions
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.tune.search import (
    FEWEST_PIXELS_TO_SEARCH,
    Geometry,
    Hyperparameters,
    harms_of,
    recipe_for,
    trial_crops,
    with_smallest_blocks,
)
from tiledmpg.method.tune.trials import Parabola, RiskEstimate

# A small object's height needs all of the correction, and hardly counts in the risk. Up to twice
# the best share is no worse than none, and this much keeps nine tenths of the gain.
_PAST_THE_BEST = 1.3
# A sample may hold few of an image's objects. So a correction that barely moves it is taken whole,
# for at most half this share of the error, or 0.02 dB.
_WORTH_OF_OBJECTS = 0.01
_LEAST_SHARE = 0.1  # less is not worth its time
# A large block spreads a spot further than the network can gather it, so small ones get a trial.
_CLEAR_RISE, _MOST_OF_THE_GAIN = 0.03, 0.2


def with_correction(
    parameters: Hyperparameters,
    sample: Sample,
    base: Recipe,
    geometry: Geometry,
    options: MethodOptions,
    dtype: DType,
) -> Hyperparameters:
    """The parameters, which are otherwise final, with as much of the learned step as suits them."""

    def recipe_of(candidate: Hyperparameters) -> Recipe:
        return recipe_for(base, geometry, options.for_trials, candidate)

    whole = [replace(parameters, share=1.0, by_plane=each) for each in (False, True)]
    if recipe_of(whole[0]).correction is None:
        return parameters
    without = recipe_of(parameters)
    crops = trial_crops(sample.mended(without.noise))
    if _count(crops) < FEWEST_PIXELS_TO_SEARCH:
        return parameters
    risk = RiskEstimate(crops, without)
    ways = {recipe_of(each): each for each in reversed(whole)}
    risks = {each: risk.between(without, recipe) for recipe, each in ways.items()}
    best = min(risks, key=lambda each: risks[each].at(share_for(risks[each])))
    if not (share := share_for(risks[best])):
        return parameters
    chosen = replace(best, share=share)
    small = with_smallest_blocks(chosen, geometry)
    if share == 1 and small.blocks[0] < chosen.blocks[0]:
        rise = risk.rise(recipe_of(chosen), recipe_of(small))
        price, gain = -rise.overall * risks[best].error, -risks[best].at(1)
        if rise.at_objects > _CLEAR_RISE and price < _MOST_OF_THE_GAIN * gain:
            chosen = small
    return chosen if max(harms_of(sample, recipe_of(chosen), dtype)) <= 1 else parameters


def _count(crops: Sequence[Array]) -> int:
    return sum(int((crop == crop).sum()) for crop in crops)


def share_for(risk: Parabola) -> float:
    """How much to take of a correction with this risk."""
    if not risk.square > 0:
        return 1.0
    share = (_WORTH_OF_OBJECTS * risk.error - _PAST_THE_BEST * risk.slope) / (2 * risk.square)
    return round(min(share, 1.0), 2) if share >= _LEAST_SHARE else 0.0
