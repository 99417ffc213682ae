"""The solvers against a general convex solver, and the kernels against the NumPy versions."""

import functools
import itertools
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import convex
from tests.helpers import rms
from tiledmpg import InputError, bca, bcaf, denoise
from tiledmpg.core.compiled.arena import Arena
from tiledmpg.method.solvers import admm
from tiledmpg.method.solvers.fused import ABSENT, Solver, Workspace
from tiledmpg.method.solvers.model import Problem, default_epsilon, typical_level

SOLVERS = {
    "bca": bca,
    **{f"bcaf-{step}": functools.partial(bcaf, u_step=step) for step in ("cg", "dct", "sweep")},
}
SHAPES = [(14, 15), (5, 6, 7)]
LIGHT = {"bright": (200, 3.0), "dim": (1.5, 0.5)}


@functools.cache
def solved(shape, light):
    peak, sigma = LIGHT[light]
    rng = np.random.default_rng(0)
    truth = np.full(shape, 0.05 * peak)
    truth[tuple(slice(n // 4, 3 * n // 4) for n in shape)] = peak
    f = rng.poisson(truth) + rng.normal(0, sigma, shape)
    lambda2 = np.sqrt(truth.mean() + sigma**2) / 0.7
    model = (lambda2 / sigma**2, lambda2)
    return (
        f,
        model,
        np.sqrt(truth + sigma**2),
        *convex.tv_ic(f, *model, default_epsilon(typical_level(f))),
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("light", LIGHT)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", SOLVERS)
def test_reaches_the_optimum(name, shape, light, dtype):
    f, model, sd, optimum, value = solved(shape, light)
    solution = SOLVERS[name](f.astype(dtype), *model, tol=2e-7, max_iter=1500)
    assert solution.u.dtype == solution.v.dtype == dtype
    assert rms((solution.u - optimum) / sd) < 2e-3
    assert solution.history[-1].objective == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("light", LIGHT)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("method", ["bca", "bcaf"])
def test_tiles_solve_the_model_as_written(method, shape, light, dtype):
    f, (lambda1, lambda2), sd, optimum, _ = solved(shape, light)
    result = denoise(f.astype(dtype), lambda1=lambda1, lambda2=lambda2, method=method)
    assert rms((result - optimum) / sd) < 2e-3


@pytest.mark.parametrize("name", SOLVERS)
def test_spacing_and_weight(name):
    f, model, sd, *_ = solved((5, 6, 7), "bright")
    options = {"spacing": (3, 1, 0.8), "weight": np.random.default_rng(1).uniform(0, 2, f.shape)}
    optimum, _ = convex.tv_ic(f, *model, 0.01, **options)
    solution = SOLVERS[name](f, *model, epsilon=0.01, tol=1e-8, max_iter=2000, **options)
    assert rms((solution.u - optimum) / sd) < 2e-3


def test_history_and_callback_follow_the_iterates():
    f, model, *_ = solved((14, 15), "dim")
    seen = [f]
    solution = bcaf(f, *model, callback=lambda _, u: seen.append(u))
    errors = [np.linalg.norm(b - a) / np.linalg.norm(a) for a, b in itertools.pairwise(seen)]
    assert solution.converged
    assert [step.successive_error for step in solution.history] == pytest.approx(errors)
    assert errors[-1] <= 5e-4 < errors[-2]
    assert min(step.min_w for step in solution.history) > 0
    assert not bcaf(f, *model, max_iter=2).converged


@pytest.mark.parametrize(
    ("f", "options", "named"),
    [
        (np.ones(5), {}, "2D or 3D"),
        (np.full((3, 3), np.nan), {}, "NaN"),
        (np.ones((3, 3)), {"alpha": -1}, "alpha"),
        (np.ones((3, 3)), {"spacing": (1, 1, 1)}, "spacing"),
        (np.ones((3, 3)), {"weight": np.ones(3)}, "weight"),
    ],
)
def test_bad_arguments(f, options, named):
    with pytest.raises(InputError, match=named):
        bca(f, 1, 1, **options)


def by_kernel(solver, f, start, weight, stiffness):
    work = Workspace(solver, f.shape, f.dtype, Arena())
    tile = np.s_[..., : f.shape[-1]]
    work.data[tile], work.u[tile], work.weight[tile], work.stiffness[tile] = (
        f,
        start,
        weight,
        stiffness,
    )
    work.solve()
    return work.u[tile]


@given(
    method=st.sampled_from(["bca", "bcaf"]),
    shape=st.tuples(st.sampled_from([1, 2, 11]), st.integers(1, 40), st.integers(1, 40)),
    iterations=st.integers(1, 11),
    dtype=st.sampled_from([np.float32, np.float64]),
    band=st.integers(1, 50),
)
def test_kernels_match_numpy(method, shape, iterations, dtype, band):
    rng = np.random.default_rng(0)
    f = (rng.poisson(3, shape) + rng.normal(size=shape)).astype(dtype)
    start, weight, stiffness = np.abs(f) + 1, *rng.uniform(0.5, 2, (2, *shape)).astype(dtype)
    coupling = (0.5 * (shape[0] > 1), 1.0, 0.8)
    problem, state = Problem(f, 3.0, 4.0, 0.01, coupling, weight), admm.State.initial(start)
    state.multiplier_w[:] = problem.lambda2
    admm.update_bilinear(problem, state, stiffness)
    if method == "bcaf":
        admm.update_gradient(problem, state, 0.7 * stiffness)
    for _ in range(iterations):
        if method == "bcaf":
            admm.bcaf_step(problem, state, stiffness, 0.7 * stiffness, admm.solve_by_sweep)
        else:
            admm.bca_step(problem, state, stiffness, 2)
    solver = Solver(method, 3.0, 4.0, 0.01, 1.0, 0.7, coupling, iterations)
    tolerance = 1e-4 if dtype == np.float32 else 1e-11
    with mock.patch("tiledmpg.method.solvers.fused._PIXELS_IN_A_BAND", band * shape[2]):
        result = by_kernel(solver, f, start, weight, stiffness)
    np.testing.assert_allclose(result, state.u, atol=tolerance)


@pytest.mark.parametrize("iterations", [1, 2, 3, 8, 9])
@pytest.mark.parametrize("method", ["bca", "bcaf"])
def test_bands_of_any_height_give_the_same_bits(method, iterations):
    f, weight, stiffness = np.random.default_rng(0).uniform(0.5, 2, (3, 30, 80, 5)).astype("f4")
    solver = Solver(method, 3.0, 4.0, 0.01, 1.0, 0.7, (0.5, 1.0, 0.8), iterations)
    usual = by_kernel(solver, f, f, weight, stiffness)
    for band in (1, 4, 7, 10, 26, 79):
        with mock.patch("tiledmpg.method.solvers.fused._PIXELS_IN_A_BAND", band * 5):
            np.testing.assert_array_equal(by_kernel(solver, f, f, weight, stiffness), usual)


@pytest.mark.parametrize("method", ["bca", "bcaf"])
def test_absent_pixels_are_a_border(method):
    f = np.random.default_rng(0).poisson(9, (4, 20, 30)).astype(np.float32) + 1
    solver = Solver(method, 3.0, 4.0, 0.01, 1.0, 0.7, (1.0, 1.0, 1.0), 9)
    weight, spoiled = np.ones_like(f), f.copy()
    weight[:, :, 17:], spoiled[:, :, 17:] = ABSENT, 1e4
    alone = by_kernel(solver, f[..., :17], f[..., :17], 1, 1)
    np.testing.assert_array_equal(by_kernel(solver, spoiled, spoiled, weight, 1)[..., :17], alone)
