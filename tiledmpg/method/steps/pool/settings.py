"""The settings of pooling, and the cells and blurs that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledmpg.core.values import Array, Shape
from tiledmpg.method.blur import blur_taps

# Each is the σ of a blur, in pixels of the plane.
SCALES = (0.0, 1.4, 3.4)  # at which time points are compared, once they are in cells
AROUND_A_DIFFERENCE = 2.4
AROUND_A_FAINT_EVENT = 3.4
FAINT_EVENT = 2.0

BEFORE_A_JUMP = 3  # the time points that show the level from which it starts
LEVELLED_CELLS = 5  # coarse ones, along each axis that they span


@dataclass(frozen=True)
class Pooling:
    """How a time point takes in its neighbours.

    Attributes:
        frames: How many on each side. With 0, each is denoised alone.
        z_scale: The σ of each blur along z, over that in the plane.
        is_deep: Whether the frames are volumes, rather than planes or thin stacks.
        persistent: The share of the noise that time points have in common, which pooling leaves.
        share: How much of the learned step's correction a pooled time point takes.
    """

    frames: int
    z_scale: float = 0.0
    is_deep: bool = False
    persistent: float = 0.0
    share: float = 0.0

    @property
    def cell(self) -> Shape:
        """The pixels that share their weights."""
        return 1 + (self.is_deep and self.z_scale >= 0.5), 2, 2

    @property
    def coarse_cell(self) -> Shape:
        return (4, 4, 4) if self.is_deep else (1, 8, 8)

    @property
    def widest_scale(self) -> Shape:
        """How far past a cell the comparison looks."""
        return self._radius(max(SCALES), self.cell)

    def taps(self, sigma: float, cell: Sequence[int]) -> tuple[Array, Array]:
        """A blur of such cells: along z, and in the plane."""
        return blur_taps(sigma * self.z_scale / cell[0]), blur_taps(sigma / cell[1])

    def jumps_that_part(self, lag: int) -> range:
        """The lags at which a lasting jump parts a time point from its neighbour at this one.

        None is pooled across a jump. In the decay after one, only the nearest neighbours are, so
        that those on both sides cancel.
        """
        earliest = max(1 - 3 * abs(lag) // 2, BEFORE_A_JUMP - self.frames)
        return range(earliest, min(max(lag, 0) + 1, self.frames))

    def compared(self, smoothed: Sequence[int]) -> Shape:
        """How far past a tile cells are compared, if the pooled pixels are smoothed this far."""
        coarse = np.array(self.coarse_cell)
        around = self._radius(AROUND_A_FAINT_EVENT, self.cell)
        faint = np.maximum(around, self._radius(FAINT_EVENT, (1, 1, 1)))
        pooled = np.maximum(smoothed, (coarse > 1) * (LEVELLED_CELLS * coarse - 1) + faint)
        reach = pooled + self._radius(AROUND_A_DIFFERENCE, self.cell) + self.cell - 1
        return tuple(reach.tolist())

    def _radius(self, sigma: float, cell: Sequence[int]) -> Shape:
        along_z, in_plane = (len(taps) // 2 for taps in self.taps(sigma, cell))
        return along_z * cell[0], in_plane * cell[1], in_plane * cell[2]
