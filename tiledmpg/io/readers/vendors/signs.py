"""Whether integers that a format calls signed are so. Writers of MRC store unsigned ones too."""

import math
from dataclasses import replace

import numpy as np

from tiledmpg.core.boxes import box_at, span_around
from tiledmpg.io.image.file_pixels import RawPixels
from tiledmpg.io.image.image import Image
from tiledmpg.io.image.pixels import native

_CLEARLY_SMOOTHER = 0.8
_NEAR_THE_END = 0.9  # of a type's range
_PLANES_SEEN, _SIDE_SEEN = 16, 512


def as_unsigned(image: Image) -> Image:
    """An image of raw pixels, read without a sign."""
    pixels = image.pixels
    assert isinstance(pixels, RawPixels)
    dtype = np.dtype(pixels.stored_dtype.str.replace("i", "u"))
    return replace(image, pixels=RawPixels(pixels.location, pixels.offset, pixels.shape, dtype))


def with_true_sign(image: Image, least: float, most: float) -> Image:
    """An image with the sign that its header's range shows, or if that cannot, its pixels."""
    dtype = image.pixels.dtype
    if dtype.kind != "i":
        return image
    top = np.iinfo(dtype).max
    if 0 <= least <= most and top < most <= 2 * top + 1:
        return as_unsigned(image)
    # Wrapped values reach both ends, and a range may be that of only some planes.
    is_plainly_signed = least < min(most, 0) and min(-least, most) < _NEAR_THE_END * top
    if is_plainly_signed or not _seems_wrapped(image):
        return image
    return as_unsigned(image).warning(
        f"the header calls the pixels {dtype.name}. They would wrap around as such, so they are "
        f"read as u{dtype.name}"
    )


def _seems_wrapped(image: Image) -> bool:
    """Whether neighbours jump from one end of the signed range to the other."""
    *leading, rows, columns = image.pixels.shape
    middle = [span_around(size // 2, _SIDE_SEEN, range(size)) for size in (rows, columns)]
    seen = np.empty([*[1] * len(leading), *(m.stop - m.start for m in middle)], image.pixels.dtype)
    views, roughness = (seen, seen.view(native(f"u{seen.itemsize}"))), np.zeros(2)
    for number in np.unique(np.linspace(0, math.prod(leading) - 1, _PLANES_SEEN).astype(int)):
        index = np.unravel_index(number, leading) if leading else ()
        image.pixels.read((*box_at(map(int, index)), *middle), seen)
        roughness += [np.square(np.diff(view.astype(float))).sum() for view in views]
    return bool(roughness[1] < _CLEARLY_SMOOTHER * roughness[0])
