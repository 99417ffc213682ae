"""The method: its steps in order, and the settings of one channel that they are made from."""

import math
from dataclasses import dataclass, field, replace

from tiledmpg.core.boxes import summed
from tiledmpg.core.values import Shape
from tiledmpg.method.noise.local import LocalLevel
from tiledmpg.method.noise.missing import Padding
from tiledmpg.method.noise.model import NoiseModel, without_flaws
from tiledmpg.method.solvers.fused import Solver
from tiledmpg.method.steps.base import Aligned, Step, margins_of
from tiledmpg.method.steps.learned.step import Correction, Learned
from tiledmpg.method.steps.mend import Mend
from tiledmpg.method.steps.pool.settings import Pooling
from tiledmpg.method.steps.pool.step import PoolFrames, Relevel
from tiledmpg.method.steps.round.step import ANY_LEVEL, Round, Rounding
from tiledmpg.method.steps.tv import Adaptation, AdaptiveTV, PlainTV
from tiledmpg.method.steps.wiener.step import Refinement, Wiener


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
class Recipe:
    """Everything that decides one channel's result. It is fixed before any tile runs.

    A job's record stores these fields. A new one goes last, and by default leaves its step out.

    Attributes:
        solver: None leaves the image unsmoothed.
        adaptation: None solves the model as written.
        has_maps: Whether a camera's maps come with each tile.
        bias_correction: Is added to each mended pixel, so that mending keeps the intensity.
        rounding: None only casts the result to its dtype.
        could_pool: For the report alone: whether pooling, which was not asked for, would gain.
        restraint: For the report alone, since it is already part of the other fields.
        correction: None leaves the learned step out.
    """

    noise: NoiseModel
    padding: Padding
    hot_pixels: bool = False
    solver: Solver | None = None
    adaptation: Adaptation | None = None
    refinement: Refinement | None = None
    has_maps: bool = False
    bias_correction: float = 0.0
    rounding: Rounding | None = None
    pooling: Pooling | None = None
    could_pool: bool = False
    restraint: Restraint = field(default_factory=Restraint)
    correction: Correction | None = None

    @property
    def steps(self) -> list[Step]:
        """The method, from first to last."""
        noise, solver, adaptation = self.noise, self.solver, self.adaptation
        steps: list[Step] = []
        if solver or self.hot_pixels or self.has_maps:
            steps.append(self.mend)
        if adaptation and self.pooling and self.frames:
            steps.append(PoolFrames(self.pooling, noise, adaptation, self.refinement, self.mend))
            adaptation = replace(adaptation, local=None)  # the pooled frames bring their own
        if solver and not adaptation:
            steps.append(PlainTV(solver))
        if solver and adaptation:
            hops = self.refinement.hops if self.refinement else None
            steps.append(AdaptiveTV(solver, adaptation, noise, hops))
        if adaptation and self.refinement:
            steps.append(Wiener(self.refinement, noise, adaptation.photons))
        if adaptation and self.correction:
            steps.append(Learned(self.correction, noise, adaptation.photons))
        # A step that improves the result of each time point belongs here.
        if self.frames:
            steps.append(Relevel())
        if self.rounding:
            steps.append(Round(self.rounding, noise, self.padding, self.adaptation))
        return steps

    def aligned(self, *distances: Shape) -> Aligned:
        grids = zip((1, 1, 1), *(step.grid for step in self.steps), strict=True)
        spacings = [math.lcm(*along) for along in grids]
        axes = enumerate(spacings)
        return tuple(not any(each[axis] % side for each in distances) for axis, side in axes)

    def reach(self, aligned: Aligned) -> Shape:
        """The halo along z, y and x with which a tile's result is exactly the whole image's."""
        return summed(margins_of(self.steps, aligned)[0], self.widening(aligned))

    def widening(self, aligned: Aligned) -> Shape:
        """How far a tile may have to be widened, so that it holds whole squares for rounding."""
        sides = zip(self.square, aligned, strict=True)
        return tuple(0 if is_aligned else side - 1 for side, is_aligned in sides)

    def keeps(self, value: float) -> bool:
        """Whether an area of one value is sure to come back as it is, apart from its rounding."""
        is_padding = value == self.padding.value
        if not math.isfinite(value) or (is_padding and self.padding.square == 1):
            return True
        return self.adaptation is not None and (is_padding or not self.mend.has_flaws)

    @property
    def mend(self) -> Mend:
        """The first step, which the checks also apply alone."""
        return Mend(self.noise, self.padding, self.hot_pixels, self.has_maps, self.bias_correction)

    @property
    def frames(self) -> int:
        """The halo along t."""
        return self.pooling.frames if self.pooling else 0

    @property
    def local(self) -> LocalLevel | None:
        """How the noise is read from place to place, if it is."""
        return self.adaptation.local if self.adaptation else None

    @property
    def square(self) -> Shape:
        """The pixels that are rounded together."""
        return self.rounding.square if self.rounding else (1, 1, 1)

    @property
    def dither_below(self) -> float:
        """The level under which the result is dithered."""
        return self.rounding.dither_below if self.rounding and self.rounding.dithers else -ANY_LEVEL

    @property
    def is_compact(self) -> bool:
        """Whether the result has only the precision that its noise justifies."""
        return self.rounding is not None and self.rounding.compactness > 0

    @property
    def for_trials(self) -> "Recipe":
        """The recipe for crops that are mended, have NaN for padding, and are not to be rounded."""
        mended = replace(self, noise=without_flaws(self.noise), hot_pixels=False, has_maps=False)
        return replace(mended, padding=Padding(), rounding=None)

    @property
    def plane_by_plane(self) -> "Recipe":
        """A plane's recipe, for a stack of such planes. Each gets the bits that it would alone."""
        blocks = self.refinement
        return replace(self, refinement=replace(blocks, depth=1)) if blocks else self
