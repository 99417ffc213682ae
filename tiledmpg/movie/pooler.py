"""Average a time point with its neighbours, wherever they agree within the noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape, corner_of, whole
from tiledmpg.movie import kernels
from tiledmpg.movie.cells import Cells
from tiledmpg.movie.frames import Frame, Ring
from tiledmpg.noise.kernels import VarianceLine
from tiledmpg.noise.local import EVEN, CellMap
from tiledmpg.noise.spectrum import Spectrum
from tiledmpg.restore.pooling import (
    AROUND_A_DIFFERENCE,
    AROUND_A_FAINT_EVENT,
    FAINT_EVENT,
    LEVELLED_CELLS,
)
from tiledmpg.restore.recipe import Recipe
from tiledmpg.restore.taps import blur_taps
from tiledmpg.restore.tile import subtract

# The thresholds of each `Test`, and its decisive excess. They are low, since a neighbour that is
# lost costs little.
WITH_EACH = (7.0, 3.5, 5.5), 2.4
WITH_ALL = (7.0,), 1.0

_BLOCK_IN_SIGMAS = 5.5  # as the square of the filter's window weighs a block
_STRENGTH_ONCE_POOLED = 0.7  # the recipe's own was chosen for a far noisier image


class Pooled(NamedTuple):
    """A time point as `smooth` takes it, and what is to be subtracted from the result."""

    pixels: Array
    missing: Array | None
    ratios: list[CellMap]
    surplus: Array


class Pooler:
    """For `length` time points of a (z, y, x) tile of `shape`, which starts at `origin`."""

    def __init__(self, recipe: Recipe, origin: Shape, shape: Shape, length: int) -> None:
        assert recipe.pooling
        assert recipe.adaptation
        self._recipe, self._pooling, photons = recipe, recipe.pooling, recipe.adaptation.photons
        self._unit, self._line = np.float32(photons.unit), photons.variance_line(recipe.noise)
        self._cells = Cells(recipe.pooling.cell, origin, shape)
        self._coarse = self._cells.coarser(recipe.pooling.coarse_cell)
        length = min(length, 2 * recipe.frames + 1)
        self._ring = Ring(length, self._cells, recipe.pooling, photons, Spectrum.of(recipe.noise))
        self._tests = (
            self._test(*WITH_EACH, AROUND_A_DIFFERENCE),
            self._test(*WITH_ALL, AROUND_A_FAINT_EVENT),
        )

    @np.errstate(all="ignore")
    def add(self, time: int, pixels: Array, missing: Array | None) -> None:
        """Take in the next prepared time point."""
        self._ring.add(time, pixels, missing)

    @np.errstate(all="ignore")
    def pooled(self, time: int, smoothed: Box, keep: Box) -> Pooled:
        """The pixels in `smoothed`, and the surplus in `keep`. All neighbours must be there."""
        cells, frame = self._cells, self._ring.frames[time]
        presence = self._ring.presence(frame)
        near, wide = self._local_ratios(frame)
        change, left, faint = self._mean(time, near, presence.shares)
        back = self._faint_events(change, faint, frame)
        claims = (1 - left) * self._line.at(self._ring.levels[frame.row, 1])
        back += self._levelling(change + back, claims, presence.pixels[0])
        if frame.missing is not None:
            np.copyto(back[cells.inside], 0, where=frame.missing)

        left *= _STRENGTH_ONCE_POOLED + (1 - _STRENGTH_ONCE_POOLED) * left
        left += self._pooling.persistent * (1 - left)
        before = tuple(np.add(cells.before, corner_of(smoothed)).tolist())
        return Pooled(
            subtract(frame.pixels[smoothed], -self._unit * change[cells.inside][smoothed]),
            None if frame.missing is None else frame.missing[smoothed],
            [
                CellMap(ratios[whole(cells.counts)], cells.size, before)
                for ratios in (left * near, self._in_blocks(left) * wide)
            ],
            -self._unit * back[cells.inside][keep],
        )

    def _mean(self, time: int, ratios: Array, shares: Array) -> tuple[Array, Array, Array]:
        """How it changes each pixel; the share of the variance that it leaves; and faint events."""
        cells, ring = self._cells, self._ring
        lags = (side * lag for lag in range(1, self._pooling.frames + 1) for side in (-1, 1))
        rows = [ring.frames[time + lag].row for lag in lags if time + lag in ring.frames]
        weights, squares, faint = np.zeros((3, *cells.layout), np.float32)
        change = np.zeros(cells.pixel_layout, np.float32)
        kernels.pool(
            ring.photons.reshape(len(ring.photons), -1),
            ring.levels.reshape(len(ring.levels), -1),
            ring.frames[time].row,
            np.array(rows, np.int64),
            kernels.Grid(cells.layout, cells.counts[2], cells.size[0]),
            kernels.Noise(
                VarianceLine(*np.array(self._line, np.float32)), ratios.ravel(), shares.ravel()
            ),
            *self._tests,
            kernels.Sums(*(each.ravel() for each in (weights, squares, change))),
            faint.ravel(),
        )
        own = 1 / (1 + weights)
        cells.scale(change, own)
        return change, (1 + squares) * own * own, np.minimum(faint, 1)

    def _test(self, thresholds: Sequence[float], decisive: float, sigma: float) -> kernels.Test:
        taps = self._pooling.taps(sigma, self._cells.size)
        return kernels.Test(np.array(thresholds, np.float32), np.float32(decisive), *taps)

    def _local_ratios(self, frame: Frame) -> list[Array]:
        """The variance in each cell over the line's: from few pixels, and from more."""
        cells, local, maps = self._cells, self._recipe.local, [EVEN, EVEN]
        if local:
            start = np.subtract(cells.origin, cells.before).tolist()
            maps = local.ratios(self._ring.rows(frame), start, self._line.at, 1.0)
        places = [np.arange(n) * side for n, side in zip(cells.layout, cells.size, strict=True)]
        return [each.at(places).astype(np.float32, copy=False) for each in maps]

    def _faint_events(self, change: Array, faint: Array, frame: Frame) -> Array:
        """Where the time point differs from all its neighbours together, it gets its level back."""
        back = self._cells.pixels_blurred(change, self._pooling.taps(FAINT_EVENT, (1, 1, 1)))
        self._cells.scale(back, -faint)
        if frame.missing is not None:  # or the levelling would count it
            np.copyto(back[self._cells.inside], 0, where=frame.missing)
        return back

    def _levelling(self, change: Array, claims: Array, pixels: Array) -> Array:
        """Undo a change in the intensity of wide areas. Each pixel's part goes by its `claims`.

        The same blur gathers the change and hands it out, so the total is undone exactly.
        """
        cells, coarse, used = self._cells, self._coarse, whole(self._cells.counts)
        box = np.full(LEVELLED_CELLS, 1 / LEVELLED_CELLS, np.float32)
        taps = (box if self._pooling.is_deep else blur_taps(0), box)
        gained, claimed = (
            coarse.blurred(coarse.sums(coarse.placed(each[used])), taps)
            for each in (cells.sums(change), claims * pixels)
        )
        rates = coarse.blurred(-gained / (claimed + 1e-6), taps)
        claims[used] *= coarse.spread(rates)[coarse.inside]
        return cells.spread(claims)

    def _in_blocks(self, values: Array) -> Array:
        """Means of cells, as a block of the filter would take them."""
        if (blocks := self._recipe.refinement) is None:
            return values
        sides = (blocks.depth / self._cells.size[0], blocks.size / self._cells.size[1])
        return self._cells.blurred(values, [blur_taps(side / _BLOCK_IN_SIGMAS) for side in sides])
