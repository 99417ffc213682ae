"""Check a channel's result on its sample before the job, and hold back until the checks pass."""

from dataclasses import replace
from typing import Any

import numpy as np

from tiledmpg.method.check import Check, check_crops
from tiledmpg.method.noise.fit import Sample
from tiledmpg.method.noise.model import has_flaws, is_silent
from tiledmpg.method.noise.sample import spread_of
from tiledmpg.method.options import MethodOptions
from tiledmpg.method.recipe import Recipe, Restraint
from tiledmpg.method.tune.search import Geometry, Hyperparameters, recipe_for
from tiledmpg.method.tune.trials import denoise_crops

_STRENGTHS = (1.0, 0.7, 0.5, 0.35, 0.25, 0.15, 0.08)
_PIXELS_CHECKED, _FEWEST_CROPS = 2**19, 4
_MOST_HARM = 0.9  # below the limit of a warning, since the job checks other pixels


def restrained(
    parameters: Hyperparameters,
    sample: Sample,
    base: Recipe,
    geometry: Geometry,
    options: MethodOptions,
    dtype: np.dtype[Any],
) -> Hyperparameters:
    """The parameters with the least restraint by which this dtype keeps structure and intensity.

    The model as written and a result without refinement never keep it, and are the user's choice.
    """
    if is_silent(base.noise) or options.is_as_written or not options.refine:
        return parameters
    chosen = spread_of(sample.crops, _PIXELS_CHECKED, _FEWEST_CROPS)
    sample = Sample([sample.crops[at] for at in chosen], [sample.excess[at] for at in chosen])
    strengths, leaves_flaws = list(_STRENGTHS), False
    while strengths:
        parameters = replace(parameters, restraint=Restraint(strengths[0], leaves_flaws))
        recipe = recipe_for(base, geometry, options.for_trials, parameters)
        check = _checked(sample, recipe, dtype)
        if check.intensity_harm > _MOST_HARM and has_flaws(recipe.noise):
            leaves_flaws = True
        elif max(check.intensity_harm, *check.smoothing_harms(recipe)) > _MOST_HARM:
            del strengths[0]
        else:
            return parameters
    return replace(parameters, restraint=Restraint(0.0, leaves_flaws=True))


def _checked(sample: Sample, recipe: Recipe, dtype: np.dtype[Any]) -> Check:
    mended = [crop + recipe.bias_correction for crop in sample.mended(recipe.noise)]
    results = denoise_crops(mended, recipe)
    if dtype.kind != "f":  # a dither mends the rounding, but not this
        results = [each.clip(np.iinfo(dtype).min, np.iinfo(dtype).max) for each in results]
    return check_crops(sample.crops, mended, results, recipe)
