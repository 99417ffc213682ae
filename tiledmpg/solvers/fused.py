"""Hold one tile in the layout of the kernels, and run a solver on it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from tiledmpg.aliases import Array
from tiledmpg.compiled.arena import Arena
from tiledmpg.compiled.simd import LANES, whole_vectors
from tiledmpg.solvers import kernels

METHODS = ("bcaf", "bca")
ABSENT = -1.0  # the weight of a pixel that takes no part

_ITERATIONS_PER_PASS = 8
_INNER_STEPS = 2  # of BCA's projection; its dual carries over, so a few are enough
_PAGE_FLOATS = 1024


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
    def reach(self) -> int:
        """How many pixels away a value can still change the result."""
        return self.iterations * (_INNER_STEPS if self.method == "bca" else 1)

    def field_count(self, planes: int) -> int:
        """How many arrays of a tile's size the kernel needs."""
        if self.method == "bca":
            return kernels.TARGET + 1
        return (kernels.DUAL_Z if planes > 1 and self.coupling[0] else kernels.DUAL_Y) + 1


class Workspace:
    """The fields of one (z, y, x) tile. Fill `data`, `weight`, `stiffness` and `u`, then `solve`.

    Their rows are padded; `[..., :columns]` is the tile. After the solve only `data` and `u` are
    kept, and the rest of the arena is free again.
    """

    def __init__(
        self, solver: Solver, shape: tuple[int, ...], dtype: DTypeLike, arena: Arena
    ) -> None:
        planes, rows, self.columns = shape
        width = whole_vectors(self.columns + 1)
        # Fields start at different places in a page, or they would evict each other from the cache.
        size = -(-planes * rows * width // _PAGE_FLOATS) * _PAGE_FLOATS + 7 * LANES
        self.solver = solver
        self.layout = kernels.Layout(planes, rows, width, size)
        count = solver.field_count(planes) * size
        arena.reset(count * np.dtype(dtype).itemsize)
        self.fields, self._arena = arena.take(count, dtype), arena
        self.fields.reshape(-1, size)[:, planes * rows * width :] = 0
        self.data, self.weight = self.field(kernels.DATA), self.field(kernels.WEIGHT)
        self.stiffness, self.u = self.field(kernels.STIFFNESS), self.field(kernels.U)

    def field(self, index: int) -> Array:
        """One field, as (z, y, padded x)."""
        planes, rows, width, size = self.layout
        return self.fields[index * size :][: planes * rows * width].reshape(planes, rows, width)

    def solve(self) -> None:
        """Iterate from the `u` given, with w = 1 and Λ = λ2, leaving the result in `u`."""
        self._reset()
        solver = self.solver
        for done in range(0, solver.iterations, _ITERATIONS_PER_PASS):
            count = min(_ITERATIONS_PER_PASS, solver.iterations - done)
            before = self.u[..., : self.columns].copy() if solver.tol else None
            self._run(count, not done)
            if solver.tol and before is not None and self._has_settled(before, count * solver.tol):
                break
        self._arena.keep_only(2 * self.layout.size * self.fields.itemsize)

    def _reset(self) -> None:
        padding = np.s_[..., self.columns :]
        self.data[padding] = self.u[padding] = self.stiffness[padding] = 1
        self.weight[padding] = ABSENT
        if self.solver.method == "bca":
            self.field(kernels.W).fill(1)
            self.fields[kernels.DUAL_X * self.layout.size :] = 0
            self.field(kernels.TARGET)[:] = self.u

    def _run(self, iterations: int, is_new: bool) -> None:
        s = self.solver
        values = (s.lambda1, s.lambda2, s.epsilon, s.alpha_w, s.alpha_p, *s.coupling)
        constants = kernels.Constants(*np.array(values, self.fields.dtype))
        if s.method == "bca":
            kernels.run_bca(self.fields, self.layout, constants, iterations, _INNER_STEPS)
        else:
            kernels.run_bcaf(self.fields, self.layout, constants, iterations, is_new)

    def _has_settled(self, before: Array, tol: float) -> bool:
        size = np.einsum("zyx,zyx", before, before, dtype=np.float64)
        before -= self.u[..., : self.columns]
        return bool(np.einsum("zyx,zyx", before, before, dtype=np.float64) <= tol**2 * size)
