"""What a TIFF's tags say: what its values mean, its resolution, and what slide scanners add."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from tifffile import PHOTOMETRIC

from tiledmpg.core.errors import InputError
from tiledmpg.io.image.file_pixels import Rescaled
from tiledmpg.io.image.image import AxisStep, Image, channel
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.readers.ome_xml import parse_xml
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
_XMP = 700
_NUMBER = r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?"


def tagged_image(location: Location, page: Any, pixels: Pixels, names: Sequence[object]) -> Image:
    """An image whose pages are like this one."""
    _check_colours(location, page)
    is_rgb = "s" in names and page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    image = Image(pixels, names, _resolution(page), is_rgb=is_rgb)
    image = turned(image, int(page.tags.valueof(_ORIENTATION) or 1))
    if page.extrasamples and page.extrasamples[-1] in _ALPHA:
        image = with_alpha(image)
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        brightest = page.colormap[:, -1] / (257 if page.colormap.max() > 255 else 1)
        image = replace(image, channels=(channel(rgb=brightest.tolist()),) * int(brightest.any()))
    is_stated = "PhotometricInterpretation" in page.tags
    is_white = is_stated and page.photometric == PHOTOMETRIC.MINISWHITE
    return _from_white(image, page) if is_white else image


def pixel_sizes(page: Any) -> dict[str, float]:
    fractions = {letter: page.tags.valueof(f"{letter.upper()}Resolution") for letter in "yx"}
    return {axis: value[1] / value[0] for axis, value in fractions.items() if value and value[0]}


def _resolution(page: Any) -> dict[str, AxisStep]:
    sizes = pixel_sizes(page)
    if length := _MICROMETRES.get(page.resolutionunit):
        return {letter: AxisStep(length * size, "um") for letter, size in sizes.items()}
    return steps_of_print(sizes) if page.resolutionunit == _INCH else {}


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


class Slide(NamedTuple):
    """`steps` are of the main image. A tile that was never scanned has the value `background`."""

    steps: Mapping[str, AxisStep] = {}
    background: float | None = None
    needs_stitching: bool = False


def slide_of(location: Location, tiff: Any, series: Any) -> Slide:
    """What is known of a series; nothing if the file is no slide."""
    first, page = tiff.pages.first, series.keyframe
    read = next((read for is_of, read in _SCANNERS if is_of(first)), None)
    if read is None or (series is not tiff.series[0] and not page.is_tiled):
        return Slide()  # a label or a thumbnail has another pixel size
    if (slide := read(tiff, page)).needs_stitching:
        raise InputError(
            f"The tiles of {location.name} overlap or lie apart, and are not yet stitched. "
            "Export the slide as OME-TIFF, as QuPath or bioformats2raw can."
        )
    is_brightfield = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    white = slide.background or 2**page.bitspersample - 1
    return slide._replace(background=white if is_brightfield and page.dtype.kind == "u" else None)


def _aperio(tiff: Any, page: Any) -> Slide:
    found = re.search(rf"\|\s*MPP\s*=\s*({_NUMBER})", page.description)
    return Slide(dict.fromkeys("yx", AxisStep(found[1], "um")) if found else {})


def _philips(tiff: Any, page: Any) -> Slide:
    """A Philips slide. Its spacing is in millimetres, between rows and then between columns."""
    images = parse_xml(tiff.pages.first.description).iterfind(".//*[@ObjectType='DPScannedImage']")
    for image in images:
        kind = image.findtext("*[@Name='PIM_DP_IMAGE_TYPE']", "WSI")
        sizes = re.findall(_NUMBER, image.findtext("*[@Name='DICOM_PIXEL_SPACING']", ""))
        if kind == "WSI" and len(sizes) == 2:
            microns = (float(f"{1000 * AxisStep(size, 'mm').length:.9g}") for size in sizes)
            return Slide({a: AxisStep(size, "um") for a, size in zip("yx", microns, strict=True)})
    return Slide()


def _ventana(tiff: Any, page: Any) -> Slide:
    scan, own = _xmp(tiff.pages.first), _xmp(page)
    sizes, whites = _values("ScanRes", scan), _values("ScanWhitePoint", scan)
    return Slide(
        dict.fromkeys("yx", AxisStep(sizes[0], "um")) if sizes else {},
        whites[0] if whites else None,
        any(_values("Overlap[XY]", own)) or sum(_values("AOIScanned", own)) > 1,
    )


def _trestle(tiff: Any, page: Any) -> Slide:
    """A Trestle slide. Its resolution tags hold micrometres for each pixel, not the inverse."""
    found = re.search(r"OverlapsXY=\s*(\d+)\s+(\d+)", tiff.pages.first.description)
    steps = {letter: AxisStep(1 / size, "um") for letter, size in pixel_sizes(page).items() if size}
    return Slide(steps, needs_stitching=bool(found and any(map(int, found.groups()))))


def _xmp(page: Any) -> str:
    stored = page.tags.valueof(_XMP) or b""
    return stored if isinstance(stored, str) else bytes(stored).decode(errors="replace")


def _values(attribute: str, xml: str) -> list[float]:
    """Ventana's XML may be padded or cut, so it is not parsed."""
    found = re.findall(rf"""\b{attribute}\s*=\s*["']\s*({_NUMBER})""", xml)
    return [AxisStep(text, None).length for text in found]


_SCANNERS: tuple[tuple[Callable[[Any], object], Callable[[Any, Any], Slide]], ...] = (
    (lambda first: first.is_philips, _philips),
    (lambda first: first.is_bif or "<iScan" in _xmp(first), _ventana),
    (lambda first: first.software.startswith("MedScan"), _trestle),
    (lambda first: first.is_svs or re.search(r"\|\s*MPP\s*=", first.description), _aperio),
    (lambda first: first.is_ndpi or first.is_scn or first.is_qpi, lambda *_: Slide()),
)
