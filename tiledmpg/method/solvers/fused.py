"""Hold one tile in the layout of the kernels, and run a solver on it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from tiledmpg.core.boxes import whole
from tiledmpg.core.compiled.arena import Arena
from tiledmpg.core.compiled.simd import LANES, whole_vectors
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.method.solvers import kernels
from tiledmpg.method.solvers.kernels import (
    DATA,
    DUAL_Y,
    DUAL_Z,
    STATE,
    STIFFNESS,
    WEIGHT,
    Layout,
    Needed,
    Ring,
    U,
)

METHODS = ("bcaf", "bca")
ABSENT = -1.0  # the weight of a pixel that takes no part

_ITERATIONS_PER_PASS = 8
_PAGE_FLOATS = 1024
_PIXELS_IN_A_BAND = 2**14  # of one plane; few of its rows are left for the next, and it is cached


@dataclass(frozen=True)
class Solver:
    """A method with all its parameters. With a `tol`, `iterations` is the most that it may take."""

    method: str
    lambda1: float
    lambda2: float
    epsilon: float
    alpha_w: float
    alpha_p: float
    coupling: tuple[float, float, float]
    iterations: int
    tol: float | None = None

    @property
    def reach(self) -> Shape:
        """How many pixels away along z, y and x a value can still change the result."""
        pixels = self.iterations * (kernels.INNER_STEPS if self.method == "bca" else 1)
        return pixels if self.coupling[0] else 0, pixels, pixels

    @property
    def is_one_pass(self) -> bool:
        """Whether all iterations are done in one pass through a tile."""
        return self.iterations <= _ITERATIONS_PER_PASS

    def ring(self, shape: Shape) -> Ring:
        """The state that the kernel keeps of a tile. Between passes, that is all of it."""
        planes, rows, columns = shape
        is_bca, is_volume = self.method == "bca", planes > 1 and self.coupling[0] > 0
        parts = 1 + (DUAL_Z if is_volume else DUAL_Y)
        sweeps = min(self.iterations, _ITERATIONS_PER_PASS) * (1 + kernels.INNER_STEPS * is_bca)
        band = max(min(_PIXELS_IN_A_BAND // max(columns, 1), rows), sweeps) if is_volume else 1
        if not self.is_one_pass:
            return Ring(planes, rows, parts, band, 0, 0)
        if not is_volume:
            return Ring(1, min(sweeps + 1, rows), parts, band, 0, 0)
        # A band begins its last rows before it ends those of the band before.
        depth = min(sweeps + 1, planes)
        return Ring(planes, min(2 * sweeps, rows), parts, band, band - sweeps, depth)


class Workspace:
    """The fields of one (z, y, x) tile. Fill `data`, `weight`, `stiffness` and `u`, then `solve`.

    Their rows are padded; `[..., :columns]` is the tile. After the solve only `data` and `u` are
    kept, and the rest of the arena is free again.
    """

    def __init__(self, solver: Solver, shape: Shape, dtype: DTypeLike, arena: Arena) -> None:
        planes, rows, self.columns = shape
        width = whole_vectors(self.columns + 1)
        # Fields start at different places in a page, or they would evict each other from the cache.
        size = -(-planes * rows * width // _PAGE_FLOATS) * _PAGE_FLOATS + 7 * LANES
        self.solver = solver
        self.layout = Layout(planes, rows, width, size)
        self._ring = solver.ring(shape)
        count = STATE * size + self._ring.lines * width
        arena.reset(count * np.dtype(dtype).itemsize)
        self.fields, self._arena = arena.take(count, dtype), arena
        self.fields[: STATE * size].reshape(-1, size)[:, planes * rows * width :] = 0
        self.data, self.weight = self.field(DATA), self.field(WEIGHT)
        self.stiffness, self.u = self.field(STIFFNESS), self.field(U)

    def field(self, index: int) -> Array:
        """One field, as (z, y, padded x)."""
        planes, rows, width, size = self.layout
        return self.fields[index * size :][: planes * rows * width].reshape(planes, rows, width)

    def solve(self, needed: Box | None = None) -> None:
        """Iterate from the `u` given, with w = 1 and Λ = λ2, leaving the result in `u`.

        It may be wrong outside the box that is `needed`.
        """
        self._mark_padding()
        solver = self.solver
        if needed is None or not solver.is_one_pass:
            needed = whole(self.layout[:2])
        bounds = Needed(*(int(at) for part in needed[:2] for at in (part.start, part.stop)))
        for done in range(0, solver.iterations, _ITERATIONS_PER_PASS):
            count = min(_ITERATIONS_PER_PASS, solver.iterations - done)
            before = self.u[..., : self.columns].copy() if solver.tol else None
            self._run(bounds, count, not done)
            if solver.tol and before is not None and self._has_settled(before, count * solver.tol):
                break
        self._arena.keep_only(2 * self.layout.size * self.fields.itemsize)

    def _mark_padding(self) -> None:
        padding = np.s_[..., self.columns :]
        self.data[padding] = self.u[padding] = self.stiffness[padding] = 1
        self.weight[padding] = ABSENT

    def _run(self, needed: Needed, iterations: int, is_new: bool) -> None:
        s = self.solver
        values = (s.lambda1, s.lambda2, s.epsilon, s.alpha_w, s.alpha_p, *s.coupling)
        constants = kernels.Constants(*np.array(values, self.fields.dtype))
        run = kernels.run_bca if s.method == "bca" else kernels.run_bcaf
        run(self.fields, self.layout, self._ring, needed, constants, iterations, is_new)

    def _has_settled(self, before: Array, tol: float) -> bool:
        size = np.einsum("zyx,zyx", before, before, dtype=np.float64)
        before -= self.u[..., : self.columns]
        return bool(np.einsum("zyx,zyx", before, before, dtype=np.float64) <= tol**2 * size)
