"""PNG as input. It cannot be read by region, so it is decoded once and kept."""

import struct

import imagecodecs
import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box
from tiledmpg.errors import InputError
from tiledmpg.image.image import Dataset, Image
from tiledmpg.image.limits import check_limit
from tiledmpg.readers.pixels import OpenedOnDemand
from tiledmpg.readers.series import single_series
from tiledmpg.storage.faults import decoding
from tiledmpg.storage.location import Location

_MOST_PIXELS = 2**30
_MOST_COMPRESSION = 1100 * 8  # deflate's limit, for pixels of one bit


class PngPixels(OpenedOnDemand):
    """A decoded PNG."""

    def __init__(self, location: Location) -> None:
        self._location = location
        super().__init__(self.opened.shape, self.opened.dtype, self.opened.shape)

    def open(self) -> Array:
        data = self._location.read()
        width, height = struct.unpack(">II", data[16:24])
        check_limit(width * height, _MOST_PIXELS, "pixels in one PNG, by its claimed size")
        if b"IEND" not in data[-4096:] or width * height > _MOST_COMPRESSION * len(data):
            raise InputError(f"{self._location.name} is truncated or damaged. Copy it again.")
        with decoding():
            return np.asarray(imagecodecs.png_decode(data))

    def read(self, box: Box, out: Array) -> None:
        with decoding():
            decoded = self.opened
        out[...] = decoded[box]


def read_png(location: Location, series: int | str | None) -> Dataset:
    """A grey or colour PNG."""
    pixels = PngPixels(location)
    axes = "yxc"[: len(pixels.shape)]
    image = Image(pixels, axes, is_rgb=pixels.shape[2:] in ((3,), (4,)))
    return single_series(series, image, [location])
