"""Rounding: bring a result to the values that are stored.

Pixels are rounded by their own level and place, so parts that the sample missed are treated right.
"""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tiledmpg.core.boxes import corner_of, shape_of, slabs, summed
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.method.noise.detail import Rows
from tiledmpg.method.noise.local import EVEN, CellMap
from tiledmpg.method.noise.missing import Padding, missing_mask
from tiledmpg.method.noise.model import NoiseModel, is_silent, photon_of
from tiledmpg.method.steps.base import Cost, Extent, Frame, Step, Tile
from tiledmpg.method.steps.round.dither import SIDE, dither
from tiledmpg.method.steps.round.quantiser import Quantiser
from tiledmpg.method.steps.tv import Adaptation

ROUNDINGS = ("auto", "nearest", "dither")
ANY_LEVEL = 1e38  # JSON has no infinity

_DOUBT_OF_A_RATIO = 0.7
_BYTES_TO_COMPACT = 10  # for the local noise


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

    @property
    def dithers(self) -> bool:
        return self.is_whole and self.dither_below > -ANY_LEVEL

    @property
    def square(self) -> Shape:
        """The pixels that are rounded together, along z, y and x."""
        return (1, SIDE, SIDE) if self.dithers else (1, 1, 1)


@dataclass(frozen=True)
class Round(Step):
    """Leaves floats that only await their cast. The box must consist of whole squares."""

    settings: Rounding
    noise: NoiseModel
    padding: Padding
    adaptation: Adaptation | None

    @property
    def grid(self) -> Shape:
        return self.settings.square

    def cost(self, extent: Extent) -> Cost:
        return Cost(_BYTES_TO_COMPACT * extent.pixels if self.settings.compactness else 0)

    def run(self, frames: Iterator[Frame], margin: Shape) -> Iterator[Frame]:
        def apply(frame: Frame) -> Frame:  # even a constant one may need its dither
            return self.apply(frame.cut_to(frame.keep), frame.keep)

        return map(apply, frames)

    def apply(self, frame: Frame, box: Box) -> Frame:
        rounding, noise, tile = self.settings, self.noise, frame.tile
        clip = tile.raw[frame.times]
        raw = clip[:, *tile.keep[1:]]
        result = np.ascontiguousarray(frame.result).reshape(raw.shape)
        # The model as written knows nothing of the noise, or so of its result's error.
        snaps = rounding.compactness or (not rounding.is_whole and self.adaptation is not None)
        # What came back unchanged, as padding does, must stay so.
        is_moved = result != raw if snaps and not is_silent(noise) else None
        if rounding.dithers:
            # Channels with the same dither would seem to colocalise.
            seed = zlib.crc32(np.array([noise.gain, noise.offset, noise.read_noise], "<f8").data)
            corner = summed(tile.origin, corner_of(tile.keep[1:]))
            levels = rounding.dither_below, rounding.raw_total_below
            dither(result, raw, tile.times[frame.times], corner, levels, seed)
        if is_moved is not None:
            quantiser = Quantiser(noise, rounding.is_whole, rounding.lowest, rounding.compactness)
            for values, moved, pixels in zip(result, is_moved, clip, strict=True):
                _snap(values, moved, quantiser, self._local_ratios(pixels, tile))
        return replace(frame, denoised=result.reshape(shape_of(box)))

    def _local_ratios(self, pixels: Array, tile: Tile) -> CellMap:
        """The variance over the model's in what is kept of a raw time point, if it is compact."""
        if not (self.settings.compactness and self.adaptation and self.adaptation.local):
            return EVEN
        noise, missing = self.noise, missing_mask(pixels, self.padding)
        rows = Rows.scaled(pixels, noise.offset, photon := photon_of(noise), missing)
        with np.errstate(over="ignore", invalid="ignore"):
            _, wide = self.adaptation.local.ratios(rows, tile.origin, noise.variance, photon)
        return wide._replace(before=summed(wide.before, corner_of(tile.keep[1:])))


@np.errstate(all="ignore")
def _snap(result: Array, is_moved: Array, quantiser: Quantiser, ratios: CellMap) -> None:
    """Put the pixels of a (z, y, x) result that were moved on steps that compress."""
    # The local variance counts in whole halvings, since each has compact values of its own.
    lowest = np.where(ratios.values < 1, ratios.values * _DOUBT_OF_A_RATIO, 1)
    halvings = ratios._replace(values=1 - np.frexp(lowest)[1])
    for part in slabs(result.shape):
        snapped = quantiser.snapped(result[part])
        if quantiser.compactness:
            each = halvings.at([np.arange(side.start, side.stop) for side in part])
            for count in np.flatnonzero(np.bincount(each.ravel())).tolist():
                there = each == count
                snapped[there] = quantiser.compact(snapped[there], math.sqrt(0.5**count))
        np.copyto(result[part], snapped, where=is_moved[part] & np.isfinite(snapped))
