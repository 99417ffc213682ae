"""BCA and BCA_f as fused vector kernels; `admm.py` is the plain version of the same steps.

A negative weight marks a pixel that is not there (padding or missing data): no difference reaches
across it. Both penalties are scaled at each pixel by its `STIFFNESS`.
"""

from typing import Any, NamedTuple

from tiledmpg.core.compiled.arena import scratch
from tiledmpg.core.compiled.jit import inline, kernel
from tiledmpg.core.compiled.simd import (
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
from tiledmpg.core.values import Array

DATA, U, WEIGHT, STIFFNESS, STATE = range(5)
# The parts of a row's state, side by side. BCA_f keeps the step of its sweep, and BCA its target.
W, OWN, DUAL_X, DUAL_Y, DUAL_Z = range(5)
PULL, SHRINK, FLOWS = 0, 1, 5  # BCA_f's scratch lines. The duals have their own numbers there too.

# The least multiple of the Jacobi diagonal with which linearised ADMM converges.
SWEEP_DAMPING = 1.5
CHAMBOLLE_STEP = 0.45  # over the sum of coupling²; the projection converges below 0.5
TINY = 1e-30
INNER_STEPS = 2  # of BCA's projection; its dual carries over, so a few are enough


class Layout(NamedTuple):
    """Where the pixels are. `width` is the padded row, and `size` the distance between fields."""

    planes: int
    rows: int
    width: int
    size: int


class Ring(NamedTuple):
    """Where rows keep their state, which has so many `parts`.

    Iterations go through all planes of one `band` of rows, and then on to the next. A band's first
    `passing` rows are finished by then, so `depth` planes of them are reused and stay in the cache.
    The others share `planes` x `rows` places.
    """

    planes: int
    rows: int
    parts: int
    band: int
    passing: int
    depth: int

    @property
    def lines(self) -> int:
        return (self.planes * self.rows + self.depth * self.passing) * self.parts


class Needed(NamedTuple):
    """The planes and the rows whose result is used."""

    front: int
    back: int
    top: int
    bottom: int


@inline
def fill(array: Array, start: int, count: int, value: float) -> None:
    """Set some whole vectors."""
    for i in range(start, start + count, LANES):
        store(array, i, zeros(array) + value)


@inline
def state_of(layout: Layout, ring: Ring, z: int, y: int) -> int:
    """Where the state of a row starts."""
    band, place = divmod(y, ring.band)
    if place < ring.passing:
        row = ring.planes * ring.rows + z % ring.depth * ring.passing + place
    else:
        row = z % ring.planes * ring.rows + (y - (band + 1) * ring.passing) % ring.rows
    return STATE * layout.size + row * ring.parts * layout.width


@inline
def neighbours(layout: Layout, z: int, y: int, is_volume: bool) -> tuple[int, int, int, int]:
    """Offsets of the next row and plane, and of the last; zero at the border."""
    plane = layout.rows * layout.width * is_volume
    return (
        layout.width if y + 1 < layout.rows else 0,
        plane if z + 1 < layout.planes else 0,
        layout.width if y else 0,
        plane if z else 0,
    )


@inline
def wave(layout: Layout, band: int, sweeps: int, is_volume: bool, needed: Needed) -> Any:
    """Yield (sweep, z, y) so that each sweep trails the one before it by a row and a plane.

    Rows that are too far away to change what is `needed` are left out.
    """
    together, lag = (layout.planes, 1) if is_volume else (1, 0)
    for first_plane in range(0, layout.planes, together):
        for first_row in range(0, layout.rows + sweeps - 1, band):
            for front in range(together + lag * (sweeps - 1)):
                for sweep in range(sweeps):
                    z, margin = first_plane + front - lag * sweep, sweeps - sweep
                    is_inside = first_plane <= z < first_plane + together
                    if is_inside and needed.front - margin <= z < needed.back + margin:
                        top = max(first_row - sweep, needed.top - margin, 0)
                        bottom = min(first_row + band - sweep, needed.bottom + margin, layout.rows)
                        for y in range(top, bottom):
                            yield sweep, z, y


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
def _begin_row(fields: Array, layout: Layout, ring: Ring, state: int) -> None:
    """w = 1, and no duals."""
    fill(fields, state + W * layout.width, layout.width, 1)
    fill(fields, state + DUAL_X * layout.width, (ring.parts - DUAL_X) * layout.width, 0)


@inline
def _update_bilinear(
    fields: Array, i: int, size: int, c: Constants, at_w: int, log_w: Vector
) -> Vector:
    """Update w, and return v w + (Λ - λ2) / α - u. Only w is stored, because Λ = λ2 / w."""
    u, w = load(fields, U * size + i), load(fields, at_w)
    # The equation for v is divided by λ2.
    alpha_w = c.alpha_w / c.lambda2 * load(fields, STIFFNESS * size + i) * w
    ratio = c.lambda1 / c.lambda2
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
    """The differences of u along z, y and x. An offset of zero means no neighbour."""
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
def _set_steps(fields: Array, layout: Layout, state: int, c: Constants, z: int, y: int) -> None:
    """One over the damped diagonal. Each edge adds the stiffness of the pixel before it."""
    _, _, up, shallower = neighbours(layout, z, y, _is_volume(layout, c))
    start = STIFFNESS * layout.size + (z * layout.rows + y) * layout.width
    edge = fields.dtype.type(SWEEP_DAMPING) * c.alpha_p
    edge_z = edge * c.coupling_z * c.coupling_z * fields.dtype.type(_is_volume(layout, c))
    edge_y, edge_x = edge * c.coupling_y * c.coupling_y, edge * c.coupling_x * c.coupling_x
    before = zeros(fields) + fields[start]
    for x in range(0, layout.width, LANES):
        here = load(fields, start + x)
        diagonal = (c.alpha_w + edge_z + edge_y + edge_x) * here + edge_x * shift_in(before, here)
        diagonal += edge_y * load(fields, start + x - up)
        diagonal += edge_z * load(fields, start + x - shallower)
        store(fields, state + OWN * layout.width + x, 1 / diagonal)
        before = here


@inline
def _ascend_row(
    fields: Array,
    layout: Layout,
    state: int,
    c: Constants,
    z: int,
    y: int,
    lines: Array,
    is_volume: bool,
) -> None:
    """With q = -Λ_p, thresholding p is a projection of q. Leave q and its `SHRINK` in `lines`."""
    size, width, start = layout.size, layout.width, (z * layout.rows + y) * layout.width
    down, deeper, _, _ = neighbours(layout, z, y, is_volume)
    for x in range(0, width, LANES):
        alpha = c.alpha_p * load(fields, STIFFNESS * size + start + x)
        dz, dy, dx = _differences(fields, start + x, size, down, deeper)
        qx = load(fields, state + DUAL_X * width + x) + c.coupling_x * alpha * dx
        qy = load(fields, state + DUAL_Y * width + x) + c.coupling_y * alpha * dy
        store(lines, DUAL_X * width + x, qx)
        store(lines, DUAL_Y * width + x, qy)
        square = qx * qx + (qy * qy + TINY)
        if is_volume:
            qz = load(fields, state + DUAL_Z * width + x) + c.coupling_z * alpha * dz
            store(lines, DUAL_Z * width + x, qz)
            square += qz * qz
        store(lines, SHRINK * width + x, load(fields, WEIGHT * size + start + x) / sqrt(square))


@inline
def _flow(fields: Array, state: int, lines: Array, at: int, shrink: Vector) -> Vector:
    """Project one part of q, and return 2 q_new - q, which is all that the sweep needs of it."""
    old, new = load(fields, state + at), shrink * load(lines, at)
    store(fields, state + at, new)
    return 2 * new - old


@inline
def _sweep_row(
    fields: Array,
    layout: Layout,
    state: int,
    c: Constants,
    start: int,
    lines: Array,
    from_y: int,
    from_z: int,
    is_volume: bool,
) -> None:
    """Update u. Each flow is handed on in `lines`, to the next row or the next plane."""
    size, width, flow_x_before = layout.size, layout.width, zeros(fields)
    for x in range(0, width, LANES):
        shrink = minimum(maximum(load(lines, SHRINK * width + x), 0), 1)
        residual = (
            c.alpha_w * load(fields, STIFFNESS * size + start + x) * load(lines, PULL * width + x)
        )
        flow_x = _flow(fields, state, lines, DUAL_X * width + x, shrink)
        flow_y = _flow(fields, state, lines, DUAL_Y * width + x, shrink)
        residual += c.coupling_y * (flow_y - load(lines, from_y + x))
        store(lines, from_y + x, flow_y)
        if is_volume:
            flow_z = _flow(fields, state, lines, DUAL_Z * width + x, shrink)
            residual += c.coupling_z * (flow_z - load(lines, from_z + x))
            store(lines, from_z + x, flow_z)
        residual += c.coupling_x * (flow_x - shift_in(flow_x_before, flow_x))
        flow_x_before, i = flow_x, U * size + start + x
        store(fields, i, load(fields, i) + residual * load(fields, state + OWN * width + x))


@inline
def _pull_row(
    fields: Array,
    layout: Layout,
    state: int,
    c: Constants,
    start: int,
    lines: Array,
    is_first: bool,
) -> None:
    """Update v, w and Λ on one row, and leave their `PULL` on u in `lines`."""
    at_w, pull = state + W * layout.width, PULL * layout.width
    if is_first:
        fill(lines, pull, layout.width, 0)
    else:
        for x in range(0, layout.width, LANES):
            store(lines, pull + x, log(load(fields, at_w + x)))
    for x in range(0, layout.width, LANES):
        log_w = load(lines, pull + x)
        store(lines, pull + x, _update_bilinear(fields, start + x, layout.size, c, at_w + x, log_w))


@inline
def _bca_target_row(fields: Array, layout: Layout, state: int, c: Constants, start: int) -> None:
    """Update v, w and Λ on one row. u moves with the target of its TV problem."""
    size, width = layout.size, layout.width
    for x in range(0, width, LANES):
        i, at_w, at_target = start + x, state + W * width + x, state + OWN * width + x
        u = load(fields, U * size + i)
        target = u + _update_bilinear(fields, i, size, c, at_w, log(load(fields, at_w)))
        store(fields, U * size + i, target + (u - load(fields, at_target)))
        store(fields, at_target, target)


@inline
def _chambolle_row(fields: Array, layout: Layout, ring: Ring, c: Constants, z: int, y: int) -> None:
    """One step of Chambolle's projection on one row."""
    size, width, is_volume = layout.size, layout.width, _is_volume(layout, c)
    down, deeper, up, shallower = neighbours(layout, z, y, is_volume)
    start, state = (z * layout.rows + y) * width, state_of(layout, ring, z, y)
    state_up, state_shallower = state_of(layout, ring, z, y - 1), state_of(layout, ring, z - 1, y)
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
        target = load(fields, state + OWN * width + x)
        store(fields, U * size + i, target + divergence / (c.alpha_w * stiffness))


@kernel
def run_bcaf(
    fields: Array,
    layout: Layout,
    ring: Ring,
    needed: Needed,
    c: Constants,
    iterations: int,
    is_new: bool,
) -> None:
    """Do some iterations of BCA_f, with the local u-step, in one pass.

    A row takes several short loops, which the CPU overlaps better than one long chain.
    """
    width, is_volume = layout.width, _is_volume(layout, c)
    flows_each = layout.planes + ring.band
    lines = scratch((FLOWS + iterations * flows_each) * width, fields)
    for sweep, z, y in wave(layout, ring.band, iterations, is_volume, needed):
        start, state = (z * layout.rows + y) * width, state_of(layout, ring, z, y)
        if is_new and not sweep:
            _begin_row(fields, layout, ring, state)
            _set_steps(fields, layout, state, c, z, y)
        from_y = (FLOWS + sweep * flows_each + z) * width
        from_z = (FLOWS + sweep * flows_each + layout.planes + y % ring.band) * width
        if not y:
            fill(lines, from_y, width, 0)
        if is_volume and not z:
            fill(lines, from_z, width, 0)
        _pull_row(fields, layout, state, c, start, lines, is_new and not sweep)
        if is_volume:  # as a constant, it leaves no branch in the loops
            _ascend_row(fields, layout, state, c, z, y, lines, True)
            _sweep_row(fields, layout, state, c, start, lines, from_y, from_z, True)
        else:
            _ascend_row(fields, layout, state, c, z, y, lines, False)
            _sweep_row(fields, layout, state, c, start, lines, from_y, from_z, False)


@kernel
def run_bca(
    fields: Array,
    layout: Layout,
    ring: Ring,
    needed: Needed,
    c: Constants,
    iterations: int,
    is_new: bool,
) -> None:
    """Do some iterations of BCA in one pass."""
    sweeps = iterations * (INNER_STEPS + 1)
    for sweep, z, y in wave(layout, ring.band, sweeps, _is_volume(layout, c), needed):
        start, state = (z * layout.rows + y) * layout.width, state_of(layout, ring, z, y)
        if is_new and not sweep:
            _begin_row(fields, layout, ring, state)
            target, u = state + OWN * layout.width, U * layout.size + start
            for x in range(0, layout.width, LANES):
                store(fields, target + x, load(fields, u + x))
        if sweep % (INNER_STEPS + 1):
            _chambolle_row(fields, layout, ring, c, z, y)
        else:
            _bca_target_row(fields, layout, state, c, start)
