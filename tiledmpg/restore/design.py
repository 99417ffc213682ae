"""Turn the user's wishes, a noise model and a sample into one channel's recipe."""

import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.axes import THIN_STACK
from tiledmpg.checks import check_choice, check_count, check_number
from tiledmpg.errors import InputError
from tiledmpg.noise.local import LocalLevel
from tiledmpg.noise.model import is_silent, without_flaws
from tiledmpg.noise.spectrum import Spectrum
from tiledmpg.restore.recipe import Adaptation, Photons, Recipe
from tiledmpg.restore.risk import RiskEstimate
from tiledmpg.restore.wiener import Refinement
from tiledmpg.solvers.fused import METHODS, Solver
from tiledmpg.solvers.model import default_epsilon, default_penalties, typical_level

_log = logging.getLogger(__name__)

# Each rung: how far TV may move a pixel, in sd, and the σ of the blur that the solver starts from.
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
_TRIAL_PIXELS = 2**18
_FEWEST_PIXELS_TO_SEARCH = 1024

# (as the result, as the pilot of a plane, as that of a volume). A pilot gains nothing from more.
_ITERATIONS = {"bcaf": (12, 6, 4), "bca": (6, 3, 2)}
_PENALTIES = {"bcaf": (0.5, 1.0), "bca": (1.5, 1.0)}
_MOST_ITERATIONS = 2000
_CONVERGED = 1e-6
_EPSILON = 0.01
_STRENGTHS = (1e-3, 1e3)


@dataclass(frozen=True)
class Wishes:
    """The options of `denoise` that shape the result."""

    strength: float = 1.0
    method: str = "bcaf"
    refine: bool = True
    lambda1: float | None = None
    lambda2: float | None = None
    iterations: int | None = None
    tol: float | None = None
    hot_pixels: bool = False

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        for name in ("strength", "lambda1", "lambda2", "tol"):
            if (value := getattr(self, name)) is not None or name == "strength":
                object.__setattr__(self, name, check_number(name, value, zero=name == "tol"))
        if self.iterations is not None:
            object.__setattr__(self, "iterations", check_count("iterations", self.iterations))
        if not _STRENGTHS[0] <= self.strength <= _STRENGTHS[1]:
            raise InputError(f"strength must lie between 0.001 and 1000, not {self.strength:g}.")
        if (self.lambda1 is None) != (self.lambda2 is None):
            raise InputError("lambda1 and lambda2 go together. Give both, or neither.")
        if self.lambda1 is not None and self.strength != 1:
            raise InputError(
                "strength does not apply with lambda1 and lambda2. Lower those to smooth more."
            )


class _Choice(NamedTuple):
    """A place on each of the ladders that the search climbs."""

    rung: int
    z_share: int
    blocks: int
    noise_scale: int


def design_recipes(
    crops: Sequence[Array],
    base: Recipe,
    coupling: tuple[float, float, float],
    planes: int,
    variants: Sequence[Wishes],
) -> list[Recipe]:
    """A channel's recipe for each variant. They differ only in strength, and share one search.

    `crops` are mended, and `base` has all but the method. `coupling` is 1 / spacing, at most 1.
    """
    wishes, noise = variants[0], base.noise
    values = np.concatenate([crop.ravel() for crop in crops])
    values = values[np.isfinite(values)]
    if wishes.lambda1 is not None and wishes.lambda2 is not None:
        level = typical_level(values) if values.size else 1.0
        on_w, on_p = default_penalties(level, wishes.lambda1, wishes.lambda2)
        model = (wishes.lambda1, wishes.lambda2, default_epsilon(level), on_w, on_p, coupling)
        solver = Solver(wishes.method, *model, *_stopping(wishes, None))
        return [replace(base, noise=without_flaws(noise), solver=solver)] * len(variants)
    if is_silent(noise):
        return [base] * len(variants)

    darkest = np.quantile(values, 0.02) + 2 * noise.read_noise if values.size else noise.offset
    blocks = _VOLUME_BLOCKS if planes > THIN_STACK else _PLANE_BLOCKS
    cook = functools.partial(_cook, base, Photons.of(noise, darkest), coupling, blocks)
    choice = _Choice(rung=3, z_share=_Z_SHARES.index(1), blocks=1, noise_scale=2)
    if values.size >= _FEWEST_PIXELS_TO_SEARCH:
        # `strength` is relative to the choice, and the stopping rule could make it slow.
        trial = replace(wishes, strength=1.0, iterations=None, tol=None)
        risk = RiskEstimate(_trial_crops(crops), noise)
        ladders = {"rung": len(_RUNGS)}
        if planes > 1:
            ladders["z_share"] = len(_Z_SHARES) - (coupling[0] > 0.5)
        if wishes.refine:
            ladders |= {"blocks": len(blocks), "noise_scale": len(_NOISE_SCALES)}
        choice = _climb(lambda candidate: risk(cook(candidate, trial)), choice, ladders)
    recipes = [cook(choice, variant) for variant in variants]
    _log.debug("Chose %s and %s", recipes[0].adaptation, recipes[0].refinement)
    return recipes


def _cook(
    base: Recipe,
    photons: Photons,
    coupling: tuple[float, float, float],
    blocks: Sequence[tuple[int, int]],
    choice: _Choice,
    wishes: Wishes,
) -> Recipe:
    smoothing, blur = _RUNGS[choice.rung]
    blur *= min(wishes.strength, 1) ** 0.5
    coupling = (coupling[0] * _Z_SHARES[choice.z_share], *coupling[1:])
    smoothing *= wishes.strength * Spectrum.of(base.noise).low_frequency_power() ** 0.5
    # With λ2 = 1 the smoothing is all in the TV weight, and the penalties follow each pixel.
    model = (1 / photons.gaussian_variance, 1.0, _EPSILON, *_PENALTIES[wishes.method], coupling)
    size, depth = blocks[choice.blocks]
    usual = _ITERATIONS[wishes.method][(1 + (depth > 1)) * bool(wishes.refine)]
    noise_scale = _NOISE_SCALES[choice.noise_scale] * wishes.strength
    local = LocalLevel.of(base.noise, is_deep=depth > 1) if base.noise.variation else None
    return replace(
        base,
        solver=Solver(wishes.method, *model, *_stopping(wishes, usual)),
        adaptation=Adaptation(photons, (blur * coupling[0], blur), smoothing, local),
        refinement=Refinement(size, depth, noise_scale, twice=depth <= 1)
        if wishes.refine
        else None,
    )


def _stopping(wishes: Wishes, usual: int | None) -> tuple[int, float | None]:
    """The most iterations, and the tolerance. With no `usual` number, solve to convergence."""
    if wishes.iterations is not None or wishes.tol is not None:
        return wishes.iterations or _MOST_ITERATIONS, wishes.tol
    return (usual, None) if usual else (_MOST_ITERATIONS, _CONVERGED)


def _trial_crops(crops: Sequence[Array]) -> list[Array]:
    """An even spread of the crops, which come brightest first. Slivers would mislead."""
    largest = max(crop.size for crop in crops)
    crops = [crop for crop in crops if 2 * crop.size >= largest]
    count = -(-_TRIAL_PIXELS * len(crops) // sum(crop.size for crop in crops))
    count = min(max(count, 3), len(crops))
    return [crops[i] for i in np.linspace(0, len(crops) - 1, count).round().astype(int)]


def _climb(risk: Callable[[_Choice], float], choice: _Choice, ladders: dict[str, int]) -> _Choice:
    """Step along each ladder in turn while the risk falls, and along the first once more."""
    known = functools.cache(risk)
    for name in [*ladders, "rung"]:
        if name == "blocks":  # these have no order
            choice = min(
                (choice._replace(blocks=place) for place in range(ladders[name])), key=known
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
    return choice
