"""Total variation: BCA or BCA_f on the TV-IC model, as written or with adaptive weights.

The solvers lie in `method/solvers`, where `admm.py` has them in NumPy.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from tiledmpg.core.arrays import Array, Box, Shape, whole
from tiledmpg.method.blur import blur, blur_radius, blur_taps
from tiledmpg.method.noise.detail import Rows
from tiledmpg.method.noise.local import EVEN, CellMap, LocalLevel
from tiledmpg.method.noise.model import NoiseModel, VarianceLine
from tiledmpg.method.photons import (
    Photons,
    finish_residual,
    float_type,
    load_photons,
    without_noise,
)
from tiledmpg.method.solvers.fused import ABSENT, Solver, Workspace
from tiledmpg.method.solvers.layout import DATA, STATE, WEIGHT, U
from tiledmpg.method.steps.base import Aligned, Cost, Extent, Frame, Pilot, Step
from tiledmpg.method.steps.tv.kernels import Weighting, adaptive_weights, flatten_hot_pixels

_FLATTENING_REACH = (0, 1, 1)
_LEAST_FLOATS = 5  # of the arena, which the filter takes over
_NANOSECONDS_TO_SET_UP, _NANOSECONDS_PER_ITERATION = 8, (2.7, 3.2)  # in a plane, and in a volume
_USUAL_ITERATIONS_TO_CONVERGE = 300


@dataclass(frozen=True)
class Adaptation:
    """How the TV weight follows the signal.

    Attributes:
        photons: The units of the solver.
        blur: The σ, along z and in the plane, of the blur that gives the local level and the start.
        smoothing: How far TV may move a pixel for each edge, in standard deviations of its noise.
        local: How that noise is read from place to place. None takes the model's line as it is.
    """

    photons: Photons
    blur: tuple[float, float]
    smoothing: float
    local: LocalLevel | None = None


@dataclass(frozen=True)
class PlainTV(Step):
    """Solves the model as written, on the values as they are given."""

    solver: Solver

    def reach(self, later: Shape, aligned: Aligned) -> Shape:
        return self.solver.reach

    @property
    def mixes_planes(self) -> bool:
        return True

    def cost(self, extent: Extent) -> Cost:
        float_size = 8 if extent.itemsize > 4 else 4
        return Cost((self._floats(extent) + 1) * float_size * extent.pixels, self._seconds(extent))

    @np.errstate(over="ignore", invalid="ignore")
    def apply(self, frame: Frame, box: Box) -> Frame:
        pixels, missing = frame.pixels, frame.missing
        dtype = np.float64 if pixels.dtype.kind == "f" and pixels.itemsize > 4 else np.float32
        work = Workspace(self.solver, pixels.shape, dtype, frame.tile.arena)
        tile = np.s_[..., : work.columns]
        work.data[tile] = pixels
        work.weight.fill(1)
        work.stiffness.fill(1)
        if missing is not None:
            work.data[tile][missing] = 0
            work.weight[tile][missing] = ABSENT
        np.maximum(work.data, self.solver.epsilon, out=work.u)
        work.solve()
        return frame.with_result(work.u[box].astype(float_type(pixels)), box)

    def _floats(self, extent: Extent) -> float:
        state = self.solver.ring(extent.shape).lines / math.prod(extent.shape[:2])
        return max(STATE + state + bool(self.solver.tol), _LEAST_FLOATS)

    def _seconds(self, extent: Extent) -> float:
        solver = self.solver
        count = min(solver.iterations, _USUAL_ITERATIONS_TO_CONVERGE if solver.tol else math.inf)
        each = _NANOSECONDS_PER_ITERATION[bool(solver.coupling[0])] * (1 + (solver.method == "bca"))
        return extent.seconds(_NANOSECONDS_TO_SET_UP + count * each)


@dataclass(frozen=True)
class AdaptiveTV(PlainTV):
    """Solves in photons, with a weight that follows each pixel's noise.

    Given the `hops` between the blocks of a filter, it leaves that filter a pilot and no result.
    """

    adaptation: Adaptation
    noise: NoiseModel
    hops: Shape | None = field(compare=False)

    @property
    def grid(self) -> Shape:
        return self.adaptation.local.cell if self.adaptation.local else super().grid

    @property
    def mixes_planes(self) -> bool:
        return bool(self.solver.tol or self.reach((0, 0, 0), (False,) * 3)[0])

    def reach(self, later: Shape, aligned: Aligned) -> Shape:
        along_z, in_plane = map(blur_radius, self.adaptation.blur)
        solved = np.add(later, self.solver.reach)
        read = np.add(solved, (along_z, in_plane, in_plane))
        if local := self.adaptation.local:
            # The filter reads the local noise in the middle of each block.
            middles = np.subtract(later, self.hops) + 1 if self.hops else later
            read = np.maximum(read, local.reach(solved, middles, aligned))
        return tuple((read + _FLATTENING_REACH - later).tolist())

    def cost(self, extent: Extent) -> Cost:
        each = 4 * (self._floats(extent) + (not self.hops)) + 2 * bool(self.adaptation.local)
        return Cost(each * extent.pixels, self._seconds(extent))

    @np.errstate(over="ignore", invalid="ignore")
    def apply(self, frame: Frame, box: Box) -> Frame:
        pixels, photons = frame.pixels, self.adaptation.photons
        work = Workspace(self.solver, pixels.shape, np.float32, frame.tile.arena)
        work.u[..., work.columns :] = 0
        missing = load_photons(pixels, frame.missing, photons, work.u, whole(pixels.shape))
        frame = self._weigh(work, replace(frame, missing=missing))
        work.solve(box)
        if self.hops:
            return replace(frame, pilot=Pilot(work.data, work.u, work.columns))
        removed = np.subtract(work.data, work.u, out=work.u)
        finish_residual(work.data.ravel(), removed.ravel(), np.float32(1))
        return frame.with_result(without_noise(pixels[box], removed[box], photons), box)

    def _weigh(self, work: Workspace, frame: Frame) -> Frame:
        """Fill the workspace from the photons in `work.u`. Returns the frame with its `ratios`."""
        adaptation, missing, tile = self.adaptation, frame.missing, np.s_[..., : work.columns]
        along_z, in_plane = map(blur_taps, adaptation.blur)
        layout = (work.layout[:3], work.columns, along_z, in_plane)
        line = adaptation.photons.variance_line(self.noise)
        values = (*line, adaptation.photons.gaussian_variance, adaptation.smoothing)
        weighting = Weighting(*np.array(values, np.float32))
        # A hot pixel stays in the result, because only the residual is taken from the pixels.
        flatten_hot_pixels(
            work.fields, work.data.ravel(), U * work.layout.size, layout[0], weighting
        )
        ratios = frame.ratios or self._local_ratios(work, frame, line)
        blur(work.data.ravel(), work.u.ravel(), *layout)
        if missing is not None:
            # Average over the pixels that are there, or holes would get a dark rim.
            present, share = work.weight, work.stiffness
            present.fill(1)
            np.copyto(present[tile], 0, where=missing)
            blur(present.ravel(), share.ravel(), *layout)
            work.u /= np.maximum(share, 1e-6, out=share)
        fields = (work.u.ravel(), work.weight.ravel(), work.stiffness.ravel())
        adaptive_weights(*fields, weighting, *_by_row(ratios[0], work.u.shape))
        if missing is not None:
            np.copyto(work.weight[tile], ABSENT, where=missing)
        return replace(frame, ratios=ratios)

    def _local_ratios(self, work: Workspace, frame: Frame, line: VarianceLine) -> list[CellMap]:
        if (local := self.adaptation.local) is None:
            return [EVEN, EVEN]
        if frame.missing is not None:
            np.copyto(work.weight, work.data)
            np.copyto(work.weight[..., : work.columns], np.nan, where=frame.missing)
        start = (DATA if frame.missing is None else WEIGHT) * work.layout.size
        rows = Rows(work.fields, start, work.layout[:3], work.columns)
        return local.ratios(rows, frame.origin, line.at, 1.0)


def _by_row(ratios: CellMap, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """A full row for each row of cells, and where each row of pixels finds its own."""
    planes, rows, _ = ratios.values.shape
    numbers = ratios._replace(values=np.arange(planes * rows).reshape(planes, rows, 1))
    starts = shape[2] * numbers.at([np.arange(shape[0]), np.arange(shape[1])])
    widened = ratios.at([None, None, np.arange(shape[2])])
    return widened.astype(np.float32, copy=False).ravel(), starts.ravel()
