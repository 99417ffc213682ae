"""Total variation: BCA or BCA_f on the TV-IC model, as written or with adaptive weights.

The solvers lie in `method/solvers`, where `admm.py` has them in NumPy.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.core.boxes import whole
from tiledmpg.core.compiled.jit import kernel
from tiledmpg.core.compiled.simd import (
    LANES,
    if_nonnegative,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    zeros,
)
from tiledmpg.core.values import Array, Box, Shape, float_type
from tiledmpg.method.blur import blur, blur_in_numpy, blur_radius, blur_taps
from tiledmpg.method.noise.detail import Rows
from tiledmpg.method.noise.local import EVEN, CellMap, LocalLevel
from tiledmpg.method.noise.model import NoiseModel, VarianceLine
from tiledmpg.method.photons import Photons, finish_residual, load_photons, without_noise
from tiledmpg.method.solvers.fused import ABSENT, Solver, Workspace
from tiledmpg.method.solvers.kernels import DATA, STATE, WEIGHT, U
from tiledmpg.method.steps.base import Aligned, Cost, Extent, Frame, Pilot, Step

_HOT_RATIO, _HOT_PHOTONS, _HOT_SD = 3, 8, 5
_FLATTENING_REACH = (0, 1, 1)
LEAST_FLOATS = 5  # of the arena, which the later steps take over
_NANOSECONDS_TO_SET_UP, _NANOSECONDS_PER_ITERATION = 8, (2.7, 3.2)  # in a plane, and in a volume
_USUAL_ITERATIONS_TO_CONVERGE = 300


class Weighting(NamedTuple):
    """The true variance line, the model's own Gaussian variance, and the smoothing constant."""

    slope: Any
    intercept: Any
    floor: Any
    gaussian_variance: Any
    smoothing: Any


def weights_in_numpy(photons: Array, taps: Sequence[Array], ratios: Array, w: Weighting) -> Array:
    """The start, weight and stiffness of `flatten_hot_pixels`, a blur and `adaptive_weights`."""
    line, padded = VarianceLine(*w[:3]), np.pad(photons, ((0, 0), (1, 1), (1, 1)))
    sides = padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]
    second = np.sort(sides, axis=0)[2]
    level = np.where(second == 0, photons, second.clip(0))
    is_hot = photons - _HOT_RATIO * level - _HOT_PHOTONS > _HOT_SD * np.sqrt(line.at(level))
    start = blur_in_numpy(np.where(is_hot, level, photons), *taps).clip(0)
    stiffness = 1 / (start + w.gaussian_variance)
    return np.array([start, w.smoothing * np.sqrt(ratios * line.at(start)) * stiffness, stiffness])


@kernel
def flatten_hot_pixels(
    source: Array, target: Array, start: int, shape: tuple[int, int, int], w: Weighting
) -> None:
    """Copy the tile at `source[start:]`, each hot pixel lowered to its second highest neighbour.

    A hot pixel has power at every frequency, and would let the noise of its whole block through.
    Zero stands for a neighbour that is not there.
    """
    planes, rows, width = shape
    zero = zeros(source)
    for row in range(planes * rows):
        has_above, has_below = row % rows > 0, row % rows < rows - 1
        for i in range(start + row * width, start + (row + 1) * width, LANES):
            here, left, right = load(source, i), load(source, i - 1), load(source, i + 1)
            above = load(source, i - width) if has_above else zero
            below = load(source, i + width) if has_below else zero
            across, down = maximum(left, right), maximum(above, below)
            lower = maximum(minimum(left, right), minimum(above, below))
            second = maximum(minimum(across, down), lower)
            level = if_nonnegative(0 - second * second, here, maximum(second, 0))
            height = maximum(here - _HOT_RATIO * level - _HOT_PHOTONS, 0)
            variance = maximum(w.slope * level + w.intercept, w.floor)
            slack = _HOT_SD**2 * variance - height * height
            store(target, i - start, if_nonnegative(slack, here, level))


@kernel
def adaptive_weights(
    level: Array, weight: Array, stiffness: Array, w: Weighting, ratios: Array, starts: Array
) -> None:
    """From a blurred image, set each pixel's TV weight and the curvature of its data term.

    Their ratio is how far TV moves a pixel, and it is made proportional to the noise's sd there.
    Each row's `ratios` to the variance line begin at its entry in `starts`.
    """
    width = level.size // starts.size
    for row in range(starts.size):
        for x in range(0, width, LANES):
            i = row * width + x
            local = maximum(load(level, i), 0)
            curvature = 1 / (local + w.gaussian_variance)
            variance = maximum(w.slope * local + w.intercept, w.floor)
            sd = sqrt(load(ratios, starts[row] + x) * variance)
            store(level, i, local)
            store(stiffness, i, curvature)
            store(weight, i, w.smoothing * sd * curvature)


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

    @property
    def grid(self) -> Shape:
        """The spacing of the cells in which the noise is read."""
        return self.local.cell if self.local else (1, 1, 1)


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
        return max(STATE + state + bool(self.solver.tol), LEAST_FLOATS)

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
        return self.adaptation.grid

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
        """Fill the workspace from the photons in `work.u`. Gives the frame what is found."""
        adaptation, missing, tile = self.adaptation, frame.missing, np.s_[..., : work.columns]
        along_z, in_plane = map(blur_taps, adaptation.blur)
        layout = (work.layout[:3], work.columns, along_z, in_plane)
        line = adaptation.photons.variance_line(self.noise)
        values = (*line, adaptation.photons.gaussian_variance, adaptation.smoothing)
        weighting = Weighting(*np.array(values, np.float32))
        # A hot pixel stays in the result, because only the residual is taken from the pixels.
        start = U * work.layout.size
        flatten_hot_pixels(work.fields, work.data.ravel(), start, layout[0], weighting)
        spikes = np.unravel_index(np.flatnonzero(work.u != work.data), work.u.shape)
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
        return replace(frame, ratios=ratios, spikes=spikes)

    def _local_ratios(self, work: Workspace, frame: Frame, line: VarianceLine) -> list[CellMap]:
        if (local := self.adaptation.local) is None:
            return [EVEN, EVEN]
        if frame.missing is not None:
            np.copyto(work.weight, work.data)
            np.copyto(work.weight[..., : work.columns], np.nan, where=frame.missing)
        start = (DATA if frame.missing is None else WEIGHT) * work.layout.size
        rows = Rows(work.fields, start, work.layout[:3], work.columns)
        return local.ratios(rows, frame.origin, line.at, 1.0)


def _by_row(ratios: CellMap, shape: Shape) -> tuple[Array, Array]:
    """A full row for each row of cells, and where each row of pixels finds its own."""
    planes, rows, _ = ratios.values.shape
    numbers = ratios._replace(values=np.arange(planes * rows).reshape(planes, rows, 1))
    starts = shape[2] * numbers.at([np.arange(shape[0]), np.arange(shape[1])])
    widened = ratios.at([None, None, np.arange(shape[2])])
    return widened.astype(np.float32, copy=False).ravel(), starts.ravel()
