"""The paper's seven methods, all in NumPy on the same operators, so that their times compare.

Each is a generator of iterates. `scale` multiplies its penalties, or divides its primal step.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tiledmpg.method.solvers import admm
from tiledmpg.method.solvers.model import (
    Problem,
    default_epsilon,
    default_penalties,
    magnitude,
    typical_level,
)

TOLERANCE, MOST_ITERATIONS = 5e-4, 1000
NEWTON_STEPS, INNER_STEPS = 5, 10

Iterates = Iterator[np.ndarray]


@dataclass(frozen=True)
class Setting:
    """A noisy image, the weights of the Gaussian and Poisson terms, and the shift of TV+SP."""

    f: np.ndarray
    lambda1: float
    lambda2: float
    scale: float = 1.0
    shift: float = 0.0

    @property
    def problem(self) -> Problem:
        """The TV-IC model, whose operators all methods use."""
        epsilon = default_epsilon(typical_level(self.f))
        return Problem(self.f, self.lambda1, self.lambda2, epsilon, (1.0,) * self.f.ndim)

    @property
    def penalties(self) -> tuple[float, float]:
        """α_w and α_p."""
        on_w, on_p = default_penalties(typical_level(self.f), self.lambda1, self.lambda2)
        return self.scale * on_w, self.scale * on_p


def _positive_root(b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Of t² - b t - c, without cancellation."""
    far = (np.abs(b) + np.sqrt(b * b + 4 * c)) / 2
    return np.where(b >= 0, far, c / np.maximum(far, 1e-30))


def _tv_with_fidelity(setting: Setting, lambda1: float, lambda2: float, shift: float) -> Iterates:
    """ADMM, with z = u and p = ∇u, for TV(u) + λ1/2 |u - f|² + λ2 KL(f + shift, u + shift).

    Counts cannot be negative, so the KL term sees f + shift clipped at zero.
    """
    f, problem, state = setting.f, setting.problem, admm.State.initial(setting.f)
    counts, z, multiplier = np.maximum(f + shift, 0), f, np.zeros_like(f)
    alpha = 2 * setting.scale * (lambda1 + lambda2 / (typical_level(f) + shift))
    while True:
        right = alpha * z + multiplier - problem.divergence(state.multiplier_p + alpha * state.p)
        state.u = admm.solve_by_dct(problem, right, state.u, alpha, alpha)
        z = (lambda1 * f + alpha * state.u - multiplier) / (lambda1 + alpha)
        if lambda2:
            pull = lambda2 / (lambda1 + alpha)
            z = _positive_root(z + shift - pull, pull * counts) - shift
        multiplier = multiplier + alpha * (z - state.u)
        admm.update_gradient(problem, state, alpha)
        yield state.u


def tv_l2(setting: Setting) -> Iterates:
    """Gaussian noise only."""
    return _tv_with_fidelity(setting, setting.lambda1, 0, 0)


def tv_kl(setting: Setting) -> Iterates:
    """Poisson noise only."""
    return _tv_with_fidelity(setting, 0, setting.lambda2, 0)


def tv_sp(setting: Setting) -> Iterates:
    """Shifted Poisson: the Gaussian variance is taken for more counts."""
    return _tv_with_fidelity(setting, 0, setting.lambda2, setting.shift)


def tv_kl_l2(setting: Setting) -> Iterates:
    """The sum of both fidelities."""
    return _tv_with_fidelity(setting, setting.lambda1, setting.lambda2, 0)


def tv_pd(setting: Setting) -> Iterates:
    """Primal-dual iterations for TV-IC. The proximal step finds ln v by Newton's method."""
    f, problem, lambda1, lambda2 = setting.f, setting.problem, setting.lambda1, setting.lambda2
    tau = 0.3 / setting.penalties[1]
    sigma, floor = 1 / (4 * f.ndim * tau), float(np.log(problem.epsilon))
    u = ahead = f
    dual, log_v = np.zeros((f.ndim, *f.shape), f.dtype), np.log(np.maximum(f, problem.epsilon))
    while True:
        dual = dual + sigma * problem.gradient(ahead)
        dual /= np.maximum(magnitude(dual), 1)
        b = u + tau * (problem.divergence(dual) - lambda2)
        for _ in range(NEWTON_STEPS):
            v = np.exp(log_v)
            best_u = _positive_root(b, tau * lambda2 * v)
            slope = lambda1 * (v - f) + lambda2 * (log_v - np.log(best_u))
            curvature = lambda1 * v + lambda2 * best_u / (2 * best_u - b)
            log_v = np.maximum(log_v - np.clip(slope / curvature, -2, 2), floor)
        before, u = u, _positive_root(b, tau * lambda2 * np.exp(log_v))
        ahead = 2 * u - before
        yield u


def bca(setting: Setting) -> Iterates:
    """Algorithm 1."""
    problem, state, (alpha, _) = setting.problem, admm.State.initial(setting.f), setting.penalties
    while True:
        admm.bca_step(problem, state, alpha, INNER_STEPS)
        yield state.u


def bcaf(setting: Setting) -> Iterates:
    """Algorithm 2, with the u-step by DCT."""
    problem, state, penalties = setting.problem, admm.State.initial(setting.f), setting.penalties
    while True:
        admm.bcaf_step(problem, state, *penalties, admm.solve_by_dct)
        yield state.u


METHODS: dict[str, Callable[[Setting], Iterates]] = {
    "TV+L2": tv_l2,
    "TV+KL": tv_kl,
    "TV+SP": tv_sp,
    "TV+KL+L2": tv_kl_l2,
    "TV+PD": tv_pd,
    "BCA": bca,
    "BCA_f": bcaf,
}


def solve(name: str, setting: Setting) -> np.ndarray:
    """Iterate to the paper's stopping rule."""
    for before, u in itertools.islice(
        itertools.pairwise(METHODS[name](setting)), MOST_ITERATIONS - 1
    ):
        if np.linalg.norm(u - before) <= TOLERANCE * np.linalg.norm(before):
            break
    return u
