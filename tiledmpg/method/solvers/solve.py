"""Run BCA or BCA_f on one array in memory, to the paper's stopping rule."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tiledmpg.core.errors import InputError
from tiledmpg.core.validation import check_choice, check_count, check_number
from tiledmpg.core.values import Array
from tiledmpg.method.solvers import admm
from tiledmpg.method.solvers.model import Problem, default_epsilon, default_penalties, typical_level


@dataclass(frozen=True)
class Iteration:
    """What one iteration reached. `successive_error` is |u_new - u| / |u|."""

    successive_error: float
    objective: float
    min_w: float


@dataclass(frozen=True)
class Solution:
    """The clean image `u`, its Poisson part `v`, and one `Iteration` for each step taken."""

    u: Array
    v: Array
    iterations: int
    converged: bool
    history: tuple[Iteration, ...]


Callback = Callable[[int, Array], object]


def bca(
    f: ArrayLike,
    lambda1: float,
    lambda2: float,
    *,
    alpha: float | None = None,
    epsilon: float | None = None,
    tol: float = 5e-4,
    max_iter: int = 1000,
    inner_iter: int = 10,
    callback: Callback | None = None,
    spacing: Sequence[float] | None = None,
    weight: ArrayLike | None = None,
) -> Solution:
    """Solve the TV-IC model by BCA, the paper's Algorithm 1.

    Args:
        f: The noisy 2D or 3D image. float32 stays float32; all else is solved in float64.
        lambda1: λ1, the weight of the Gaussian term. Smaller is smoother.
        lambda2: λ2, the weight of the Poisson term. Smaller is smoother.
        alpha: α, the penalty on u = v w. It sets the speed, not the answer.
        epsilon: ε, the floor on v, in the units of `f`.
        tol: Stop when |u_new - u| / |u| is at most this.
        max_iter: Stop after this many iterations in any case.
        inner_iter: Steps of Chambolle's projection in each u-step.
        callback: Called after each iteration with its number, from 1, and u.
        spacing: The voxel size along each axis. Differences are divided by it.
        weight: The weight of TV at each pixel. Larger is smoother.
    """
    problem = _checked_problem(f, lambda1, lambda2, epsilon, spacing, weight)
    default, _ = default_penalties(typical_level(problem.f), problem.lambda1, problem.lambda2)
    penalty = default if alpha is None else check_number("alpha", alpha)
    inner = check_count("inner_iter", inner_iter)
    step = functools.partial(admm.bca_step, problem, alpha=penalty, inner_iter=inner)
    return _iterate(problem, step, tol, max_iter, callback)


def bcaf(
    f: ArrayLike,
    lambda1: float,
    lambda2: float,
    *,
    alpha_w: float | None = None,
    alpha_p: float | None = None,
    epsilon: float | None = None,
    tol: float = 5e-4,
    max_iter: int = 1000,
    u_step: str = "dct",
    callback: Callback | None = None,
    spacing: Sequence[float] | None = None,
    weight: ArrayLike | None = None,
) -> Solution:
    """Solve the TV-IC model by BCA_f, the paper's Algorithm 2.

    Args:
        alpha_w: α_w, the penalty on u = v w.
        alpha_p: α_p, the penalty on p = ∇u.
        u_step: How the linear system for u is solved: "dct" (exactly), "cg", or "sweep" (one
            local pass, as tiles do).

    The other arguments are those of `bca`.
    """
    problem = _checked_problem(f, lambda1, lambda2, epsilon, spacing, weight)
    on_w, on_p = default_penalties(typical_level(problem.f), problem.lambda1, problem.lambda2)
    on_w = on_w if alpha_w is None else check_number("alpha_w", alpha_w)
    on_p = on_p if alpha_p is None else check_number("alpha_p", alpha_p)
    solve = admm.LINEAR_STEPS[check_choice("u_step", u_step, admm.LINEAR_STEPS)]
    step = functools.partial(admm.bcaf_step, problem, alpha_w=on_w, alpha_p=on_p, solve=solve)
    return _iterate(problem, step, tol, max_iter, callback)


def _iterate(
    problem: Problem,
    step: Callable[[admm.State], None],
    tol: float,
    max_iter: int,
    callback: Callback | None,
) -> Solution:
    tol = check_number("tol", tol, zero=True)
    state = admm.State.initial(problem.f)
    history: list[Iteration] = []
    converged = False
    for count in range(1, check_count("max_iter", max_iter) + 1):
        before = state.u
        step(state)
        size = float(np.linalg.norm(before))
        error = float(np.linalg.norm(state.u - before)) / size if size else math.inf
        history.append(Iteration(error, problem.objective(state.u, state.v), float(state.w.min())))
        if callback is not None:
            callback(count, state.u)
        # The first step has not yet seen the data term, so it says nothing of convergence.
        if converged := count > 1 and error <= tol:
            break
    return Solution(state.u, state.v, len(history), converged, tuple(history))


def _checked_problem(
    f: ArrayLike,
    lambda1: float,
    lambda2: float,
    epsilon: float | None,
    spacing: Sequence[float] | None,
    weight: ArrayLike | None,
) -> Problem:
    image = np.asarray(f)
    if image.ndim not in (2, 3) or not image.size or image.dtype.kind not in "uif":
        raise InputError(
            f"f must be a 2D or 3D array of real numbers, not {image.dtype} of shape {image.shape}."
        )
    single = image.dtype.kind == "f" and image.dtype.itemsize <= 4
    image = image.astype(np.float32 if single else np.float64, order="C")
    if not np.isfinite(image).all():
        raise InputError("f holds NaN or infinity. Use denoise(), which leaves such pixels out.")
    sizes = (1.0,) * image.ndim if spacing is None else tuple(np.atleast_1d(spacing))
    if len(sizes) != image.ndim:
        raise InputError(f"spacing needs {image.ndim} values, one for each axis, not {len(sizes)}.")
    weights = np.asarray(1 if weight is None else weight, image.dtype)
    if weights.shape not in ((), image.shape) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(f"weight must be finite, not negative, and of the shape {image.shape}.")
    floor = default_epsilon(typical_level(image)) if epsilon is None else epsilon
    return Problem(
        image,
        check_number("lambda1", lambda1),
        check_number("lambda2", lambda2),
        check_number("epsilon", floor),
        tuple(1 / check_number("spacing", size) for size in sizes),
        weights,
    )
