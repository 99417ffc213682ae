"""What a step of the method is, and the frames that pass from one step to the next."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tiledmpg.core.boxes import corner_of, grown, relative_to, summed, whole
from tiledmpg.core.compiled.arena import Arena
from tiledmpg.core.compiled.simd import LANES
from tiledmpg.core.values import Array, Box, Shape, float_type
from tiledmpg.method.noise.local import CellMap
from tiledmpg.method.noise.maps import Maps

Aligned = tuple[bool, ...]  # along z, y and x: whether a tile's borders lie on every step's grid

WHOLE_AXIS = 2**31  # a reach that no image exceeds


@dataclass(frozen=True)
class Tile:
    """The input of the method.

    Attributes:
        raw: The (t, z, y, x) pixels, with their halo.
        keep: The box of `raw` that is to be denoised.
        times: The number that each time point has in the image.
        origin: Where `raw` starts in the image, along z, y and x.
        arena: Working memory.
        maps: The camera's calibration of each (z, y, x) pixel.
    """

    raw: Array
    keep: Box
    times: Sequence[int]
    origin: Shape
    arena: Arena
    maps: Maps | None = None

    @classmethod
    def of(cls, clip: Array, arena: Arena) -> "Tile":
        """The tile that is all of a (t, z, y, x) array."""
        return cls(clip, whole(clip.shape), range(len(clip)), (0, 0, 0), arena)


class Pilot(NamedTuple):
    """The noisy photons and the solver's estimate of them, in rows padded past `columns`."""

    noisy: Array
    estimate: Array
    columns: int


@dataclass(frozen=True)
class Frame:
    """One time point of a tile, or several single planes in a stack. Boxes are of `pixels`.

    Attributes:
        times: Its place along the first axis of the tile.
        pixels: The noisy (z, y, x) counts, once they are mended and pooled.
        origin: Where `pixels` starts in the image.
        keep: The box that the last step must give.
        box: The box that `result` covers.
        is_constant: Whether all pixels are the same, so that only rounding applies.
        missing: True where a pixel is padding or NaN, and has no say. None if none is.
        ratios: The local noise variance over the model's: for the solver, and for the filter.
        spikes: Along z, y and x, the places of the hot pixels that the solver passed over.
        surplus: The light that pooling has brought into `keep` from other time points.
    """

    tile: Tile
    times: slice
    pixels: Array
    origin: Shape
    keep: Box
    box: Box
    is_constant: bool = False
    missing: Array | None = None
    ratios: Sequence[CellMap] | None = None
    pilot: Pilot | None = None
    spikes: tuple[Array, ...] = ()
    surplus: Array | None = None
    denoised: Array | None = None

    @classmethod
    def of(cls, tile: Tile, time: int, is_constant: bool = False) -> "Frame":
        """One time point of a tile, before any step."""
        pixels, times, keep = tile.raw[time], slice(time, time + 1), tile.keep[1:]
        return cls(tile, times, pixels, tile.origin, keep, whole(pixels.shape), is_constant)

    @property
    def result(self) -> Array:
        """The floats that the steps so far have made of `pixels[box]`. They may be overwritten."""
        if self.denoised is None:
            return self.pixels[self.box].astype(float_type(self.pixels))
        return self.denoised

    def with_result(self, result: Array, box: Box | None = None) -> "Frame":
        """The frame with a new result, by default in the same box. Missing pixels are put back."""
        box = box or self.box
        if self.missing is not None:
            np.copyto(result, self.pixels[box], where=self.missing[box])
        return replace(self, denoised=result, box=box, pilot=None)

    def with_pixels(self, pixels: Array, missing: Array | None, part: Box) -> "Frame":
        """The frame with other noisy pixels, which cover only a part of the present ones."""
        origin = summed(self.origin, corner_of(part))
        keep, box = relative_to(self.keep, corner_of(part)), whole(pixels.shape)
        return replace(self, pixels=pixels, missing=missing, origin=origin, keep=keep, box=box)

    def around(self, margin: Shape) -> Box:
        """`keep` with a margin, as far as the pixels go."""
        return grown(self.keep, margin, self.pixels.shape)

    def cut_to(self, box: Box) -> "Frame":
        """The frame with its result in a smaller box."""
        inside = relative_to(box, corner_of(self.box))
        denoised = None if self.denoised is None else self.denoised[inside]
        return self if box == self.box else replace(self, box=box, denoised=denoised)


class Extent(NamedTuple):
    """What a step gets of one tile: `frames` of this `shape`, from an input with this `itemsize`.

    It passes on `times` of them, with the shape `left`.
    """

    shape: Shape
    frames: float
    left: Shape
    times: float
    itemsize: int

    @property
    def pixels(self) -> int:
        """The pixels of one frame that is passed on, with its rows padded to whole vectors."""
        return math.prod(self.left[:2]) * (self.left[2] + LANES)

    @property
    def float_size(self) -> int:
        """The bytes of a pixel's result."""
        return 8 if self.itemsize > 2 else 4

    def seconds(self, nanoseconds: float) -> float:
        """The time for all frames, at so many nanoseconds for a pixel."""
        return 1e-9 * nanoseconds * self.frames * math.prod(self.shape)


class Cost(NamedTuple):
    """The most memory that one tile takes at once, and roughly its time on one current core."""

    bytes: float = 0.0
    seconds: float = 0.0


class Step:
    """One step of the method. A new one needs `reach`, `cost` and `apply`.

    It must leave an even area as it is, and give a pixel the same bits wherever a tile's borders
    lie. A reach of 0 along z also means that each plane may come from another time point.
    """

    def reach(self, later: Shape, aligned: Aligned) -> Shape:
        """How far it looks along z, y and x, past the margin that the `later` steps need."""
        return 0, 0, 0

    def cost(self, extent: Extent) -> Cost:
        """What it adds to a tile's memory and time."""
        return Cost()

    def apply(self, frame: Frame, box: Box) -> Frame:
        """The frame after this step. Its result must be right within `box`."""
        raise NotImplementedError

    def run(self, frames: Iterator[Frame], margin: Shape) -> Iterator[Frame]:
        """`apply` it to one frame after another, so that all can use the same memory."""
        return map(functools.partial(self._run_on, margin), frames)

    @property
    def grid(self) -> Shape:
        """The spacing of its blocks or cells, which are anchored to the image."""
        return 1, 1, 1

    @property
    def mixes_planes(self) -> bool:
        """Whether a plane's result may depend on the other planes of its frame."""
        return self.reach((0, 0, 0), (False,) * 3)[0] > 0

    def halo_left(self, margin: Shape) -> Shape:
        """How much of the halo the pixels that it passes on still have."""
        return (WHOLE_AXIS,) * 3

    def _run_on(self, margin: Shape, frame: Frame) -> Frame:
        box = frame.around(margin)
        if frame.is_constant or (frame.missing is not None and frame.missing[frame.keep].all()):
            return frame.cut_to(box)
        return self.apply(frame, box).cut_to(box)


def margins_of(steps: Sequence[Step], aligned: Aligned) -> list[Shape]:
    """How far past a tile the first step reads, and then how far each must give its result."""
    margins: list[Shape] = [(0, 0, 0)]
    for step in reversed(steps):
        margins.insert(0, summed(margins[0], step.reach(margins[0], aligned)))
    return margins
