"""Mending: make a tile fit for the solver, by taking out the flaws of its detector."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tiledmpg.core.boxes import corner_of, pieces, relative_to, shape_of, summed
from tiledmpg.core.values import Array, Box, Shape, float_type
from tiledmpg.method.noise.maps import Maps
from tiledmpg.method.noise.missing import Padding, missing_mask
from tiledmpg.method.noise.model import NoiseModel, has_flaws, photon_of
from tiledmpg.method.noise.noisy_pixels import (
    PIXELS_AT_ONCE,
    noisy_pixels_reach,
    without_noisy_pixels,
)
from tiledmpg.method.noise.stripes import stripes_reach, without_stripes
from tiledmpg.method.photons import MOST_PHOTONS
from tiledmpg.method.steps.base import Aligned, Cost, Extent, Frame, Step

_FLOATS_FOR_A_PIXEL_IN_HAND, _NANOSECONDS = 10, 10
_HOT_PIXEL_REACH = 2

_HEIGHT_IN_SD = 6
_HEIGHT_IN_PHOTONS = 8
# Even a punctum of σ = 0.6 pixels lifts its four neighbours by a quarter of its height.
_MOST_SPILL = 0.12
_SIDES = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])
_RING = np.array([(y, x) for y in range(-2, 3) for x in range(-2, 3) if max(abs(y), abs(x)) == 2])


@dataclass(frozen=True)
class Mend(Step):
    """Marks missing pixels. Takes out the fixed pattern, hot pixels, stripes and noisy pixels."""

    noise: NoiseModel
    padding: Padding
    hot_pixels: bool
    has_maps: bool
    bias_correction: float

    @property
    def has_flaws(self) -> bool:
        """Whether the detector has any but hot pixels."""
        return self.has_maps or has_flaws(self.noise)

    def reach(self, later: Shape, aligned: Aligned) -> Shape:
        in_plane = self.padding.reach + _HOT_PIXEL_REACH * self.hot_pixels
        return summed((0, in_plane, in_plane), stripes_reach(self.noise), self._noisy_pixels_reach)

    def halo_left(self, margin: Shape) -> Shape:
        """The long halo that shows stripes is of no use to later steps."""
        if not any(stripes_reach(self.noise)):
            return super().halo_left(margin)
        return summed(margin, self._noisy_pixels_reach)

    def cost(self, extent: Extent) -> Cost:
        masks = extent.pixels * (2 + extent.itemsize * self.hot_pixels)
        if not self.has_flaws:
            return Cost(masks)
        planes, _, columns = extent.left
        in_hand = max(PIXELS_AT_ONCE, math.prod(extent.shape[1:]), 20 * planes * columns)
        floats = 2 * extent.pixels + _FLOATS_FOR_A_PIXEL_IN_HAND * in_hand
        return Cost(masks + floats * extent.float_size, extent.seconds(_NANOSECONDS))

    def run(self, frames: Iterator[Frame], margin: Shape) -> Iterator[Frame]:
        def mend(frame: Frame) -> Frame:
            return frame if frame.is_constant else self.apply(frame, frame.around(left))

        left = self.halo_left(margin)
        return map(mend, frames)

    def apply(self, frame: Frame, box: Box) -> Frame:
        pixels, missing = self.mended(frame.pixels, frame.origin, box, frame.tile.maps)
        return frame.with_pixels(pixels, missing, box)

    def mended(
        self, pixels: Array, origin: Shape, box: Box, maps: Maps | None
    ) -> tuple[Array, Array | None]:
        """A box of (z, y, x) pixels that start at `origin`, and its missing ones, which stay."""
        if not self.has_flaws:
            missing = missing_mask(pixels, self.padding)
            if self.hot_pixels:
                pixels = replace_hot_pixels(pixels, missing, self.noise)
            return pixels[box], None if missing is None else missing[box]
        values = np.empty(shape_of(box), float_type(pixels))
        # Stripes look far along the plane. A few planes at a time keep that halo out of memory.
        planes = (box[0], *(slice(0, size) for size in pixels.shape[1:]))
        for slab in pieces(planes, (max(PIXELS_AT_ONCE // pixels[0].size, 1), *pixels.shape[1:])):
            even = self._calibrated(pixels[slab].astype(values.dtype), maps and maps.within(slab))
            even = without_stripes(even, self.noise, origin)
            values[relative_to(slab, corner_of(box))[0]] = even[:, *box[1:]]
        values = without_noisy_pixels(values, self.noise, maps and maps.within(box).excess)
        values += np.float32(self.bias_correction)
        missing = np.isnan(values)
        np.copyto(values, pixels[box], where=missing)
        return values, missing if missing.any() else None

    @property
    def _noisy_pixels_reach(self) -> Shape:
        return noisy_pixels_reach(self.noise, self.has_maps)

    def _calibrated(self, values: Array, maps: Maps | None) -> Array:
        """The values without the fixed pattern or hot pixels, and with NaN for what is missing."""
        if (missing := missing_mask(values, self.padding)) is not None:
            values[missing] = np.nan
        if photon := photon_of(self.noise):
            values[np.abs(values) > MOST_PHOTONS * photon] = np.nan
        values = maps.corrected(values, self.noise.offset) if maps else values
        return replace_hot_pixels(values, missing, self.noise) if self.hot_pixels else values


def replace_hot_pixels(pixels: Array, missing: Array | None, noise: NoiseModel) -> Array:
    """A copy of a (z, y, x) tile, with each hot pixel set to the median of its four neighbours.

    Planes are judged alone, because a camera's hot pixel is in the same place in all of them.
    """
    result = pixels.copy()
    if pixels.dtype.kind != "f" and noise.gain + noise.read_noise < 1:
        # Processed data hides its noise, and a count is the least that it can have.
        noise = NoiseModel(1.0, noise.offset)
    if min(pixels.shape[1:]) <= _HOT_PIXEL_REACH:
        return result
    for z, plane in enumerate(result):
        values = plane.astype(np.float32)
        if missing is not None:
            values[missing[z]] = np.nan
        padded = np.pad(values, _HOT_PIXEL_REACH, "reflect")
        highest = np.fmax(
            np.fmax(padded[1:-3, 2:-2], padded[3:-1, 2:-2]),
            np.fmax(padded[2:-2, 1:-3], padded[2:-2, 3:-1]),
        )
        least_height = max(_HEIGHT_IN_SD * noise.read_noise, _HEIGHT_IN_PHOTONS * noise.gain) / 2
        y, x = np.nonzero(values - highest > least_height)
        sides = _median_around(padded, y, x, _SIDES)
        ring = _median_around(padded, y, x, _RING)
        height, sd = values[y, x] - sides, np.sqrt(noise.variance(sides))
        is_high = height > _HEIGHT_IN_SD * sd + _HEIGHT_IN_PHOTONS * noise.gain
        hot = is_high & (sides - ring < np.maximum(_MOST_SPILL * height, sd))
        plane[y[hot], x[hot]] = sides[hot]
    return result


def _median_around(padded: Array, y: Array, x: Array, offsets: Array) -> Array:
    """The lower median of the pixels that are present, or NaN."""
    rows, columns = (offsets + _HOT_PIXEL_REACH).T
    around = np.sort(padded[y[:, None] + rows, x[:, None] + columns], axis=1)
    middle = np.maximum(np.isfinite(around).sum(axis=1) - 1, 0) // 2
    return np.asarray(around[np.arange(len(around)), middle])
