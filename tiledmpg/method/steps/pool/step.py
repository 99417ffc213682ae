"""Average a time point with its neighbours, wherever they agree within the noise."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledmpg.core.boxes import corner_of, summed, whole
from tiledmpg.core.compiled.simd import LANES
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.method.blur import blur_taps
from tiledmpg.method.noise.local import EVEN, CellMap
from tiledmpg.method.noise.model import NoiseModel, VarianceLine
from tiledmpg.method.noise.spectrum import Spectrum
from tiledmpg.method.photons import subtract
from tiledmpg.method.steps.base import Aligned, Cost, Extent, Frame, Step
from tiledmpg.method.steps.mend import Mend
from tiledmpg.method.steps.pool import kernels
from tiledmpg.method.steps.pool.ring import CellGrid, Ring, Slot
from tiledmpg.method.steps.pool.settings import (
    AROUND_A_DIFFERENCE,
    AROUND_A_FAINT_EVENT,
    FAINT_EVENT,
    LEVELLED_CELLS,
    SCALES,
    Pooling,
)
from tiledmpg.method.steps.tv import Adaptation
from tiledmpg.method.steps.wiener.step import Refinement

# The thresholds of each `Test`, and its decisive excess. They are low, since a neighbour that is
# lost costs little.
WITH_EACH = (7.0, 3.5, 7.0), 2.4
WITH_ALL = (7.0,), 1.0
OF_A_JUMP = 11.0, 3.0

_BLOCK_IN_SIGMAS = 5.5  # as the square of the filter's window weighs a block
_STRENGTH_ONCE_POOLED = 0.7  # the recipe's own was chosen for a far noisier image
_FLOATS_FOR_A_PIXEL, _FLOATS_FOR_A_CELL = 5, 20  # besides the ring
_NANOSECONDS_TO_ADD, _NANOSECONDS_TO_POOL, _NANOSECONDS_FOR_A_NEIGHBOUR = 9, 21, 2


@dataclass(frozen=True)
class PoolFrames(Step):
    """Replaces each frame's pixels by a mean over time, and says how much noise is left."""

    settings: Pooling
    noise: NoiseModel
    adaptation: Adaptation
    blocks: Refinement | None
    mend: Mend

    @property
    def grid(self) -> Shape:
        return self.adaptation.grid

    @property
    def mixes_planes(self) -> bool:
        return True

    def reach(self, later: Shape, aligned: Aligned) -> Shape:
        compared = self.settings.compared(later)
        read = np.add(compared, self.settings.widest_scale)
        if local := self.adaptation.local:
            read = np.maximum(read, local.reach(compared, (0, 0, 0), aligned))
        return tuple((read - later).tolist())

    def halo_left(self, margin: Shape) -> Shape:
        return margin

    def cost(self, extent: Extent) -> Cost:
        sides = zip(extent.shape, self.settings.cell, (0, 0, 2 * LANES), strict=True)
        pixels = math.prod(size + side - 1 + padding for size, side, padding in sides)
        cell, held = math.prod(self.settings.cell), min(extent.frames, 2 * self.settings.frames + 1)
        copied = extent.itemsize * self.mend.hot_pixels
        mended = extent.float_size if self.mend.has_flaws else copied
        in_ring = 4 * (1 + (len(SCALES) + 1) / cell) + mended + 1
        each = held * in_ring + 4 * (_FLOATS_FOR_A_PIXEL + _FLOATS_FOR_A_CELL / cell)
        pooling = _NANOSECONDS_TO_POOL + _NANOSECONDS_FOR_A_NEIGHBOUR * (held - 1)
        seconds = extent.seconds(_NANOSECONDS_TO_ADD + pooling * extent.times / extent.frames)
        return Cost(pixels * each, seconds)

    def run(self, frames: Iterator[Frame], margin: Shape) -> Iterator[Frame]:
        """A time point is passed on once its last neighbour has come."""
        first = next(frames)
        frames = itertools.chain([first], frames)
        if first.is_constant:
            yield from frames
            return
        pooler, count, added = Pooler(self, first), len(first.tile.raw), -1
        for time in range(count)[first.tile.keep[0]]:
            while added < min(time + self.settings.frames, count - 1):
                pooler.add(latest := next(frames))
                added = latest.times.start
            yield pooler.pooled(time, latest, latest.around(margin))


class Relevel(Step):
    """Takes out the light that `PoolFrames` brought in, once it has served to smooth the frame."""

    @np.errstate(over="ignore", invalid="ignore")
    def apply(self, frame: Frame, box: Box) -> Frame:
        assert frame.surplus is not None
        return replace(frame, denoised=subtract(frame.result, frame.surplus))


class Pooler:
    """The state of `PoolFrames` for one tile."""

    def __init__(self, step: PoolFrames, first: Frame) -> None:
        self._step, self._pooling, pooling = step, step.settings, step.settings
        photons, length = step.adaptation.photons, min(len(first.tile.raw), 2 * pooling.frames + 1)
        self._unit, self._line = np.float32(photons.unit), photons.variance_line(step.noise)
        self._cells = CellGrid(pooling.cell, first.origin, first.pixels.shape)
        self._coarse = self._cells.coarser(pooling.coarse_cell)
        self._ring = Ring(length, self._cells, pooling, photons, Spectrum.of(step.noise))
        self._tests = (
            self._test(*WITH_EACH, AROUND_A_DIFFERENCE),
            self._test(*WITH_ALL, AROUND_A_FAINT_EVENT),
        )

    @np.errstate(all="ignore")
    def add(self, frame: Frame) -> None:
        self._ring.add(frame.times.start, frame.pixels, frame.missing)

    @np.errstate(all="ignore")
    def pooled(self, time: int, like: Frame, box: Box) -> Frame:
        """A time point in a box, as a frame `like` any other. All its neighbours must be there."""
        cells, slot = self._cells, self._ring.slots[time]
        presence = self._ring.presence(slot)
        near, wide = self._local_ratios(slot)
        change, left, faint = self._mean(time, near, presence.shares)
        back = self._faint_events(change, faint, slot)
        claims = (1 - left) * self._line.at(self._ring.levels[slot.row, 1])
        back += self._levelling(change + back, claims, presence.pixels[0])
        if slot.missing is not None:
            np.copyto(back[cells.inside], 0, where=slot.missing)

        left *= _STRENGTH_ONCE_POOLED + (1 - _STRENGTH_ONCE_POOLED) * left
        left += self._pooling.persistent * (1 - left)
        before = summed(cells.before, corner_of(box))
        ratios = [
            CellMap(each[whole(cells.counts)], cells.size, before)
            for each in (left * near, self._in_blocks(left) * wide)
        ]
        pixels = subtract(slot.pixels[box], -self._unit * change[cells.inside][box])
        frame = like.with_pixels(pixels, None if slot.missing is None else slot.missing[box], box)
        surplus = -self._unit * back[cells.inside][like.keep]
        return replace(frame, times=slice(time, time + 1), ratios=ratios, surplus=surplus)

    def _mean(self, time: int, ratios: Array, shares: Array) -> tuple[Array, Array, Array]:
        """How it changes each pixel; the share of the variance that it leaves; and faint events."""
        cells, ring = self._cells, self._ring
        lags = (side * lag for lag in range(1, self._pooling.frames + 1) for side in (-1, 1))
        rows = {lag: ring.slots[time + lag].row for lag in lags if time + lag in ring.slots}
        weights, squares, faint = np.zeros((3, *cells.layout), np.float32)
        change = np.zeros(cells.pixel_layout, np.float32)
        line = VarianceLine(*np.array(self._line, np.float32))
        kernels.pool(
            ring.photons.reshape(len(ring.photons), -1),
            ring.levels.reshape(len(ring.levels), -1),
            ring.slots[time].row,
            np.array(list(rows.values()), np.int64),
            kernels.Grid(cells.layout, cells.counts[2], cells.size[0]),
            kernels.Noise(line, ratios.ravel(), shares.ravel()),
            self._jumps(time, list(rows)),
            *self._tests,
            kernels.Sums(*(each.ravel() for each in (weights, squares, change))),
            faint.ravel(),
        )
        own = 1 / (1 + weights)
        cells.scale(change, own)
        return change, (1 + squares) * own * own, np.minimum(faint, 1)

    def _jumps(self, time: int, lags: Sequence[int]) -> kernels.Jumps:
        ring = self._ring
        parting = np.zeros((len(lags), len(ring.jumps)), bool)
        for own, lag in zip(parting, lags, strict=True):
            slots = (ring.slots.get(time + at) for at in self._pooling.jumps_that_part(lag))
            own[[slot.row for slot in slots if slot]] = True
        heights = ring.jumps.reshape(len(ring.jumps), -1)
        return kernels.Jumps(heights, parting, *np.array(OF_A_JUMP, np.float32))

    def _test(self, thresholds: Sequence[float], decisive: float, sigma: float) -> kernels.Test:
        taps = self._pooling.taps(sigma, self._cells.size)
        return kernels.Test(np.array(thresholds, np.float32), np.float32(decisive), *taps)

    def _local_ratios(self, slot: Slot) -> list[Array]:
        """The variance in each cell over the line's: from few pixels, and from more."""
        cells, local, maps = self._cells, self._step.adaptation.local, [EVEN, EVEN]
        if local:
            start = np.subtract(cells.origin, cells.before).tolist()
            maps = local.ratios(self._ring.rows(slot), start, self._line.at, 1.0)
        places = [np.arange(n) * side for n, side in zip(cells.layout, cells.size, strict=True)]
        return [each.at(places).astype(np.float32, copy=False) for each in maps]

    def _faint_events(self, change: Array, faint: Array, slot: Slot) -> Array:
        """Where the time point differs from all its neighbours together, it gets its level back."""
        back = self._cells.pixels_blurred(change, self._pooling.taps(FAINT_EVENT, (1, 1, 1)))
        self._cells.scale(back, -faint)
        if slot.missing is not None:  # or the levelling would count it
            np.copyto(back[self._cells.inside], 0, where=slot.missing)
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
        if (blocks := self._step.blocks) is None:
            return values
        sides = (blocks.depth / self._cells.size[0], blocks.size / self._cells.size[1])
        return self._cells.blurred(values, [blur_taps(side / _BLOCK_IN_SIGMAS) for side in sides])
