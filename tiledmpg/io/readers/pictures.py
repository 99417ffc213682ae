"""PNG, JPEG and BMP. They cannot be read by region, so they are decoded whole."""

import io
import struct
from collections.abc import Mapping
from dataclasses import replace

import imagecodecs
import numpy as np
import PIL.Image

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array, Box, DType, Shape
from tiledmpg.io.image.file_pixels import OpenedOnDemand
from tiledmpg.io.image.image import RGB, AxisStep, Dataset, Image, channel
from tiledmpg.io.image.limits import check_limit
from tiledmpg.io.image.series import Wanted, single_series
from tiledmpg.io.storage.faults import DamagedError, damaged, decoding
from tiledmpg.io.storage.location import Location

_PNG = b"\x89PNG"
_MOST_PIXELS = 2**30
_MOST_COMPRESSION = 1100 * 8  # deflate's limit, for pixels of one bit
_LONGEST_FIELD, _END_BYTES = 16, 2**12
_FINEST_PRINT = 1200  # dots to the inch
_EXIF_ORIENTATION = 274
_SAMPLES = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}  # by a PNG's type of colour

Form = tuple[Shape, DType]


class PicturePixels(OpenedOnDemand):
    def __init__(self, location: Location, form: Form | None = None) -> None:
        self._location = location
        shape, dtype = form or (self.opened.shape, self.opened.dtype)
        super().__init__(shape, dtype, shape)

    def open(self) -> Array:
        data = self._location.read()
        if data.startswith(_PNG) and b"IEND" not in data[-_END_BYTES:]:
            raise DamagedError(f"{self._location.name} ends early")
        with decoding():
            if data.startswith(_PNG):  # imageio would cut 16-bit colours to 8
                return np.asarray(imagecodecs.png_decode(data))
            import imageio.v3

            return np.asarray(imageio.v3.imread(data))

    def read(self, box: Box, out: Array) -> None:
        with decoding():
            decoded = self.opened
        if (decoded.shape, decoded.dtype) != (self.shape, self.dtype):
            raise DamagedError(f"{self._location.name} is not like the other planes")
        out[...] = decoded[box]


def _png_form(location: Location, chunks: Mapping[bytes, bytes]) -> Form:
    """A PNG's shape and dtype, from its header. It may be too large to decode."""
    with decoding():
        width, height, depth, colours = struct.unpack_from(">IIBB", chunks[b"IHDR"])
        samples = _SAMPLES[colours]
    check_limit(width * height, _MOST_PIXELS, "pixels in one PNG, by its claimed size")
    size, end = location.size(), location.fetch(-_END_BYTES) or b""
    if b"IEND" not in end or (size and width * height > _MOST_COMPRESSION * size):
        raise damaged(location, "it ends early")
    samples += b"tRNS" in chunks and samples % 2
    return (height, width, samples)[: 2 + (samples > 1)], np.dtype("u2" if depth > 8 else "u1")


def read_png(location: Location, series: Wanted) -> Dataset:
    return single_series(series, read_picture(location, {}), [location])


def read_picture(location: Location, seen: dict[object, Form]) -> Image:
    """A picture's image. Of JPEG and BMP, one of each kind is decoded, and noted in `seen`."""
    kind, form, inches, orientation = _header(location)
    pixels = PicturePixels(location, form or seen.get(kind))
    seen[kind] = pixels.shape, pixels.dtype
    pixels.close()
    samples = pixels.shape[2] if len(pixels.shape) > 2 else 1
    image = Image(pixels, "yxs"[: len(pixels.shape)], steps_of_print(inches), is_rgb=samples > 2)
    image = turned(image, orientation)
    return with_alpha(image) if samples in (2, 4) else image


def _header(location: Location) -> tuple[object, Form | None, dict[str, float], int]:
    """What decides the form, the form if that is plain, a pixel's inches, and the orientation."""
    with location.open() as file:
        if not file.read(8).startswith(_PNG):
            with decoding(), PIL.Image.open(file) as picture:
                orientation = picture.getexif().get(_EXIF_ORIENTATION, 1)
                return (picture.size, picture.mode), None, {}, orientation
        chunks = {}
        while len(head := file.read(8)) == 8 and head[4:] != b"IDAT":
            length = int.from_bytes(head[:4])
            chunks[head[4:]] = file.read(min(length, _LONGEST_FIELD))
            file.seek(length - len(chunks[head[4:]]) + 4, io.SEEK_CUR)
    if int.from_bytes(chunks.get(b"acTL", b"")[:4]) > 1:
        raise InputError(f"{location.name} is an animated PNG. Save its frames as a TIFF.")
    x, y, is_metric = struct.unpack(">IIB", chunks.get(b"pHYs", b"").ljust(9, b"\0")[:9])
    inches = {"y": 1 / (0.0254 * y), "x": 1 / (0.0254 * x)} if is_metric and x and y else {}
    return _PNG, _png_form(location, chunks), inches, 1


def steps_of_print(inches: Mapping[str, float]) -> dict[str, AxisStep]:
    """Nearly any file has a resolution for printing. Only a finer one is that of a microscope."""
    is_measured = max(inches.values(), default=1) < 0.99 / _FINEST_PRINT
    return {letter: AxisStep(25400 * size, "um") for letter, size in inches.items() if is_measured}


def turned(image: Image, orientation: int) -> Image:
    if orientation == 1:
        return image
    return image.warning(
        f"the input's orientation tag ({orientation}) is dropped. The pixels stay in their stored "
        "order, so a viewer that obeys the tag shows the result turned or mirrored"
    )


def with_alpha(image: Image) -> Image:
    count = image.pixels.shape[list(image.names or ()).index("s")]
    colours = [*(RGB if image.is_rgb else ()), *[channel()] * count][: count - 1]
    return replace(image, channels=(*colours, channel("alpha", (255, 255, 255)))).warning(
        "the input's alpha becomes an ordinary channel, which is denoised and is no longer "
        f"transparency. --channels {','.join(map(str, range(count - 1)))} leaves it out"
    )
