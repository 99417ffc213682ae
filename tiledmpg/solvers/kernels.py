"""BCA and BCA_f as fused vector kernels; `admm.py` is the plain version of the same steps.

All fields lie in one flat array, `size` floats apart, with rows padded to whole vectors. A negative
weight marks a pixel that is not there (padding or missing data): no difference reaches across it.
Both penalties are scaled at each pixel by its `STIFFNESS`.

An iteration changes a row using only the rows next to it, in place. So several iterations follow
each other through the volume one row apart, and the data passes through memory once for them all.
"""

from typing import Any, NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.compiled.jit import inline, kernel
from tiledmpg.compiled.simd import (
    LANES,
    Vector,
    if_nonnegative,
    inverse_sqrt,
    load,
    log,
    maximum,
    minimum,
    shift_in,
    sqrt,
    store,
    zeros,
)

DATA, U, WEIGHT, STIFFNESS, W, DUAL_X, DUAL_Y, DUAL_Z, TARGET = range(9)

# The least multiple of the Jacobi diagonal with which linearised ADMM converges.
SWEEP_DAMPING = 1.5
CHAMBOLLE_STEP = 0.45  # over the sum of coupling²; the projection converges below 0.5
TINY = 1e-30
_ROWS_PER_BAND = 16  # what the iterations of one pass share then stays in the L2 cache


class Layout(NamedTuple):
    """Where the pixels are. `width` is the padded row, and `size` the distance between fields."""

    planes: int
    rows: int
    width: int
    size: int


class Constants(NamedTuple):
    """The model and the penalties, in the float type of the fields."""

    lambda1: Any
    lambda2: Any
    epsilon: Any
    alpha_w: Any
    alpha_p: Any
    coupling_z: Any
    coupling_y: Any
    coupling_x: Any


@inline
def _update_bilinear(fields: Array, i: int, size: int, c: Constants) -> tuple[Vector, Vector]:
    """Update w, and return v w and (Λ - λ2) / α. Only w is stored, because Λ = λ2 / w."""
    u, w = load(fields, U * size + i), load(fields, W * size + i)
    alpha = c.alpha_w * load(fields, STIFFNESS * size + i)
    pull = c.lambda1 * load(fields, DATA * size + i) + c.lambda2 * log(w) + alpha * w * u
    # The divider is the bottleneck, so one division serves for two.
    curvature = c.lambda1 + alpha * w * w
    reciprocal = 1 / (curvature * (alpha * w))
    v = maximum(pull * (reciprocal * (alpha * w)), c.epsilon)
    scaled_multiplier = c.lambda2 * (reciprocal * curvature)
    slack = scaled_multiplier * w
    b = u - scaled_multiplier
    far_root = 0.5 * (if_nonnegative(b, b, 0 - b) + sqrt(b * b + 4 * slack * v))
    w = if_nonnegative(b, far_root, slack) / if_nonnegative(b, v, far_root)
    store(fields, W * size + i, w)
    return v * w, (v * w - b) - slack


@inline
def _gradient(
    fields: Array, i: int, size: int, down: int, deeper: int, c: Constants
) -> tuple[Vector, Vector, Vector]:
    """∇u along z, y and x. An offset of zero means that there is no neighbour."""
    u, weight = U * size + i, WEIGHT * size + i
    here = load(fields, u)
    dz = if_nonnegative(load(fields, weight + deeper), load(fields, u + deeper) - here, 0)
    dy = if_nonnegative(load(fields, weight + down), load(fields, u + down) - here, 0)
    dx = if_nonnegative(load(fields, weight + 1), load(fields, u + 1) - here, 0)
    return c.coupling_z * dz, c.coupling_y * dy, c.coupling_x * dx


@inline
def _neighbours(layout: Layout, z: int, y: int) -> tuple[int, int, int, int]:
    """Offsets of the next row and plane, and of the last; zero at the border."""
    plane = layout.rows * layout.width
    return (
        layout.width if y + 1 < layout.rows else 0,
        plane if z + 1 < layout.planes else 0,
        layout.width if y else 0,
        plane if z else 0,
    )


@inline
def _bcaf_row(
    fields: Array,
    layout: Layout,
    c: Constants,
    z: int,
    y: int,
    flows: Array,
    from_y: int,
    from_z: int,
) -> None:
    """Update v, w, p and the multipliers on one row, and then sweep u.

    With q = -Λ_p, thresholding p is a projection of q, and the sweep needs only 2 q_new - q.
    `flows` hands that on to the next row and the next plane, and ends in a spare row.
    """
    size, is_volume = layout.size, layout.planes > 1
    down, deeper, up, shallower = _neighbours(layout, z, y)
    start = (z * layout.rows + y) * layout.width
    zero = flow_x_before = zeros(fields)
    stiffness_before = zero + fields[STIFFNESS * size + start]
    # Two short loops, which the CPU overlaps better than one long chain.
    pull = flows.size - layout.width
    for x in range(0, layout.width, LANES):
        product, surplus = _update_bilinear(fields, start + x, size, c)
        store(flows, pull + x, (product - load(fields, U * size + start + x)) + surplus)
    for x in range(0, layout.width, LANES):
        i = start + x
        u, stiffness = load(fields, U * size + i), load(fields, STIFFNESS * size + i)
        alpha_w, alpha_p = c.alpha_w * stiffness, c.alpha_p * stiffness

        dz, dy, dx = _gradient(fields, i, size, down, deeper, c)
        old_z = load(fields, DUAL_Z * size + i) if is_volume else zero
        old_y, old_x = load(fields, DUAL_Y * size + i), load(fields, DUAL_X * size + i)
        qz, qy, qx = old_z + alpha_p * dz, old_y + alpha_p * dy, old_x + alpha_p * dx
        bound = maximum(load(fields, WEIGHT * size + i), 0)
        shrink = minimum(bound * inverse_sqrt(qz * qz + qy * qy + qx * qx + TINY), 1)
        qz, qy, qx = shrink * qz, shrink * qy, shrink * qx
        store(fields, DUAL_Y * size + i, qy)
        store(fields, DUAL_X * size + i, qx)

        flow_y, flow_x = 2 * qy - old_y, 2 * qx - old_x
        divergence = c.coupling_x * (flow_x - shift_in(flow_x_before, flow_x))
        divergence += c.coupling_y * (flow_y - (load(flows, from_y + x) if up else zero))
        store(flows, from_y + x, flow_y)
        edges = c.coupling_x**2 * (stiffness + shift_in(stiffness_before, stiffness))
        edges += c.coupling_y**2 * (stiffness + load(fields, STIFFNESS * size + i - up))
        if is_volume:
            store(fields, DUAL_Z * size + i, qz)
            flow_z = 2 * qz - old_z
            divergence += c.coupling_z * (flow_z - (load(flows, from_z + x) if shallower else zero))
            store(flows, from_z + x, flow_z)
            edges += c.coupling_z**2 * (stiffness + load(fields, STIFFNESS * size + i - shallower))
        flow_x_before, stiffness_before = flow_x, stiffness

        residual = alpha_w * load(flows, pull + x) + divergence
        store(fields, U * size + i, u + residual / (alpha_w + SWEEP_DAMPING * c.alpha_p * edges))


@inline
def _bca_target_row(fields: Array, layout: Layout, c: Constants, z: int, y: int) -> None:
    """Update v, w and Λ on one row. u moves with the target of its TV problem."""
    size, start = layout.size, (z * layout.rows + y) * layout.width
    for i in range(start, start + layout.width, LANES):
        product, surplus = _update_bilinear(fields, i, size, c)
        target = product + surplus
        smoothing = load(fields, U * size + i) - load(fields, TARGET * size + i)
        store(fields, U * size + i, target + smoothing)
        store(fields, TARGET * size + i, target)


@inline
def _chambolle_row(fields: Array, layout: Layout, c: Constants, z: int, y: int) -> None:
    """One step of Chambolle's projection on one row."""
    size, is_volume = layout.size, layout.planes > 1
    down, deeper, up, shallower = _neighbours(layout, z, y)
    start = (z * layout.rows + y) * layout.width
    total_coupling = max(c.coupling_z**2 + c.coupling_y**2 + c.coupling_x**2, TINY)
    zero = qx_before = zeros(fields)
    for i in range(start, start + layout.width, LANES):
        stiffness = least = load(fields, STIFFNESS * size + i)
        for offset in (deeper, down, 1):
            other = load(fields, STIFFNESS * size + i + offset)
            other = if_nonnegative(load(fields, WEIGHT * size + i + offset), other, least)
            least = minimum(least, other)
        step = least * (CHAMBOLLE_STEP * c.alpha_w / total_coupling)

        dz, dy, dx = _gradient(fields, i, size, down, deeper, c)
        bound = maximum(load(fields, WEIGHT * size + i), 0)
        shrink = bound / maximum(bound + step * sqrt(dz * dz + dy * dy + dx * dx), TINY)
        qy = shrink * (load(fields, DUAL_Y * size + i) + step * dy)
        qx = shrink * (load(fields, DUAL_X * size + i) + step * dx)
        divergence = c.coupling_x * (qx - shift_in(qx_before, qx))
        divergence += c.coupling_y * (qy - (load(fields, DUAL_Y * size + i - up) if up else zero))
        if is_volume:
            qz = shrink * (load(fields, DUAL_Z * size + i) + step * dz)
            above = load(fields, DUAL_Z * size + i - shallower) if shallower else zero
            divergence += c.coupling_z * (qz - above)
            store(fields, DUAL_Z * size + i, qz)
        store(fields, DUAL_Y * size + i, qy)
        store(fields, DUAL_X * size + i, qx)
        qx_before = qx
        target = load(fields, TARGET * size + i)
        store(fields, U * size + i, target + divergence / (c.alpha_w * stiffness))


@inline
def _wave(layout: Layout, sweeps: int) -> Any:
    """Yield (sweep, z, y) so that each sweep trails the one before it by a row and a plane."""
    lag_z = 1 if layout.planes > 1 else 0
    band = _ROWS_PER_BAND if lag_z else 1
    for first_row in range(0, layout.rows + sweeps - 1, band):
        for front in range(layout.planes + lag_z * (sweeps - 1)):
            for sweep in range(sweeps):
                z = front - lag_z * sweep
                if 0 <= z < layout.planes:
                    for y in range(
                        max(first_row - sweep, 0), min(first_row + band - sweep, layout.rows)
                    ):
                        yield sweep, z, y


@kernel
def run_bcaf(fields: Array, layout: Layout, c: Constants, iterations: int) -> None:
    """Do some iterations of BCA_f, with the local u-step, in one pass."""
    flows_each = (layout.planes + _ROWS_PER_BAND) * layout.width
    flows = np.empty(iterations * flows_each + layout.width, fields.dtype)
    for sweep, z, y in _wave(layout, iterations):
        from_y = sweep * flows_each + z * layout.width
        from_z = sweep * flows_each + (layout.planes + y % _ROWS_PER_BAND) * layout.width
        _bcaf_row(fields, layout, c, z, y, flows, from_y, from_z)


@kernel
def run_bca(fields: Array, layout: Layout, c: Constants, iterations: int, inner: int) -> None:
    """Do some iterations of BCA, each with `inner` steps of the projection, in one pass."""
    for sweep, z, y in _wave(layout, iterations * (inner + 1)):
        if sweep % (inner + 1):
            _chambolle_row(fields, layout, c, z, y)
        else:
            _bca_target_row(fields, layout, c, z, y)
