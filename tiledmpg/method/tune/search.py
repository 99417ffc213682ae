"""Search for a channel's hyperparameters, hold back what fails a check, and make its recipe.

They hold whatever the image's shape and the strength, so a batch's files can share them."""

import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from tiledmpg.core.values import Array, DType, is_volume
from tiledmpg.method.check import check_crops
from tiledmpg.method.noise.fit import Sample
from tiledmpg.method.noise.local import MOST_RATIO, LocalLevel
from tiledmpg.method.noise.model import NoiseModel, has_flaws, is_silent, without_flaws
from tiledmpg.method.noise.sample import spread_of
from tiledmpg.method.noise.spectrum import Spectrum
from tiledmpg.method.options import MethodOptions
from tiledmpg.method.photons import Photons
from tiledmpg.method.recipe import Recipe, Restraint
from tiledmpg.method.solvers.fused import Solver
from tiledmpg.method.solvers.model import default_epsilon, default_penalties, typical_level
from tiledmpg.method.steps.learned.conditions import conditions_of
from tiledmpg.method.steps.learned.design import FOR_PLANES, FOR_VOLUMES
from tiledmpg.method.steps.learned.step import Correction
from tiledmpg.method.steps.learned.weights import digest_of
from tiledmpg.method.steps.pool.settings import Pooling
from tiledmpg.method.steps.tv import Adaptation
from tiledmpg.method.steps.wiener.step import Refinement
from tiledmpg.method.tune.trials import RiskEstimate, denoise_crops

_log = logging.getLogger(__name__)

# Each rung is a smoothing and a blur.
_RUNGS = (
    (0.2, 0.4),
    (0.3, 0.5),
    (0.4, 0.6),
    (0.52, 0.75),
    (0.68, 1.0),
    (0.9, 1.25),
    (1.2, 1.75),
    (1.6, 2.25),
    (2.0, 3.0),
)
_NOISE_SCALES = (0.4, 0.56, 0.8, 1.15, 1.6, 2.3, 3.3)
# Optics blur more along z, so planes can be more alike than their spacing says.
_Z_SHARES = (0.0, 0.3, 0.6, 1.0, 2.0)
_PLANE_BLOCKS = ((8, 0), (16, 0), (32, 0))
_VOLUME_BLOCKS = ((8, 8), (16, 8), (16, 16), (32, 16), (16, 1))
_CLEAR_RISE = 0.15  # of the error at small objects
_TRIAL_PIXELS, _FEWEST_TRIAL_CROPS = 2**18, 3
FEWEST_PIXELS_TO_SEARCH = 1024
# The learned step has not seen stronger filters, and would make patterns of what they leave.
_STRONGEST_CORRECTED = 2
_OVER_THE_FIT = 1.1  # it learned from the true noise, and the fit errs low where it is in doubt

# (as the result, as the pilot of a plane, as that of a volume). A pilot gains nothing from more.
_ITERATIONS = {"bcaf": (12, 6, 4), "bca": (6, 3, 2)}
# A large image does with these, if they raise the error by less than this share, or 0.03 dB.
_FEWER_ITERATIONS, _PRICE_OF_FEWER_ITERATIONS = {"bcaf": (12, 4, 3), "bca": (6, 2, 2)}, 0.007
_PIXELS_WORTH_A_TRIAL = 2**24
# A plane or a volume that keeps less of its noise is dim, and loses more than a trial shows.
_LEAST_SHARE_PASSED = (0.09, 0.04)
_PENALTIES = {"bcaf": (0.5, 1.0), "bca": (1.5, 1.0)}
_MOST_ITERATIONS = 2000
_CONVERGED = 1e-6
_EPSILON = 0.01
_STRENGTHS = (1.0, 0.7, 0.5, 0.35, 0.25, 0.15, 0.08)
_PIXELS_CHECKED, _FEWEST_CROPS = 2**19, 4
_MOST_HARM = 0.9  # below the limit of a warning, since the job checks other pixels


@dataclass(frozen=True)
class Hyperparameters:
    """What a strength of 1 means.

    Attributes:
        level: The darkest of the sample, or for the model as written its typical value.
        smoothing: How far TV may move a pixel, in sd.
        blur: The σ of the blur that the solver starts from.
        z_share: How alike planes are, over what their spacing says.
        blocks: The filter's size and depth.
        noise_scale: Multiplies the filter's noise power.
        has_fewer_iterations: Whether fewer iterations are enough.
        ceiling: How far above the line the local noise may be taken to rise.
        restraint: What of all this the sample's checks did not allow.
        share: How much of the learned step's correction is taken.
        by_plane: Whether that step takes each plane of a stack alone.
    """

    level: float
    smoothing: float
    blur: float
    z_share: float
    blocks: tuple[int, int]
    noise_scale: float
    has_fewer_iterations: bool = False
    ceiling: float = MOST_RATIO
    restraint: Restraint = field(default_factory=Restraint)
    share: float = 0.0
    by_plane: bool = False

    @property
    def boldness(self) -> tuple[float, float]:
        """A key that orders hyperparameters by how much they take away."""
        return self.restraint.strength * self.noise_scale, self.smoothing


@dataclass(frozen=True)
class SharedChannel:
    """One channel's settings for all files, and what the user must know of their fit."""

    noise: NoiseModel
    parameters: Hyperparameters
    pooling: Pooling | None
    warnings: tuple[str, ...]
    needs_fractions: bool = False


class _Choice(NamedTuple):
    """A place on each of the ladders that the search climbs, and where it starts."""

    rung: int = 3
    z_share: int = _Z_SHARES.index(1)
    blocks: int = 1
    noise_scale: int = 2
    has_fewer_iterations: bool = False


class Geometry(NamedTuple):
    """For each axis of the volume, the finest spacing over its own; and the number of planes."""

    coupling: tuple[float, float, float]
    planes: int


def tune(
    crops: Sequence[Array],
    base: Recipe,
    geometry: Geometry,
    options: MethodOptions,
    pixels: int,
    ceiling: float,
) -> Hyperparameters:
    """The one search for a channel of so many `pixels`.

    `crops` are mended, and `base` has all but the method.
    """
    noise, choice = base.noise, _Choice()
    values = _finite_values(crops)
    if options.is_as_written:
        level = typical_level(values) if values.size else 1.0
        return _parameters(level, ceiling, geometry, choice)
    parameters_of = functools.partial(_parameters, _darkest(values, noise), ceiling, geometry)
    if values.size >= FEWEST_PIXELS_TO_SEARCH and not is_silent(noise):
        ladders = {"rung": len(_RUNGS)}
        if geometry.planes > 1:
            ladders["z_share"] = len(_Z_SHARES) - (geometry.coupling[0] > 0.5)
        if options.refine:
            ladders |= {"blocks": len(_blocks(geometry)), "noise_scale": len(_NOISE_SCALES)}
        recipe_of = functools.partial(recipe_for, base, geometry, options.for_trials)
        may_cut_iterations = options.refine and pixels >= _PIXELS_WORTH_A_TRIAL
        choice = _climb(recipe_of, parameters_of, trial_crops(crops), ladders, may_cut_iterations)
    _log.debug("Chose %s", parameters_of(choice))
    return parameters_of(choice)


def usual_recipe(
    crops: Sequence[Array], base: Recipe, geometry: Geometry, ceiling: float
) -> Recipe:
    """The default method where the search starts, which is good enough for a rough figure."""
    level = _darkest(_finite_values(crops), base.noise)
    parameters = _parameters(level, ceiling, geometry, _Choice())
    return recipe_for(base, geometry, MethodOptions(), parameters)


def recipe_for(
    base: Recipe, geometry: Geometry, options: MethodOptions, parameters: Hyperparameters
) -> Recipe:
    """`base` with its smoothing steps. The parameters may have been found in another geometry."""
    noise, coupling, level = base.noise, geometry.coupling, parameters.level
    if options.lambda1 is not None and options.lambda2 is not None:
        on_w, on_p = default_penalties(level, options.lambda1, options.lambda2)
        model = (options.lambda1, options.lambda2, default_epsilon(level), on_w, on_p, coupling)
        solver = Solver(options.method, *model, *_stopping(options, None))
        return replace(base, noise=without_flaws(noise), solver=solver)
    if parameters.restraint.leaves_flaws:
        of_maps = base.bias_correction * base.has_maps
        base = replace(base, noise=without_flaws(noise), bias_correction=of_maps)
    base = replace(base, restraint=parameters.restraint)
    strength = options.strength * parameters.restraint.strength
    if is_silent(noise) or not strength:
        return base
    photons, blur = Photons.of(noise, level), parameters.blur * min(strength, 1) ** 0.5
    coupling = (min(coupling[0] * parameters.z_share, 1.0), *coupling[1:])
    colour = Spectrum.of(noise).low_frequency_power() ** 0.5
    smoothing = parameters.smoothing * (strength * colour)
    # With λ2 = 1 the smoothing is all in the TV weight, and the penalties follow each pixel.
    model = (1 / photons.gaussian_variance, 1.0, _EPSILON, *_PENALTIES[options.method], coupling)
    size, depth = _nearest_blocks(geometry, *parameters.blocks)
    iterations = _FEWER_ITERATIONS if parameters.has_fewer_iterations else _ITERATIONS
    usual = iterations[options.method][(1 + (depth > 1)) * bool(options.refine)]
    local = LocalLevel.of(noise, depth > 1, parameters.ceiling) if noise.variation else None
    refinement = Refinement(size, depth, parameters.noise_scale * strength, twice=depth <= 1)
    correction = None
    share = base.pooling.share if base.pooling and base.frames else parameters.share
    share *= min(strength, 1, _STRONGEST_CORRECTED / strength)
    if share and options.refine and not options.fast:
        is_deep = geometry.planes > 1 and not parameters.by_plane and (coupling[0] or depth != 1)
        network = (FOR_VOLUMES if is_deep else FOR_PLANES).name
        as_found = replace(refinement, noise_scale=parameters.noise_scale)
        told = conditions_of(noise, coupling, parameters.blur, as_found)
        correction = Correction(network, digest_of(network), share, _OVER_THE_FIT * strength, told)
    return replace(
        base,
        solver=Solver(options.method, *model, *_stopping(options, usual)),
        adaptation=Adaptation(photons, (blur * coupling[0], blur), smoothing, local),
        refinement=refinement if options.refine else None,
        correction=correction,
    )


def _finite_values(crops: Sequence[Array]) -> Array:
    values = np.concatenate([crop.ravel() for crop in crops])
    return np.asarray(values[np.isfinite(values)])


def _darkest(values: Array, noise: NoiseModel) -> float:
    return float(np.quantile(values, 0.02) + 2 * noise.read_noise if values.size else noise.offset)


def _parameters(
    level: float, ceiling: float, geometry: Geometry, choice: _Choice
) -> Hyperparameters:
    blocks, noise_scale = _blocks(geometry)[choice.blocks], _NOISE_SCALES[choice.noise_scale]
    (smoothing, blur), z_share = _RUNGS[choice.rung], _Z_SHARES[choice.z_share]
    fewer = choice.has_fewer_iterations
    return Hyperparameters(level, smoothing, blur, z_share, blocks, noise_scale, fewer, ceiling)


def _blocks(geometry: Geometry) -> Sequence[tuple[int, int]]:
    return _VOLUME_BLOCKS if is_volume(geometry.planes) else _PLANE_BLOCKS


def with_smallest_blocks(parameters: Hyperparameters, geometry: Geometry) -> Hyperparameters:
    """Smaller blocks pass more noise, so their noise scale is the next one up."""
    scale = next((it for it in _NOISE_SCALES if it > parameters.noise_scale), _NOISE_SCALES[-1])
    return replace(parameters, blocks=_blocks(geometry)[0], noise_scale=scale)


def _nearest_blocks(geometry: Geometry, size: int, depth: int) -> tuple[int, int]:
    depth = depth or _VOLUME_BLOCKS[_Choice().blocks][1]  # a plane has no say in it
    return min(_blocks(geometry), key=lambda own: (abs(own[0] - size), abs(own[1] - depth)))


def _stopping(options: MethodOptions, usual: int | None) -> tuple[int, float | None]:
    """The most iterations, and the tolerance. With no `usual` number, solve to convergence."""
    if options.iterations is not None or options.tol is not None:
        return options.iterations or _MOST_ITERATIONS, options.tol
    return (usual, None) if usual else (_MOST_ITERATIONS, _CONVERGED)


def trial_crops(crops: Sequence[Array]) -> list[Array]:
    return [crops[i] for i in spread_of(crops, _TRIAL_PIXELS, _FEWEST_TRIAL_CROPS)]


def _climb(
    recipe_of: Callable[[Hyperparameters], Recipe],
    parameters_of: Callable[[_Choice], Hyperparameters],
    crops: Sequence[Array],
    ladders: dict[str, int],
    may_cut_iterations: bool,
) -> _Choice:
    """Step along each ladder in turn while the risk falls, and along the first once more."""
    risk, choice = RiskEstimate(crops, recipe_of(parameters_of(_Choice()))), _Choice()
    known = functools.cache(lambda candidate: risk(recipe_of(parameters_of(candidate))))
    for name in [*ladders, "rung"]:
        if name == "blocks":  # these have no order
            usual_blocks = recipe_of(parameters_of(choice))
            ranked = sorted((choice._replace(blocks=at) for at in range(ladders[name])), key=known)
            # Deep blocks suit the background, but may spread an object that lies in few planes.
            choice = next(
                each
                for each in ranked
                if parameters_of(each).blocks[1] <= parameters_of(choice).blocks[1]
                or risk.rise(recipe_of(parameters_of(each)), usual_blocks).at_objects <= _CLEAR_RISE
            )
            continue
        for step in (1, -1):
            start = choice
            while 0 <= (place := getattr(choice, name) + step) < ladders[name]:
                candidate = choice._replace(**{name: place})
                if not known(candidate) < known(choice):
                    break
                choice = candidate
            if choice != start:
                break
    brief, usual = choice._replace(has_fewer_iterations=True), known(choice)
    is_dim = usual.share_passed < _LEAST_SHARE_PASSED[parameters_of(choice).blocks[1] > 1]
    if not may_cut_iterations or is_dim:
        return choice
    most = usual.total + _PRICE_OF_FEWER_ITERATIONS * usual.error
    return brief if known(brief).total < most else choice


def restrained(
    parameters: Hyperparameters,
    sample: Sample,
    base: Recipe,
    geometry: Geometry,
    options: MethodOptions,
    dtype: DType,
) -> Hyperparameters:
    """The parameters with the least restraint by which this dtype keeps structure and intensity.

    The model as written and a result without refinement never keep it, and are the user's choice.
    """
    if is_silent(base.noise) or options.is_as_written or not options.refine:
        return parameters
    strengths, leaves_flaws = list(_STRENGTHS), False
    while strengths:
        parameters = replace(parameters, restraint=Restraint(strengths[0], leaves_flaws))
        recipe = recipe_for(base, geometry, options.for_trials, parameters)
        to_intensity, to_structure = harms_of(sample, recipe, dtype)
        if to_intensity > 1 and has_flaws(recipe.noise):
            leaves_flaws = True
        elif max(to_intensity, to_structure) > 1:
            del strengths[0]
        else:
            return parameters
    return replace(parameters, restraint=Restraint(0.0, leaves_flaws=True))


def harms_of(sample: Sample, recipe: Recipe, dtype: DType) -> tuple[float, float]:
    """The harm to a sample's intensity and to its structure, each over what is allowed."""
    chosen = spread_of(sample.crops, _PIXELS_CHECKED, _FEWEST_CROPS)
    sample = Sample([sample.crops[at] for at in chosen], [sample.excess[at] for at in chosen])
    mended = [crop + recipe.bias_correction for crop in sample.mended(recipe.noise)]
    results = denoise_crops(mended, recipe)
    if dtype.kind != "f":  # a dither mends the rounding, but not this
        results = [each.clip(np.iinfo(dtype).min, np.iinfo(dtype).max) for each in results]
    check = check_crops(sample.crops, mended, results, recipe)
    return check.intensity_harm / _MOST_HARM, max(check.smoothing_harms(recipe)) / _MOST_HARM
