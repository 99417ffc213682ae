"""The time points around the one in hand: in photons, and blurred to each scale in small cells."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tiledmpg.core.boxes import box_at, grid_shape
from tiledmpg.core.compiled.simd import LANES, whole_vectors
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.method.blur import blur
from tiledmpg.method.noise.detail import Rows
from tiledmpg.method.noise.spectrum import Spectrum
from tiledmpg.method.photons import Photons, load_photons
from tiledmpg.method.steps.pool.settings import BEFORE_A_JUMP, SCALES, Pooling

_LEAST_GAP, _LEAST_AT_ONCE = 1 / 2, 2 / 3  # shares of a jump's height


@dataclass(frozen=True)
class CellGrid:
    """The cells of one size over a (z, y, x) tile of `shape`, which starts at `origin`."""

    size: Shape
    origin: Shape
    shape: Shape

    @functools.cached_property
    def before(self) -> Shape:
        """How far into its first cell the tile starts."""
        return tuple(at % side for at, side in zip(self.origin, self.size, strict=True))

    @functools.cached_property
    def inside(self) -> Box:
        """The tile, within the pixels of all cells."""
        return box_at(self.before, self.shape)

    @functools.cached_property
    def counts(self) -> Shape:
        """How many there are along each axis."""
        return grid_shape([part.stop for part in self.inside], self.size)

    @functools.cached_property
    def layout(self) -> tuple[int, int, int]:
        """The shape of an array with a value for each cell."""
        return self.counts[0], self.counts[1], whole_vectors(self.counts[2])

    @functools.cached_property
    def pixel_layout(self) -> tuple[int, int, int]:
        """The shape of one with a value for each of their pixels."""
        z, y, x = (count * side for count, side in zip(self.layout, self.size, strict=True))
        return z, y, x

    def coarser(self, size: Shape) -> "CellGrid":
        """Cells of `size` pixels, for which these cells are the pixels."""
        factors = tuple(np.floor_divide(size, self.size).tolist())
        origin = tuple(np.floor_divide(self.origin, self.size).tolist())
        return CellGrid(factors, origin, self.counts)

    def placed(self, tile: Array | float) -> Array:
        """A tile in the `pixel_layout`, with zeros around it."""
        pixels = np.zeros(self.pixel_layout, np.float32)
        pixels[self.inside] = tile
        return pixels

    def fill_around(self, pixels: Array, value: float) -> None:
        """Set all of the `pixel_layout` that is not the tile."""
        for axis, part in enumerate(self.inside):
            along = pixels.swapaxes(0, axis)
            along[: part.start] = along[part.stop :] = value

    def sums(self, pixels: Array) -> Array:
        """Each cell's sum, in an order that no tile's shape can change."""
        for axis, side in enumerate(self.size):
            parts = (pixels[(slice(None),) * axis + (slice(i, None, side),)] for i in range(side))
            pixels = functools.reduce(np.add, parts)
        return pixels

    def spread(self, values: Array) -> Array:
        for axis in (2, 1, 0):
            values = values.repeat(self.size[axis], axis) if self.size[axis] > 1 else values
        return values

    def scale(self, pixels: Array, factors: Array) -> None:
        """Multiply each pixel by its cell's factor."""
        (planes, rows, _), (deep, high, wide) = self.layout, self.size
        by_cell = pixels.reshape(planes, deep, rows, high, -1)
        by_cell *= factors.repeat(wide, 2)[:, None, :, None]

    def blurred(self, values: Array, taps: Sequence[Array]) -> Array:
        return _blurred(values, self.counts[2], taps)

    def pixels_blurred(self, pixels: Array, taps: Sequence[Array]) -> Array:
        return _blurred(pixels, self.counts[2] * self.size[2], taps)


def _blurred(values: Array, columns: int, taps: Sequence[Array]) -> Array:
    if len(taps[0]) == len(taps[1]) == 1:
        return values
    result = np.empty(values.shape, np.float32)
    blur(values.ravel(), result.ravel(), values.shape, columns, *taps)
    return result


def lasting_jump(levels: Sequence[Array]) -> Array:
    """How far the last two levels lie from those before, scaled to the noise of a single one.

    It must come at once, unlike bleaching, and hold for both, unlike a flash.
    """
    *before, first, second = levels
    rise = (first + second) / 2 - functools.reduce(np.add, before) / len(before)
    gap = np.maximum(
        np.minimum(first, second) - functools.reduce(np.maximum, before),
        functools.reduce(np.minimum, before) - np.maximum(first, second),
    )
    sudden = np.abs(first - before[-1])
    height = np.minimum(np.abs(rise), np.minimum(gap / _LEAST_GAP, sudden / _LEAST_AT_ONCE))
    return np.asarray(np.fmax(height, 0) / (1 / 2 + 1 / len(before)) ** 0.5)


class Slot(NamedTuple):
    """A mended time point, whose photons, levels and jumps are in the ring's `row`."""

    pixels: Array
    missing: Array | None
    row: int


class Presence(NamedTuple):
    """A cell's count of pixels at each scale, and the share of one's noise that its level has."""

    pixels: list[Array]
    shares: Array


class Ring:
    """Holds the last `length` time points that it was given, so that each is prepared once."""

    def __init__(
        self, length: int, cells: CellGrid, pooling: Pooling, photons: Photons, spectrum: Spectrum
    ) -> None:
        self.cells, self._photons = cells, photons
        self._taps = [pooling.taps(sigma, cells.size) for sigma in SCALES]
        self._shares = _noise_shares(pooling, spectrum)
        self._flat = np.zeros(length * math.prod(cells.pixel_layout) + LANES, np.float32)
        self.photons = self._flat[:-LANES].reshape(length, *cells.pixel_layout)
        self.levels = np.empty((length, len(SCALES), *cells.layout), np.float32)
        self.jumps = np.empty((length, *cells.layout), np.float32)
        self.slots: dict[int, Slot] = {}

    def add(self, time: int, pixels: Array, missing: Array | None) -> None:
        """Take in the next time point, in place of the earliest."""
        cells, row = self.cells, time % len(self.photons)
        self.slots.pop(time - len(self.photons), None)
        photons = self.photons[row]
        cells.fill_around(photons, 0)
        missing = load_photons(pixels, missing, self._photons, photons, cells.inside)
        sums, counts = cells.sums(photons), self._counts(missing)
        for level, taps, count in zip(self.levels[row], self._taps, counts, strict=True):
            np.divide(cells.blurred(sums, taps), count, out=level)
        cells.fill_around(photons, np.nan)
        if missing is not None:
            np.copyto(photons[cells.inside], np.nan, where=missing)
        self.slots[time] = Slot(pixels, missing, row)
        self.jumps[row] = 0
        times = range(time - 1 - BEFORE_A_JUMP, time + 1)
        if len(rows := [self.slots[each].row for each in times if each in self.slots]) > 2:
            self.jumps[rows[-2]] = lasting_jump([self.levels[each, -1] for each in rows])

    def rows(self, slot: Slot) -> Rows:
        """The photons of all cells of one time point."""
        cells, start = self.cells, slot.row * self.photons[0].size
        return Rows(self._flat, start, cells.pixel_layout, cells.counts[2] * cells.size[2])

    def presence(self, slot: Slot) -> Presence:
        """A level is noisier beside a gap or a border, where it has fewer pixels to go on."""
        return self._whole if slot.missing is None else self._presence(self._counts(slot.missing))

    def _counts(self, missing: Array | None) -> list[Array]:
        return self._whole.pixels if missing is None else self._blurred_counts(~missing)

    @functools.cached_property
    def _whole(self) -> Presence:
        return self._presence(self._blurred_counts(1.0))

    def _blurred_counts(self, present: Array | float) -> list[Array]:
        counts = self.cells.sums(self.cells.placed(present))
        return [self.cells.blurred(counts, taps) for taps in self._taps]

    def _presence(self, counts: list[Array]) -> Presence:
        shares = np.empty(self.levels.shape[1:], np.float32)
        for scale, (along_z, in_plane) in enumerate(self._taps):
            taps = along_z, in_plane, in_plane
            axes = zip(taps, self.cells.counts, shares.shape[1:], strict=True)
            z, y, x = np.ix_(*(_mirrored_share(*axis) for axis in axes))
            full = self._shares[scale] * math.prod(self.cells.size)
            np.divide(np.float32(full) * z * y * x, counts[scale], out=shares[scale])
        return Presence(counts, shares)


@functools.lru_cache(maxsize=64)
def _noise_shares(pooling: Pooling, spectrum: Spectrum) -> list[float]:
    """The variance of the level at each scale, over that of a pixel."""

    def share(along_z: Array, in_plane: Array, cell: Shape) -> float:
        each = zip((along_z, in_plane, in_plane), cell, strict=True)
        power = spectrum.power([taps.repeat(side)[None] / side for taps, side in each])
        return float(f"{power.item():.4g}")

    return [share(*pooling.taps(sigma, pooling.cell), pooling.cell) for sigma in SCALES]


def _mirrored_share(taps: Array, count: int, padded: int) -> Array:
    """Along one axis, by how much a mirror at each end raises the variance of a blur."""
    ends, taps = min(count, len(taps)), taps.astype(np.float64)
    mirrored = np.pad(np.eye(ends), ((0, 0), (len(taps) // 2,) * 2), "symmetric")
    matrix = sliding_window_view(mirrored, len(taps), axis=1) @ taps
    raised = np.sum(matrix**2, axis=1) / np.sum(taps**2)
    first, last = np.split(raised, [ends // 2])
    parts = (first, np.ones(count - ends), last, np.ones(padded - count))
    return np.concatenate(parts, dtype=np.float32)
