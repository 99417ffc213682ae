"""A grid of overlapping tiles, anchored at the image's first pixel, and the cast of a result."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tiledmpg.core.boxes import cells_under, grown, scaled, shape_of, slabs
from tiledmpg.core.values import Array, Box, DType, Shape

# (block with its halo, where it starts in the image, the part of it wanted) -> that part, as floats
TileFunction = Callable[[Array, Shape, Box], Array]


@dataclass(frozen=True)
class TileGrid:
    """Sizes in pixels, one for each axis of the image.

    Attributes:
        halo: How far a tile sees into its neighbours. At most `tile`.
        blend: How far past its border a tile's result fades out. At most `halo` and half of `tile`.
    """

    shape: Shape
    tile: Shape
    halo: Shape
    blend: Shape

    def tiles_for(self, box: Box) -> Box:
        """The tiles, by index, whose results reach into a box."""
        return cells_under(grown(box, self.blend, self.shape), self.tile)

    def input_for(self, box: Box) -> Box:
        """The pixels that the result in a box depends on."""
        return grown(scaled(self.tiles_for(box), self.tile, self.shape), self.halo, self.shape)

    def is_lone_tile(self, box: Box) -> bool:
        """Whether a box is one tile that overlaps no other."""
        return max(shape_of(self.tiles_for(box))) == 1 and self.input_for(box) == box

    @property
    def padded_tile(self) -> Shape:
        """The largest block that a tile function is given."""
        sizes = zip(self.tile, self.halo, self.shape, strict=True)
        return tuple(min(tile + 2 * halo, size) for tile, halo, size in sizes)


def cast(values: Array, dtype: DType) -> Array:
    """Round, clip and convert. `values` may be overwritten."""
    if values.dtype == dtype:
        return values
    if dtype.kind == "f":
        if dtype.itemsize < values.dtype.itemsize:
            top = np.finfo(dtype).max
            np.clip(values, -top, top, out=values, where=np.isfinite(values))
        return values.astype(dtype, copy=False)
    limits, rounded = np.iinfo(dtype), np.empty(values.shape, dtype)
    # The top of a wide integer type rounds up as a float, and would then wrap around.
    top = values.dtype.type(limits.max)
    top = top if int(top) <= limits.max else np.nextafter(top, values.dtype.type(0))
    with np.errstate(invalid="ignore"):  # integers have no NaN to keep
        for part in slabs(values.shape):
            np.rint(values[part].clip(limits.min, top), out=rounded[part], casting="unsafe")
    return rounded
