"""Everything that decides one channel's result. It is fixed before any tile runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tiledmpg.boxes import Shape
from tiledmpg.noise.kernels import VarianceLine
from tiledmpg.noise.local import LocalLevel
from tiledmpg.noise.mend import PIXELS_AT_ONCE, strays_reach, stripes_reach
from tiledmpg.noise.missing import Padding
from tiledmpg.noise.model import NoiseModel, has_flaws, photon_of, without_flaws
from tiledmpg.restore.dither_kernels import SIDE
from tiledmpg.restore.hot_pixels import HOT_PIXEL_REACH
from tiledmpg.restore.pooling import Pooling
from tiledmpg.restore.taps import blur_radius
from tiledmpg.restore.wiener import Refinement
from tiledmpg.solvers.fused import Solver
from tiledmpg.solvers.layout_kernels import STATE

ANY_LEVEL = 1e38  # JSON has no infinity

_LEAST_VARIANCE_IN_PHOTONS = 0.02
_LEAST_GAUSSIAN_VARIANCE = 0.05
_FLOATS_TO_MEND_A_PIXEL, _FLOATS_TO_REFINE = 10, 5


@dataclass(frozen=True)
class Photons:
    """The solver works on (pixel - origin) / unit, where the Gaussian part has this variance."""

    origin: float
    unit: float
    gaussian_variance: float

    @classmethod
    def of(cls, noise: NoiseModel, darkest: float) -> "Photons":
        """Photons, lifted clear of zero: the model's u >= 0 would brighten a dim background."""
        unit = photon_of(noise)
        origin = min(noise.offset, darkest) - 3 * noise.read_noise - 0.1 * unit
        gaussian_variance = max((noise.read_noise / unit) ** 2, _LEAST_GAUSSIAN_VARIANCE)
        # Exact in float32, so that the same values in any dtype give the same photons.
        return cls(float(np.float32(origin)), unit, gaussian_variance)

    def variance_line(self, noise: NoiseModel) -> VarianceLine:
        """The noise model in these units."""
        at_origin = noise.read_noise**2 + noise.gain * (self.origin - noise.offset)
        floor = max((noise.read_noise / self.unit) ** 2, _LEAST_VARIANCE_IN_PHOTONS)
        return VarianceLine(noise.gain / self.unit, at_origin / self.unit**2, floor)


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
class Restraint:
    """What was given up so that a sample passed the checks.

    Attributes:
        strength: The share of the usual one that is left. At 0 the channel stays as it is.
        leaves_flaws: Whether stripes and noisy pixels stay.
    """

    strength: float = 1.0
    leaves_flaws: bool = False


@dataclass(frozen=True)
class Rounding:
    """How one channel's result is stored.

    Attributes:
        is_whole: Whether the output has whole numbers.
        dither_below: The level under which those are dithered. The nearest is taken above it.
        raw_total_below: The level under which a dithered square gets its raw total.
        lowest: About the least value in the sample.
        compactness: The share of the most that a compact result may move a pixel. 0 if it is plain.
        needs_fractions: For the report alone: whether whole numbers cannot hold the result.
    """

    is_whole: bool
    dither_below: float = -ANY_LEVEL
    raw_total_below: float = 0.0
    lowest: float = 0.0
    compactness: float = 0.0
    needs_fractions: bool = False


@dataclass(frozen=True)
class Recipe:
    """No `solver` leaves the image as it is; no `adaptation` solves the model as written.

    `has_maps` says that a camera's maps come with each tile. `refund` is added to each mended
    pixel, so that mending keeps the intensity. `pooling` is there if it was asked for. Otherwise
    `could_pool` says, for the report alone, whether it would clearly gain. The `restraint` is
    already part of the other fields. Without a `rounding`, the result is only cast to its dtype.
    """

    noise: NoiseModel
    padding: Padding
    hot_pixels: bool = False
    solver: Solver | None = None
    adaptation: Adaptation | None = None
    refinement: Refinement | None = None
    has_maps: bool = False
    refund: float = 0.0
    rounding: Rounding | None = None
    pooling: Pooling | None = None
    could_pool: bool = False
    restraint: Restraint = field(default_factory=Restraint)

    @property
    def mends(self) -> bool:
        """Whether there are flaws of the detector to take out first."""
        return self.has_maps or has_flaws(self.noise)

    @property
    def bare(self) -> "Recipe":
        """The same for pixels that are already mended, and have NaN for padding."""
        noise = without_flaws(self.noise)
        return replace(self, noise=noise, padding=Padding(), hot_pixels=False, has_maps=False)

    @property
    def local(self) -> LocalLevel | None:
        """How the noise is read from place to place, if it is."""
        return self.adaptation.local if self.adaptation else None

    @property
    def dither_below(self) -> float:
        """The level under which the result is dithered."""
        rounding = self.rounding
        return rounding.dither_below if rounding and rounding.is_whole else -ANY_LEVEL

    @property
    def dither_square(self) -> Shape:
        """The pixels that are rounded together, along z, y and x."""
        return (1, SIDE, SIDE) if self.dither_below > -ANY_LEVEL else (1, 1, 1)

    @property
    def is_compact(self) -> bool:
        """Whether the result has only the precision that its noise justifies."""
        return self.rounding is not None and self.rounding.compactness > 0

    @property
    def frames(self) -> int:
        """The halo along t."""
        return self.pooling.frames if self.pooling else 0

    @property
    def keeps_planes_apart(self) -> bool:
        """Whether `plane_by_plane` holds. A volume's recipe may be given a tile of one plane."""
        if self.adaptation is None or self.solver is None or self.solver.tol:
            return False
        is_deep = self.refinement is not None and self.refinement.depth > 1
        spans_planes = self.local is not None and self.local.cell[0] > 1
        return not (is_deep or spans_planes or self.solver.coupling[0] or self.adaptation.blur[0])

    @property
    def plane_by_plane(self) -> "Recipe":
        """A plane's recipe, for a stack of such planes. Each gets the bits that it would alone."""
        blocks = self.refinement
        return replace(self, refinement=replace(blocks, depth=1)) if blocks else self

    def keeps(self, value: float) -> bool:
        """Whether an area of one value is sure to come back as it is."""
        is_padding = value == self.padding.value
        if not math.isfinite(value) or (is_padding and self.padding.square == 1):
            return True
        return self.adaptation is not None and (is_padding or not self.mends)

    def aligned(self, *distances: Shape) -> tuple[bool, ...]:
        """Along which axes all these are whole blocks, cells and squares, as spares halo."""
        blocks = self.refinement.hops if self.refinement else (1, 1, 1)
        hops = map(max, blocks, self.local.cell if self.local else (1, 1, 1), self.dither_square)
        return tuple(not any(d[axis] % hop for d in distances) for axis, hop in enumerate(hops))

    def reach(self, aligned: tuple[bool, ...]) -> Shape:
        """The halo along z, y and x with which a tile's result is exactly the whole image's."""
        parts = [self.rounding_reach(aligned)]
        if self.solver is not None or self.hot_pixels or self.mends:
            in_plane = self.padding.reach + HOT_PIXEL_REACH * self.hot_pixels
            parts += (
                self._reach_once_even(aligned),
                stripes_reach(self.noise),
                (0, in_plane, in_plane),
            )
        return tuple(map(sum, zip(*parts, strict=True)))

    def rounding_reach(self, aligned: tuple[bool, ...]) -> Shape:
        """How far past a tile lie the results that are rounded with its own."""
        sides = zip(self.dither_square, aligned, strict=True)
        return tuple(0 if is_aligned else side - 1 for side, is_aligned in sides)

    def method_reach(self, aligned: tuple[bool, ...]) -> Shape:
        """The part of `reach` that is due to the solver and the filter."""
        if self.solver is None:
            return 0, 0, 0
        steps = self.solver.reach
        solver = (steps if self.solver.coupling[0] else 0, steps, steps)
        blocks = self.refinement.reach(aligned) if self.refinement else (0, 0, 0)
        return tuple(first + second for first, second in zip(solver, blocks, strict=True))

    def pilot_reach(self, aligned: tuple[bool, ...]) -> Shape:
        """How far the filter looks into the solver's result. One block may span all planes."""
        if self.refinement is None:
            return 0, 0, 0
        along_z, *in_plane = self.refinement.reach(aligned)
        return along_z if self.refinement.depth else 2**31, *in_plane

    def smoothing_reach(self, aligned: tuple[bool, ...]) -> Shape:
        """The reach into mended pixels, if their local noise is known."""
        blur_z, blur = map(blur_radius, self.adaptation.blur) if self.adaptation else (0, 0)
        spikes = int(self.adaptation is not None)
        return tuple(np.add(self.method_reach(aligned), (blur_z, *[blur + spikes] * 2)).tolist())

    def solved_margins(self, aligned: tuple[bool, ...]) -> Shape:
        """How much of the halo is solved. The rest of it only shows stripes."""
        return self._reach_once_even(aligned) if any(stripes_reach(self.noise)) else (2**31,) * 3

    def working_bytes(self, shape: Shape, solved: Shape, itemsize: int) -> int:
        """The most memory that `restore_tile` takes for a (z, y, x) tile with its halo."""
        pixels, float_size = solved[0] * solved[1] * (solved[2] + 16), 8 if itemsize > 2 else 4
        at_once = max(PIXELS_AT_ONCE, shape[1] * shape[2], 20 * solved[0] * solved[2])
        mending = self.mends * float_size * (2 * pixels + _FLOATS_TO_MEND_A_PIXEL * at_once)
        if self.solver is None:
            return pixels * 8 + mending
        state = self.solver.ring(solved).lines / max(math.prod(solved[:2]), 1)
        floats = max(STATE + state + bool(self.solver.tol), _FLOATS_TO_REFINE) + 1
        float_size = 8 if self.adaptation is None and itemsize > 4 else 4
        small = 2 + itemsize * self.hot_pixels + 2 * bool(self.local)
        return int(pixels * (floats * float_size + small)) + mending

    def seconds(self, shape: Shape, solved: Shape) -> float:
        """Roughly what such a tile costs on one current core.

        A solver with a tolerance counts 300 steps.
        """
        each = 2.0
        if self.solver is not None:
            steps = min(self.solver.iterations, 300) if self.solver.tol else self.solver.iterations
            step = (3.2 if self.solver.coupling[0] else 2.7) * (
                2 if self.solver.method == "bca" else 1
            )
            each = 10 + step * steps + 14 * (self.refinement is not None)
        return 1e-9 * (each * math.prod(solved) + 10 * self.mends * math.prod(shape))

    def _reach_once_even(self, aligned: tuple[bool, ...]) -> Shape:
        """The reach into pixels that are free of stripes."""
        reaches: list[Sequence[int]] = [self.smoothing_reach(aligned)]
        if self.pooling and self.frames:
            compared = self.pooling.compared(reaches[0])
            reaches.append(np.add(compared, self.pooling.widest_scale).tolist())
            if self.local:
                reaches.append(self.local.reach(compared, (0, 0, 0), aligned))
        if self.local:
            # The filter reads the level in the middle of each block, once spikes are flattened.
            blocks = self.refinement
            middles = np.subtract(blocks.reach(aligned), blocks.hops) + 1 if blocks else (0, 0, 0)
            local = self.local.reach(self.method_reach(aligned), middles, aligned)
            reaches.append(np.add(local, (0, 1, 1)).tolist())
        return tuple((np.max(reaches, axis=0) + strays_reach(self.noise, self.has_maps)).tolist())
