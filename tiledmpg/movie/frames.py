"""The time points around the one in hand: in photons, and blurred to each scale."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tiledmpg.aliases import Array
from tiledmpg.boxes import Shape
from tiledmpg.compiled.simd import LANES
from tiledmpg.movie.cells import Cells
from tiledmpg.noise.detail import Rows
from tiledmpg.noise.spectrum import Spectrum
from tiledmpg.restore.pooling import SCALES, Pooling
from tiledmpg.restore.prepare import load_photons
from tiledmpg.restore.recipe import Photons


class Frame(NamedTuple):
    """A prepared time point, whose photons and levels are in the ring's `row`."""

    pixels: Array
    missing: Array | None
    row: int


class Presence(NamedTuple):
    """For each scale: how many pixels a cell has, and what share of one's noise its level has."""

    pixels: list[Array]
    shares: Array


class Ring:
    """Holds the last `length` time points that it was given, so that each is prepared once."""

    def __init__(
        self, length: int, cells: Cells, pooling: Pooling, photons: Photons, spectrum: Spectrum
    ) -> None:
        self.cells, self._photons = cells, photons
        self._taps = [pooling.taps(sigma, cells.size) for sigma in SCALES]
        self._shares = _noise_shares(pooling, spectrum)
        self._flat = np.zeros(length * math.prod(cells.pixel_layout) + LANES, np.float32)
        self.photons = self._flat[:-LANES].reshape(length, *cells.pixel_layout)
        self.levels = np.empty((length, len(SCALES), *cells.layout), np.float32)
        self.frames: dict[int, Frame] = {}

    def add(self, time: int, pixels: Array, missing: Array | None) -> None:
        """Take in the next time point, in place of the earliest."""
        cells, row = self.cells, time % len(self.photons)
        self.frames.pop(time - len(self.photons), None)
        photons = self.photons[row]
        cells.fill_around(photons, 0)
        missing = load_photons(pixels, missing, self._photons, photons, cells.inside)
        sums, counts = cells.sums(photons), self._counts(missing)
        for level, taps, count in zip(self.levels[row], self._taps, counts, strict=True):
            np.divide(cells.blurred(sums, taps), count, out=level)
        cells.fill_around(photons, np.nan)
        if missing is not None:
            np.copyto(photons[cells.inside], np.nan, where=missing)
        self.frames[time] = Frame(pixels, missing, row)

    def rows(self, frame: Frame) -> Rows:
        """The photons of all its cells."""
        cells, start = self.cells, frame.row * self.photons[0].size
        return Rows(self._flat, start, cells.pixel_layout, cells.counts[2] * cells.size[2])

    def presence(self, frame: Frame) -> Presence:
        """A level is noisier beside a gap or a border, where it has fewer pixels to go on."""
        return self._whole if frame.missing is None else self._presence(self._counts(frame.missing))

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
            axes = zip(
                (along_z, in_plane, in_plane), self.cells.counts, shares.shape[1:], strict=True
            )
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
