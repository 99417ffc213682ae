"""What TIFF's own tags say of an image: what its values mean, its resolution and orientation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC

from tiledmpg.core.errors import InputError
from tiledmpg.io.image.file_pixels import Rescaled
from tiledmpg.io.image.image import AxisStep, Image, channel
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.readers.pictures import steps_of_print, turned, with_alpha
from tiledmpg.io.storage.location import Location

CENTIMETRE = 3

_INCH = 2
_MICROMETRES = {CENTIMETRE: 1e4, 4: 1e3, 5: 1.0}  # in each unit of resolution
_JPEG = (6, 7, 33003, 33005, 34712)  # their decoders give RGB
_ALPHA = (1, 2)
_ORIENTATION = 274
_NO_INTENSITIES = {
    PHOTOMETRIC.CIELAB: "Lab colours",
    PHOTOMETRIC.ICCLAB: "Lab colours",
    PHOTOMETRIC.ITULAB: "Lab colours",
    PHOTOMETRIC.CFA: "a raw mosaic of colours",
    PHOTOMETRIC.YCBCR: "YCbCr",
    PHOTOMETRIC.PALETTE: "indices into a palette",
}


def tagged_image(location: Location, page: Any, pixels: Pixels, names: Sequence[object]) -> Image:
    """An image whose pages are like this one."""
    _check_colours(location, page)
    is_rgb = "s" in names and page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    image = turned(Image(pixels, names, _resolution(page), is_rgb=is_rgb), _orientation(page))
    if page.extrasamples and page.extrasamples[-1] in _ALPHA:
        image = with_alpha(image)
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        brightest = page.colormap[:, -1] / (257 if page.colormap.max() > 255 else 1)
        image = replace(image, channels=(channel(rgb=brightest.tolist()),) * int(brightest.any()))
    is_white = (
        page.photometric == PHOTOMETRIC.MINISWHITE and "PhotometricInterpretation" in page.tags
    )
    return _from_white(image, page) if is_white else image


def pixel_sizes(page: Any) -> dict[str, float]:
    """Along y and x, in the unit of the resolution."""
    fractions = {letter: page.tags.valueof(f"{letter.upper()}Resolution") for letter in "yx"}
    return {
        letter: value[1] / value[0] for letter, value in fractions.items() if value and value[0]
    }


def _resolution(page: Any) -> dict[str, AxisStep]:
    sizes = pixel_sizes(page)
    if length := _MICROMETRES.get(page.resolutionunit):
        return {letter: AxisStep(length * size, "um") for letter, size in sizes.items()}
    return steps_of_print(sizes) if page.resolutionunit == _INCH else {}


def _orientation(page: Any) -> int:
    return int(page.tags.valueof(_ORIENTATION) or 1)


def _from_white(image: Image, page: Any) -> Image:
    """Zero is white. To ImageJ that is only a way of showing; it measures what is stored."""
    dtype = image.pixels.dtype
    if page.is_imagej or dtype.kind == "f" or dtype.itemsize > 4:
        return image.warning(
            "the input is shown inverted, with zero as white. Its values are kept as they are "
            "stored, so the result needs an inverted lookup table to look the same"
        )
    top = 2**page.bitspersample - 1 if dtype.kind == "u" else -1
    pixels = Rescaled(image.pixels, top, -1, dtype)
    return replace(image, pixels=pixels, conversions=("inverted, since zero was white",))


def _check_colours(location: Location, page: Any) -> None:
    """Refuse values that are not intensities. A palette that only tints them is fine."""
    if page.photometric == PHOTOMETRIC.PALETTE:
        is_fine = page.is_imagej or (np.diff(page.colormap.astype(int)) >= 0).all()
    else:
        is_fine = page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG
    if not is_fine and (kind := _NO_INTENSITIES.get(page.photometric)):
        raise InputError(
            f"The pixels of {location.name} are {kind}. Convert it to grey or RGB first."
        )
