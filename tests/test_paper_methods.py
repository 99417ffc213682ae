"""The paper's comparison methods, each against a general solver of its own model."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.paper.cases import Case, circles
from benchmarks.paper.methods import METHODS, Setting
from tests import convex
from tests.helpers import rms

CASE = Case("small", 0.4 + circles()[::18, ::18], eta=4, sigma=0.1)
SETTING = Setting(CASE.f.astype(float), lambda1=5.0, lambda2=2.0, shift=0.04)


def optimum(name):
    f, u = SETTING.f, cp.Variable(SETTING.f.size)
    if name in ("TV+PD", "BCA", "BCA_f"):
        return convex.tv_ic(f, SETTING.lambda1, SETTING.lambda2, SETTING.problem.epsilon)[0]

    def poisson(shift):
        return SETTING.lambda2 * cp.sum(cp.kl_div(np.maximum(f.ravel() + shift, 0), u + shift))

    gaussian = SETTING.lambda1 / 2 * cp.sum_squares(u - f.ravel())
    fidelity = {
        "TV+L2": gaussian,
        "TV+KL": poisson(0),
        "TV+SP": poisson(SETTING.shift),
        "TV+KL+L2": gaussian + poisson(0),
    }
    convex.minimise(fidelity[name] + convex.total_variation(u, f.shape))
    return u.value.reshape(f.shape)


@pytest.mark.parametrize("name", METHODS)
def test_reaches_its_optimum(name):
    u = next(itertools.islice(METHODS[name](SETTING), 2000, None))
    assert rms(u - optimum(name)) < 2e-3 * CASE.noise.variance(CASE.truth.mean()) ** 0.5


def test_the_stand_in_is_as_bright_as_circles():
    assert np.sum(circles() ** 2) / np.sum(circles()) == pytest.approx(0.82, abs=0.015)
