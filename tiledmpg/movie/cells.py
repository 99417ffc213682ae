"""Small cells that are anchored to the image, in rows that are padded for the kernels."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape, grid_shape
from tiledmpg.compiled.simd import whole_vectors
from tiledmpg.restore.kernels import blur


@dataclass(frozen=True)
class Cells:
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
        return tuple(slice(at, at + n) for at, n in zip(self.before, self.shape, strict=True))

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

    def coarser(self, size: Shape) -> "Cells":
        """Cells of `size` pixels, for which these cells are the pixels."""
        factors, origin = (
            np.floor_divide(each, self.size).tolist() for each in (size, self.origin)
        )
        return Cells(tuple(factors), tuple(origin), self.counts)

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
        """From the `pixel_layout` to the `layout`, in an order that no tile's shape can change."""
        for axis, side in enumerate(self.size):
            parts = (pixels[(slice(None),) * axis + (slice(i, None, side),)] for i in range(side))
            pixels = functools.reduce(np.add, parts)
        return pixels

    def spread(self, values: Array) -> Array:
        """From the `layout` to the `pixel_layout`."""
        for axis in (2, 1, 0):
            values = values.repeat(self.size[axis], axis) if self.size[axis] > 1 else values
        return values

    def scale(self, pixels: Array, factors: Array) -> None:
        """Multiply each pixel by its cell's factor."""
        (planes, rows, _), (deep, high, wide) = self.layout, self.size
        by_cell = pixels.reshape(planes, deep, rows, high, -1)
        by_cell *= factors.repeat(wide, 2)[:, None, :, None]

    def blurred(self, values: Array, taps: Sequence[Array]) -> Array:
        """With the `taps` along z and in the plane. The borders are mirrors."""
        return _blurred(values, self.counts[2], taps)

    def pixels_blurred(self, pixels: Array, taps: Sequence[Array]) -> Array:
        """The same in the `pixel_layout`."""
        return _blurred(pixels, self.counts[2] * self.size[2], taps)


def _blurred(values: Array, columns: int, taps: Sequence[Array]) -> Array:
    if len(taps[0]) == len(taps[1]) == 1:
        return values
    result = np.empty(values.shape, np.float32)
    blur(values.ravel(), result.ravel(), values.shape, columns, *taps)
    return result
