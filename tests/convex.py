"""The same models, stated for a general convex solver."""

import cvxpy as cp
import numpy as np
import scipy.sparse


def total_variation(u, shape, spacing=None, weight=1.0):
    differences = []
    for axis, size in enumerate(shape):
        forward = scipy.sparse.diags([-np.r_[np.ones(size - 1), 0], np.ones(size - 1)], [0, 1])
        before, after = (
            scipy.sparse.eye(int(np.prod(s))) for s in (shape[:axis], shape[axis + 1 :])
        )
        matrix = scipy.sparse.kron(scipy.sparse.kron(before, forward), after)
        differences.append(matrix @ u / (1 if spacing is None else spacing[axis]))
    return cp.sum(cp.multiply(np.ravel(weight), cp.norm(cp.vstack(differences), 2, axis=0)))


def minimise(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value


def tv_ic(f, lambda1, lambda2, epsilon, spacing=None, weight=1.0):
    """The optimal u, and the objective there."""
    u, v = cp.Variable(f.size), cp.Variable(f.size)
    value = minimise(
        lambda1 / 2 * cp.sum_squares(f.ravel() - v)
        + lambda2 * cp.sum(cp.kl_div(v, u))
        + total_variation(u, f.shape, spacing, weight),
        [v >= epsilon],
    )
    return u.value.reshape(f.shape), value
