"""A regular grid of overlapping tiles, anchored at the image's first pixel."""

from dataclasses import dataclass

from tiledmpg.core.arrays import Box, Shape, cells_under, grown, scaled, shape_of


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
