"""BCA and BCA_f as fused vector kernels; `admm.py` is the plain version of the same steps.

All fields lie in one flat array, `size` floats apart, with rows padded to whole vectors. A negative
weight marks a pixel that is not there (padding or missing data): no difference reaches across it.
Both penalties are scaled at each pixel by its `STIFFNESS`.

An iteration changes a row using only the rows next to it, in place. So several iterations follow
each other through the volume one row apart, and the data passes through memory once for them all.
If one pass does them all, the rest of the state is needed only for the rows between the first and
the last. It lies after the fields, in a ring of rows.
"""

from typing import Any, NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.compiled.jit import inline, kernel
from tiledmpg.compiled.registers import prefetch
from tiledmpg.compiled.simd import (
    LANES,
    Vector,
    absolute,
    if_nonnegative,
    load,
    log,
    maximum,
    minimum,
    shift_in,
    sqrt,
    store,
    zeros,
)

DATA, U, WEIGHT, STIFFNESS, STATE = range(5)
W, DUAL_X, DUAL_Y, DUAL_Z, TARGET = range(5)  # the parts of a row's state, side by side

# The least multiple of the Jacobi diagonal with which linearised ADMM converges.
SWEEP_DAMPING = 1.5
CHAMBOLLE_STEP = 0.45  # over the sum of coupling²; the projection converges below 0.5
TINY = 1e-30
INNER_STEPS = 2  # of BCA's projection; its dual carries over, so a few are enough
ROWS_PER_BAND = 8  # what the iterations of one pass share then stays in the L2 cache


class Layout(NamedTuple):
    """Where the pixels are. `width` is the padded row, and `size` the distance between fields."""

    planes: int
    rows: int
    width: int
    size: int


class Ring(NamedTuple):
    """How many planes and rows have a state at once, and how many parts each has."""

    planes: int
    rows: int
    parts: int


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
def _fill(array: Array, start: int, count: int, value: float) -> None:
    for i in range(start, start + count, LANES):
        store(array, i, zeros(array) + value)


@inline
def _state(layout: Layout, ring: Ring, z: int, y: int) -> int:
    """Where that of a row starts."""
    row = z % ring.planes * ring.rows + y % ring.rows
    return STATE * layout.size + row * ring.parts * layout.width


@inline
def _begin_row(fields: Array, layout: Layout, ring: Ring, z: int, y: int) -> None:
    """w = 1, no duals, and the target is u."""
    state, start = (
        _state(layout, ring, z, y),
        U * layout.size + (z * layout.rows + y) * layout.width,
    )
    _fill(fields, state + W * layout.width, layout.width, 1)
    _fill(fields, state + DUAL_X * layout.width, (ring.parts - DUAL_X) * layout.width, 0)
    for x in range(0, layout.width if ring.parts > TARGET else 0, LANES):
        store(fields, state + TARGET * layout.width + x, load(fields, start + x))


@inline
def _update_bilinear(
    fields: Array, i: int, size: int, c: Constants, at_w: int, log_w: Vector
) -> Vector:
    """Update w, and return v w + (Λ - λ2) / α - u. Only w is stored, because Λ = λ2 / w."""
    u, w = load(fields, U * size + i), load(fields, at_w)
    # The equation for v is divided by λ2.
    alpha_w, ratio = (
        c.alpha_w / c.lambda2 * load(fields, STIFFNESS * size + i) * w,
        c.lambda1 / c.lambda2,
    )
    pull = ratio * load(fields, DATA * size + i) + log_w + alpha_w * u
    v = maximum(pull / (ratio + alpha_w * w), c.epsilon)
    scaled_multiplier = 1 / alpha_w
    slack, b = scaled_multiplier * w, u - scaled_multiplier
    half = 0.5 * b
    far_root = absolute(half) + sqrt(half * half + slack * v)
    w = if_nonnegative(b, far_root, slack) / if_nonnegative(b, v, far_root)
    store(fields, at_w, w)
    return (v * w - u) + ((v * w - b) - slack)


@inline
def _differences(
    fields: Array, i: int, size: int, down: int, deeper: int
) -> tuple[Vector, Vector, Vector]:
    """Of u along z, y and x. An offset of zero means that there is no neighbour."""
    u, weight = U * size + i, WEIGHT * size + i
    here = load(fields, u)
    dz = if_nonnegative(load(fields, weight + deeper), load(fields, u + deeper) - here, 0)
    dy = if_nonnegative(load(fields, weight + down), load(fields, u + down) - here, 0)
    dx = if_nonnegative(load(fields, weight + 1), load(fields, u + 1) - here, 0)
    return dz, dy, dx


@inline
def _is_volume(layout: Layout, c: Constants) -> bool:
    """Planes that are not coupled get the very bits that each would get alone."""
    return bool(layout.planes > 1 and c.coupling_z > 0)


@inline
def _neighbours(layout: Layout, z: int, y: int, is_volume: bool) -> tuple[int, int, int, int]:
    """Offsets of the next row and plane, and of the last; zero at the border."""
    plane = layout.rows * layout.width * is_volume
    return (
        layout.width if y + 1 < layout.rows else 0,
        plane if z + 1 < layout.planes else 0,
        layout.width if y else 0,
        plane if z else 0,
    )


@inline
def _sweep_row(
    fields: Array,
    layout: Layout,
    state: int,
    c: Constants,
    z: int,
    y: int,
    flows: Array,
    from_y: int,
    from_z: int,
    is_volume: bool,
) -> None:
    """Update p and its multiplier on one row, and then sweep u.

    With q = -Λ_p, thresholding p is a projection of q, and the sweep needs only 2 q_new - q.
    `flows` hands that on to the next row and the next plane, and ends in the row's pull.
    """
    size, width, pull = layout.size, layout.width, flows.size - layout.width
    down, deeper, up, shallower = _neighbours(layout, z, y, is_volume)
    start = (z * layout.rows + y) * layout.width
    step_z, step_y, step_x = (
        c.alpha_p * c.coupling_z,
        c.alpha_p * c.coupling_y,
        c.alpha_p * c.coupling_x,
    )
    # Each edge adds the stiffness of the pixel before it to the diagonal.
    damping = fields.dtype.type(SWEEP_DAMPING)
    edge_z, edge_y, edge_x = (
        damping * step_z * c.coupling_z,
        damping * step_y * c.coupling_y,
        damping * step_x * c.coupling_x,
    )
    own = c.alpha_w + edge_y + edge_x
    own = own + edge_z if is_volume else own
    zero = flow_x_before = zeros(fields)
    stiffness_before = zero + fields[STIFFNESS * size + start]
    for x in range(0, layout.width, LANES):
        i = start + x
        stiffness = load(fields, STIFFNESS * size + i)
        diagonal = own * stiffness + edge_x * shift_in(stiffness_before, stiffness)
        diagonal += edge_y * load(fields, STIFFNESS * size + i - up)
        dz, dy, dx = _differences(fields, i, size, down, deeper)
        old_y, old_x = (
            load(fields, state + DUAL_Y * width + x),
            load(fields, state + DUAL_X * width + x),
        )
        qy, qx = old_y + step_y * stiffness * dy, old_x + step_x * stiffness * dx
        square = qx * qx + (qy * qy + TINY)
        old_z = qz = zero
        if is_volume:
            diagonal += edge_z * load(fields, STIFFNESS * size + i - shallower)
            old_z = load(fields, state + DUAL_Z * width + x)
            qz = old_z + step_z * stiffness * dz
            square += qz * qz
        shrink = minimum(maximum(load(fields, WEIGHT * size + i), 0) / sqrt(square), 1)
        qz, qy, qx = shrink * qz, shrink * qy, shrink * qx
        store(fields, state + DUAL_Y * width + x, qy)
        store(fields, state + DUAL_X * width + x, qx)

        flow_y, flow_x = 2 * qy - old_y, 2 * qx - old_x
        residual = c.alpha_w * stiffness * load(flows, pull + x)
        residual += c.coupling_y * (flow_y - load(flows, from_y + x))
        residual += c.coupling_x * (flow_x - shift_in(flow_x_before, flow_x))
        store(flows, from_y + x, flow_y)
        if is_volume:
            store(fields, state + DUAL_Z * width + x, qz)
            flow_z = 2 * qz - old_z
            residual += c.coupling_z * (flow_z - load(flows, from_z + x))
            store(flows, from_z + x, flow_z)
        flow_x_before, stiffness_before = flow_x, stiffness
        store(fields, U * size + i, load(fields, U * size + i) + residual / diagonal)


@inline
def _pull_row(
    fields: Array, layout: Layout, state: int, c: Constants, start: int, flows: Array
) -> None:
    """Update v, w and Λ on one row, and leave their pull on u at the end of `flows`."""
    at_w, pull = state + W * layout.width, flows.size - layout.width
    # Short loops, which the CPU overlaps better than one long chain.
    for x in range(0, layout.width, LANES):
        store(flows, pull + x, log(load(fields, at_w + x)))
    for x in range(0, layout.width, LANES):
        log_w = load(flows, pull + x)
        store(flows, pull + x, _update_bilinear(fields, start + x, layout.size, c, at_w + x, log_w))


@inline
def _bca_target_row(fields: Array, layout: Layout, state: int, c: Constants, start: int) -> None:
    """Update v, w and Λ on one row. u moves with the target of its TV problem."""
    size, width = layout.size, layout.width
    for x in range(0, width, LANES):
        i, at_w, at_target = start + x, state + W * width + x, state + TARGET * width + x
        u = load(fields, U * size + i)
        target = u + _update_bilinear(fields, i, size, c, at_w, log(load(fields, at_w)))
        store(fields, U * size + i, target + (u - load(fields, at_target)))
        store(fields, at_target, target)


@inline
def _chambolle_row(fields: Array, layout: Layout, ring: Ring, c: Constants, z: int, y: int) -> None:
    """One step of Chambolle's projection on one row."""
    size, width, is_volume = layout.size, layout.width, _is_volume(layout, c)
    down, deeper, up, shallower = _neighbours(layout, z, y, is_volume)
    start, state = (z * layout.rows + y) * width, _state(layout, ring, z, y)
    state_up, state_shallower = _state(layout, ring, z, y - 1), _state(layout, ring, z - 1, y)
    total_coupling = max(c.coupling_z**2 + c.coupling_y**2 + c.coupling_x**2, TINY)
    zero = qx_before = zeros(fields)
    for x in range(0, width, LANES):
        i = start + x
        stiffness = least = load(fields, STIFFNESS * size + i)
        for offset in (deeper, down, 1):
            other = load(fields, STIFFNESS * size + i + offset)
            other = if_nonnegative(load(fields, WEIGHT * size + i + offset), other, least)
            least = minimum(least, other)
        step = least * (CHAMBOLLE_STEP * c.alpha_w / total_coupling)

        dz, dy, dx = _differences(fields, i, size, down, deeper)
        dz, dy, dx = c.coupling_z * dz, c.coupling_y * dy, c.coupling_x * dx
        bound = maximum(load(fields, WEIGHT * size + i), 0)
        shrink = bound / maximum(bound + step * sqrt(dz * dz + dy * dy + dx * dx), TINY)
        qy = shrink * (load(fields, state + DUAL_Y * width + x) + step * dy)
        qx = shrink * (load(fields, state + DUAL_X * width + x) + step * dx)
        divergence = c.coupling_x * (qx - shift_in(qx_before, qx))
        divergence += c.coupling_y * (
            qy - (load(fields, state_up + DUAL_Y * width + x) if up else zero)
        )
        if is_volume:
            qz = shrink * (load(fields, state + DUAL_Z * width + x) + step * dz)
            above = load(fields, state_shallower + DUAL_Z * width + x) if shallower else zero
            divergence += c.coupling_z * (qz - above)
            store(fields, state + DUAL_Z * width + x, qz)
        store(fields, state + DUAL_Y * width + x, qy)
        store(fields, state + DUAL_X * width + x, qx)
        qx_before = qx
        target = load(fields, state + TARGET * width + x)
        store(fields, U * size + i, target + divergence / (c.alpha_w * stiffness))


@inline
def _wave(layout: Layout, sweeps: int, is_volume: bool) -> Any:
    """Yield (sweep, z, y) so that each sweep trails the one before it by a row and a plane."""
    together, band, lag = (layout.planes, ROWS_PER_BAND, 1) if is_volume else (1, 1, 0)
    for first_plane in range(0, layout.planes, together):
        for first_row in range(0, layout.rows + sweeps - 1, band):
            for front in range(together + lag * (sweeps - 1)):
                for sweep in range(sweeps):
                    z = front - lag * sweep
                    if 0 <= z < together:
                        top, bottom = first_row - sweep, first_row + band - sweep
                        for y in range(max(top, 0), min(bottom, layout.rows)):
                            yield sweep, first_plane + z, y


@kernel
def run_bcaf(
    fields: Array, layout: Layout, ring: Ring, c: Constants, iterations: int, is_new: bool
) -> None:
    """Do some iterations of BCA_f, with the local u-step, in one pass."""
    width = layout.width
    flows_each = (layout.planes + ROWS_PER_BAND) * width
    flows = np.empty(iterations * flows_each + width, fields.dtype)
    is_volume = _is_volume(layout, c)
    for sweep, z, y in _wave(layout, iterations, is_volume):
        start, state = (z * layout.rows + y) * width, _state(layout, ring, z, y)
        if is_new and not sweep:
            _begin_row(fields, layout, ring, z, y)
        if is_volume and sweep < STATE:  # a band jumps from plane to plane, which no CPU foresees
            ahead = sweep * layout.size + start + ((sweep + 2) * layout.rows + sweep) * width
            for x in range(0, width, LANES):
                prefetch(fields, ahead + x)
        from_y = sweep * flows_each + z * width
        from_z = sweep * flows_each + (layout.planes + y % ROWS_PER_BAND) * width
        if not y:
            _fill(flows, from_y, width, 0)
        if is_volume and not z:
            _fill(flows, from_z, width, 0)
        _pull_row(fields, layout, state, c, start, flows)
        if is_volume:  # as a constant, it leaves no branch in the loop
            _sweep_row(fields, layout, state, c, z, y, flows, from_y, from_z, True)
        else:
            _sweep_row(fields, layout, state, c, z, y, flows, from_y, from_z, False)


@kernel
def run_bca(
    fields: Array, layout: Layout, ring: Ring, c: Constants, iterations: int, is_new: bool
) -> None:
    """Do some iterations of BCA in one pass."""
    for sweep, z, y in _wave(layout, iterations * (INNER_STEPS + 1), _is_volume(layout, c)):
        if is_new and not sweep:
            _begin_row(fields, layout, ring, z, y)
        if sweep % (INNER_STEPS + 1):
            _chambolle_row(fields, layout, ring, c, z, y)
        else:
            start = (z * layout.rows + y) * layout.width
            _bca_target_row(fields, layout, _state(layout, ring, z, y), c, start)
