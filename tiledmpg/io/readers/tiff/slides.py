"""What slide scanners say in a TIFF: the pixel size, the background, and whether tiles overlap."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from tifffile import PHOTOMETRIC

from tiledmpg.core.errors import InputError
from tiledmpg.io.image.image import AxisStep
from tiledmpg.io.readers.ome_xml import parse_xml
from tiledmpg.io.readers.tiff.tags import pixel_sizes
from tiledmpg.io.storage.location import Location

_XMP = 700
_NUMBER = r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?"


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
    """Its spacing is in millimetres, between rows and then between columns."""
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
    """Its resolution tags hold micrometres for each pixel, and not the inverse."""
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
