"""The TV-IC model: minimise, over u and v >= ε,

    λ1/2 Σ (f - v)²  +  λ2 Σ (u - v ln(u/v) - v)  +  Σ g |∇u|.

f is the noisy image, v its Poisson part, u the clean image and g a weight for each pixel.
∇ takes forward differences, divided by the spacing, and is zero across the border.
"""

from dataclasses import dataclass

import numpy as np

from tiledmpg.core.values import Array

# A smaller floor on v stalls the solvers: v sticks at ε while w is huge.
_EPSILON_PHOTONS = 1e-2
_EPSILON_SHARE_OF_MEAN = 1e-3


@dataclass(frozen=True)
class Problem:
    """One instance of the model. `coupling` is 1 / spacing for each axis."""

    f: Array
    lambda1: float
    lambda2: float
    epsilon: float
    coupling: tuple[float, ...]
    weight: Array | float = 1.0

    def gradient(self, u: Array) -> Array:
        """∇u, with the axis of the difference first."""
        result = np.zeros((u.ndim, *u.shape), u.dtype)
        for axis, scale in enumerate(self.coupling):
            along = u.swapaxes(0, axis)
            result[axis].swapaxes(0, axis)[:-1] = scale * (along[1:] - along[:-1])
        return result

    def divergence(self, field: Array) -> Array:
        """The negative adjoint of `gradient`."""
        result = np.zeros(field.shape[1:], field.dtype)
        for axis, scale in enumerate(self.coupling):
            flow = scale * field[axis].swapaxes(0, axis)[:-1]
            result.swapaxes(0, axis)[:-1] += flow
            result.swapaxes(0, axis)[1:] -= flow
        return result

    def edge_total(self, values: Array | float) -> Array:
        """For each pixel, the sum of coupling² x `values` over its two edges along every axis."""
        values = np.broadcast_to(values, self.f.shape).astype(self.f.dtype)
        total = np.zeros_like(values)
        for axis, scale in enumerate(self.coupling):
            before = np.maximum(np.arange(values.shape[axis]) - 1, 0)
            total += scale**2 * (values + values.take(before, axis))
        return total

    def objective(self, u: Array, v: Array) -> float:
        """The model's value. An iterate's u can dip below zero; it then counts as just above."""
        ratio = np.maximum(u, 1e-6 * self.epsilon) / v
        terms = (
            self.lambda1 / 2 * (self.f - v) ** 2
            + self.lambda2 * (u - v * np.log(ratio) - v)
            + self.weight * magnitude(self.gradient(u))
        )
        return float(terms.sum(dtype=np.float64))


def magnitude(field: Array) -> Array:
    """The Euclidean length of each pixel's vector."""
    return np.asarray(np.sqrt(np.einsum("i...,i...->...", field, field)))


def typical_level(f: Array) -> float:
    """The scale of the values, from which the default ε and penalties follow."""
    return float(np.abs(f).mean(dtype=np.float64)) or 1.0


def default_epsilon(level: float) -> float:
    """The floor on v: a hundredth of a photon, or less where the values themselves are small."""
    return min(_EPSILON_PHOTONS, _EPSILON_SHARE_OF_MEAN * level)


def default_penalties(level: float, lambda1: float, lambda2: float) -> tuple[float, float]:
    """α_w (also BCA's α) and α_p. ADMM is fastest near the curvature of the data term."""
    curvature = 1 / (level / lambda2 + 1 / lambda1)
    return 2 * lambda2 / level, 3 * curvature
