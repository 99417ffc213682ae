"""Turn the user's options, a noise model and a sample into one channel's recipe."""

import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.image.axes import THIN_STACK
from tiledmpg.noise.local import LocalLevel
from tiledmpg.noise.model import NoiseModel, is_silent, without_flaws
from tiledmpg.noise.sample import spread_of
from tiledmpg.noise.spectrum import Spectrum
from tiledmpg.restore.recipe import Adaptation, Photons, Recipe
from tiledmpg.restore.risk import RiskEstimate
from tiledmpg.restore.wiener import Refinement
from tiledmpg.settings.options import Options
from tiledmpg.settings.tuning import Tuning
from tiledmpg.solvers.fused import Solver
from tiledmpg.solvers.model import default_epsilon, default_penalties, typical_level

_log = logging.getLogger(__name__)

# Each rung is a tuning's smoothing and blur.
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
_TRIAL_PIXELS, _FEWEST_TRIAL_CROPS = 2**18, 3
_FEWEST_PIXELS_TO_SEARCH = 1024

# (as the result, as the pilot of a plane, as that of a volume). A pilot gains nothing from more.
_ITERATIONS = {"bcaf": (12, 6, 4), "bca": (6, 3, 2)}
# A large image does with these, if they raise the error by less than this share, or 0.03 dB.
_FEWER_ITERATIONS, _PRICE_OF_BREVITY = {"bcaf": (12, 4, 3), "bca": (6, 2, 2)}, 0.007
_PIXELS_WORTH_A_TRIAL = 2**24
# A plane or a volume that keeps less of its noise is dim, and loses more than a trial shows.
_LEAST_SHARE_PASSED = (0.09, 0.04)
_PENALTIES = {"bcaf": (0.5, 1.0), "bca": (1.5, 1.0)}
_MOST_ITERATIONS = 2000
_CONVERGED = 1e-6
_EPSILON = 0.01


class _Choice(NamedTuple):
    """A place on each of the ladders that the search climbs, and where it starts."""

    rung: int = 3
    z_share: int = _Z_SHARES.index(1)
    blocks: int = 1
    noise_scale: int = 2
    is_brief: bool = False


class Geometry(NamedTuple):
    """For each axis of the volume, the finest spacing over its own; and the number of planes."""

    coupling: tuple[float, float, float]
    planes: int


def tune(
    crops: Sequence[Array],
    base: Recipe,
    geometry: Geometry,
    options: Options,
    pixels: int,
    ceiling: float,
) -> Tuning:
    """The one search for a channel of so many `pixels`.

    `crops` are mended, and `base` has all but the method.
    """
    noise, choice = base.noise, _Choice()
    values = _finite_values(crops)
    if options.lambda1 is not None:
        return _tuning(
            float(typical_level(values)) if values.size else 1.0, ceiling, geometry, choice
        )
    tuning_for = functools.partial(_tuning, _darkest(values, noise), ceiling, geometry)
    if values.size >= _FEWEST_PIXELS_TO_SEARCH and not is_silent(noise):
        ladders = {"rung": len(_RUNGS)}
        if geometry.planes > 1:
            ladders["z_share"] = len(_Z_SHARES) - (geometry.coupling[0] > 0.5)
        if options.refine:
            ladders |= {"blocks": len(_blocks(geometry)), "noise_scale": len(_NOISE_SCALES)}
        cook = functools.partial(recipe_for, base, geometry, for_trials(options))
        may_be_brief = options.refine and pixels >= _PIXELS_WORTH_A_TRIAL
        choice = _climb(cook, tuning_for, trial_crops(crops), ladders, may_be_brief)
    _log.debug("Chose %s", tuning_for(choice))
    return tuning_for(choice)


def usual_recipe(
    crops: Sequence[Array], base: Recipe, geometry: Geometry, ceiling: float
) -> Recipe:
    """The default method where the search starts, which is good enough for a rough figure."""
    tuning = _tuning(_darkest(_finite_values(crops), base.noise), ceiling, geometry, _Choice())
    return recipe_for(base, geometry, Options(), tuning)


def for_trials(options: Options) -> Options:
    """`strength` is relative to what trials find, and a stopping rule could make them slow."""
    kept = ("method", "refine", "lambda1", "lambda2")
    return Options(**{name: getattr(options, name) for name in kept})


def recipe_for(base: Recipe, geometry: Geometry, options: Options, tuning: Tuning) -> Recipe:
    """`base` with its method. The tuning may come from an image of another geometry."""
    noise, coupling, level = base.noise, geometry.coupling, tuning.level
    if options.lambda1 is not None and options.lambda2 is not None:
        on_w, on_p = default_penalties(level, options.lambda1, options.lambda2)
        model = (options.lambda1, options.lambda2, default_epsilon(level), on_w, on_p, coupling)
        solver = Solver(options.method, *model, *_stopping(options, None))
        return replace(base, noise=without_flaws(noise), solver=solver)
    if tuning.restraint.leaves_flaws:
        base = replace(base, noise=without_flaws(noise), refund=base.refund * base.has_maps)
    base = replace(base, restraint=tuning.restraint)
    strength = options.strength * tuning.restraint.strength
    if is_silent(noise) or not strength:
        return base
    photons, blur = Photons.of(noise, level), tuning.blur * min(strength, 1) ** 0.5
    coupling = (min(coupling[0] * tuning.z_share, 1.0), *coupling[1:])
    colour = Spectrum.of(noise).low_frequency_power() ** 0.5
    smoothing = tuning.smoothing * (strength * colour)
    # With λ2 = 1 the smoothing is all in the TV weight, and the penalties follow each pixel.
    model = (1 / photons.gaussian_variance, 1.0, _EPSILON, *_PENALTIES[options.method], coupling)
    size, depth = _nearest_blocks(geometry, *tuning.blocks)
    iterations = _FEWER_ITERATIONS if tuning.is_brief else _ITERATIONS
    usual = iterations[options.method][(1 + (depth > 1)) * bool(options.refine)]
    local = LocalLevel.of(noise, depth > 1, tuning.ceiling) if noise.variation else None
    refinement = Refinement(size, depth, tuning.noise_scale * strength, twice=depth <= 1)
    return replace(
        base,
        solver=Solver(options.method, *model, *_stopping(options, usual)),
        adaptation=Adaptation(photons, (blur * coupling[0], blur), smoothing, local),
        refinement=refinement if options.refine else None,
    )


def _finite_values(crops: Sequence[Array]) -> Array:
    values = np.concatenate([crop.ravel() for crop in crops])
    return np.asarray(values[np.isfinite(values)])


def _darkest(values: Array, noise: NoiseModel) -> float:
    return float(np.quantile(values, 0.02) + 2 * noise.read_noise if values.size else noise.offset)


def _tuning(level: float, ceiling: float, geometry: Geometry, choice: _Choice) -> Tuning:
    blocks, noise_scale = _blocks(geometry)[choice.blocks], _NOISE_SCALES[choice.noise_scale]
    return Tuning(
        level,
        *_RUNGS[choice.rung],
        _Z_SHARES[choice.z_share],
        blocks,
        noise_scale,
        choice.is_brief,
        ceiling,
    )


def _blocks(geometry: Geometry) -> Sequence[tuple[int, int]]:
    return _VOLUME_BLOCKS if geometry.planes > THIN_STACK else _PLANE_BLOCKS


def _nearest_blocks(geometry: Geometry, size: int, depth: int) -> tuple[int, int]:
    depth = depth or _VOLUME_BLOCKS[_Choice().blocks][1]  # a plane has no say in it
    return min(_blocks(geometry), key=lambda own: (abs(own[0] - size), abs(own[1] - depth)))


def _stopping(options: Options, usual: int | None) -> tuple[int, float | None]:
    """The most iterations, and the tolerance. With no `usual` number, solve to convergence."""
    if options.iterations is not None or options.tol is not None:
        return options.iterations or _MOST_ITERATIONS, options.tol
    return (usual, None) if usual else (_MOST_ITERATIONS, _CONVERGED)


def trial_crops(crops: Sequence[Array]) -> list[Array]:
    """As many of a sample's crops as a trial needs."""
    return [crops[i] for i in spread_of(crops, _TRIAL_PIXELS, _FEWEST_TRIAL_CROPS)]


def _climb(
    cook: Callable[[Tuning], Recipe],
    tuning_for: Callable[[_Choice], Tuning],
    crops: Sequence[Array],
    ladders: dict[str, int],
    may_be_brief: bool,
) -> _Choice:
    """Step along each ladder in turn while the risk falls, and along the first once more."""
    risk, choice = RiskEstimate(crops, cook(tuning_for(_Choice()))), _Choice()
    known = functools.cache(lambda candidate: risk(cook(tuning_for(candidate))))
    for name in [*ladders, "rung"]:
        if name == "blocks":  # these have no order
            usual_blocks = cook(tuning_for(choice))
            ranked = sorted((choice._replace(blocks=at) for at in range(ladders[name])), key=known)
            # Deep blocks suit the background, but may spread an object that lies in few planes.
            choice = next(
                each
                for each in ranked
                if tuning_for(each).blocks[1] <= tuning_for(choice).blocks[1]
                or not risk.harms_objects(cook(tuning_for(each)), usual_blocks)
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
    brief, usual = choice._replace(is_brief=True), known(choice)
    is_dim = usual.share_passed < _LEAST_SHARE_PASSED[tuning_for(choice).blocks[1] > 1]
    if not may_be_brief or is_dim:
        return choice
    return brief if known(brief).total < usual.total + _PRICE_OF_BREVITY * usual.error else choice
