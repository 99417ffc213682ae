"""BCA and BCA_f in plain NumPy, step by step as in the paper. The kernels are tested against these.

Both split the model with the bilinear constraint u = v w. A penalty may be one number or, with
the local u-steps, one for each pixel.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator, cg

from tiledmpg.core.values import Array
from tiledmpg.method.solvers.kernels import CHAMBOLLE_STEP, SWEEP_DAMPING, TINY
from tiledmpg.method.solvers.model import Problem, magnitude

Penalty = Array | float
LinearStep = Callable[[Problem, Array, Array, Penalty, Penalty], Array]


@dataclass
class State:
    """The iterate. BCA has no p, and keeps Chambolle's dual in `multiplier_p`."""

    u: Array
    v: Array
    w: Array
    multiplier_w: Array
    p: Array
    multiplier_p: Array

    @classmethod
    def initial(cls, f: Array) -> "State":
        """The paper's start: u = v = f, w = 1, and the rest zero."""
        field = np.zeros((f.ndim, *f.shape), f.dtype)
        return cls(f.copy(), f.copy(), np.ones_like(f), np.zeros_like(f), field, field.copy())


def bca_step(problem: Problem, state: State, alpha: Penalty, inner_iter: int) -> None:
    """One iteration of Algorithm 1."""
    target = state.v * state.w + (state.multiplier_w - problem.lambda2) / alpha
    state.u, state.multiplier_p = chambolle(problem, target, state.multiplier_p, alpha, inner_iter)
    update_bilinear(problem, state, alpha)


def bcaf_step(
    problem: Problem, state: State, alpha_w: Penalty, alpha_p: Penalty, solve: LinearStep
) -> None:
    """One iteration of Algorithm 2."""
    right = (
        alpha_w * state.v * state.w
        + (state.multiplier_w - problem.lambda2)
        - problem.divergence(state.multiplier_p + alpha_p * state.p)
    )
    state.u = solve(problem, right, state.u, alpha_w, alpha_p)
    update_bilinear(problem, state, alpha_w)
    update_gradient(problem, state, alpha_p)


def update_bilinear(problem: Problem, state: State, alpha: Penalty) -> None:
    """The updates of v, w and their multiplier, which both algorithms share."""
    lambda1, lambda2, u, w = problem.lambda1, problem.lambda2, state.u, state.w
    # The long form: the paper's short one needs Λ w = λ2, which is false at the first step.
    pull = lambda2 * np.log(w) + (lambda2 - w * state.multiplier_w) + alpha * w * u
    state.v = np.maximum(problem.epsilon, (lambda1 * problem.f + pull) / (lambda1 + alpha * w * w))
    # v w is the positive root of t² - b t - c. Its usual form cancels where b < 0.
    b, c = u - state.multiplier_w / alpha, lambda2 * state.v / alpha
    far_root = (np.abs(b) + np.sqrt(b * b + 4 * c)) / 2
    state.w = np.where(b >= 0, far_root, c / far_root) / state.v
    # Equal to Λ + α (v w - u) by the paper's Lemma 1, and free of cancellation.
    state.multiplier_w = lambda2 / state.w


def update_gradient(problem: Problem, state: State, alpha_p: Penalty) -> None:
    """BCA_f's soft thresholding of p, and its multiplier."""
    gradient = problem.gradient(state.u)
    argument = gradient - state.multiplier_p / alpha_p
    length = magnitude(argument)
    shrunk = np.maximum(length - problem.weight / alpha_p, 0)
    state.p = argument * (shrunk / np.maximum(length, TINY))
    state.multiplier_p = state.multiplier_p + alpha_p * (state.p - gradient)


def chambolle(
    problem: Problem, target: Array, dual: Array, alpha: Penalty, iterations: int
) -> tuple[Array, Array]:
    """Minimise α/2 |u - target|² + TV(u) by Chambolle's projection, from the given dual."""
    softness = np.broadcast_to(1 / alpha, target.shape)
    # Each edge's step is bounded by the softer of the pixels that it joins.
    softest = softness
    for axis in np.flatnonzero(problem.coupling).tolist():
        following = softness.take(np.arange(target.shape[axis]) + 1, axis, mode="clip")
        softest = np.maximum(softest, following)
    total_coupling = max(sum(scale**2 for scale in problem.coupling), TINY)
    step = (CHAMBOLLE_STEP / total_coupling / softest).astype(target.dtype)
    u = target + problem.divergence(dual) / alpha
    for _ in range(iterations):
        push = step * problem.gradient(u)
        dual = (dual + push) * (problem.weight / np.maximum(problem.weight + magnitude(push), TINY))
        u = target + problem.divergence(dual) / alpha
    return u, dual


def _apply_system(problem: Problem, u: Array, alpha_w: Penalty, alpha_p: Penalty) -> Array:
    return alpha_w * u - problem.divergence(alpha_p * problem.gradient(u))


def solve_by_sweep(
    problem: Problem, right: Array, u: Array, alpha_w: Penalty, alpha_p: Penalty
) -> Array:
    """One damped Jacobi sweep on (α_w - α_p Δ) u = right. It reaches one pixel."""
    residual = right - _apply_system(problem, u, alpha_w, alpha_p)
    step: Array = residual / (alpha_w + SWEEP_DAMPING * problem.edge_total(alpha_p))
    return u + step


def solve_by_dct(
    problem: Problem, right: Array, u: Array, alpha_w: Penalty, alpha_p: Penalty
) -> Array:
    """The exact solution: the DCT diagonalises the Laplacian with these borders."""
    angles = np.ix_(*(np.arange(size, dtype=u.dtype) * (np.pi / 2 / size) for size in u.shape))
    laplacian = sum((2 * s * np.sin(a)) ** 2 for s, a in zip(problem.coupling, angles, strict=True))
    return np.asarray(scipy.fft.idctn(scipy.fft.dctn(right) / (alpha_w + alpha_p * laplacian)))


def solve_by_cg(
    problem: Problem, right: Array, u: Array, alpha_w: Penalty, alpha_p: Penalty
) -> Array:
    """Conjugate gradients on the change from the last u, so its error shrinks with the steps."""

    def product(flat: Array) -> Array:
        return _apply_system(problem, flat.reshape(u.shape), alpha_w, alpha_p).ravel()

    system = LinearOperator((u.size, u.size), matvec=product, dtype=u.dtype)
    residual = right.ravel() - product(u)
    change: Array = cg(system, residual, rtol=1e-2, maxiter=100)[0]
    return u + change.reshape(u.shape)


LINEAR_STEPS: dict[str, LinearStep] = {
    "cg": solve_by_cg,
    "dct": solve_by_dct,
    "sweep": solve_by_sweep,
}
