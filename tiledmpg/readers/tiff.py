"""TIFF as input: plain, BigTIFF, OME-TIFF, ImageJ hyperstacks, and slides."""

import contextlib
import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from tiledmpg.errors import InputError
from tiledmpg.image.image import UNNAMED, Dataset, Image, Step, channel
from tiledmpg.image.limits import check_dtype, check_limit, check_size
from tiledmpg.image.pixels import Pixels
from tiledmpg.readers import ome_xml
from tiledmpg.readers.pixels import RawPixels
from tiledmpg.readers.series import choose_series
from tiledmpg.readers.tiff_file import complaints, open_tiff
from tiledmpg.readers.tiff_pixels import TiffPixels
from tiledmpg.storage.faults import DamagedError, decoding
from tiledmpg.storage.location import Location

_DAMAGE = re.compile(
    r"invalid page offset|corrupted|missing|failed to read|invalid offset", re.IGNORECASE
)
_RGB, _PALETTE, _YCBCR = 2, 3, 6
_JPEG = (6, 7, 33003, 33005, 34712)  # their decoders give RGB
_CENTIMETRE = 3
_MOST_OME_PLANES = 10_000_000


def read_tiff(location: Location, wanted: int | str | None) -> Dataset:
    """One series of a TIFF file."""
    with complaints(location) as heard, open_tiff(location) as tiff:
        if not len(tiff.pages[:1]):
            raise _damaged(location, "it has no image")
        described = _ome_images(tiff)
        if wanted is not None or not _is_appended_stack(tiff):
            return _read(location, tiff, wanted, {}, described, heard)
    options = {"is_shaped": False}
    with complaints(location) as heard, open_tiff(location, **options) as tiff:
        return _read(location, tiff, wanted, options, [], heard)


def names_other_files(location: Location) -> bool:
    """Whether a file is one of several that make up an OME-TIFF."""
    with (
        contextlib.suppress(DamagedError),
        decoding(),
        complaints(location),
        open_tiff(location) as tiff,
    ):
        root = ome_xml.parse_xml(tiff.ome_metadata or "<none/>")
        names = {element.get("FileName") for element in root.iterfind(".//{*}UUID")}
        return len(names) > 1 or root.find("{*}BinaryOnly") is not None
    return False  # if it is damaged, reading it will say so


def _ome_images(tiff: Any) -> list[Any]:
    """Each series' OME-XML, checked before tifffile lists all the planes that it claims."""
    images = ome_xml.image_elements(tiff.ome_metadata) if tiff.is_ome else []
    for pixels in (pixels for image in images for pixels in image.iterfind("{*}Pixels")):
        planes = math.prod(int(pixels.get(f"Size{letter}", 1)) for letter in "ZCT")
        check_limit(planes, _MOST_OME_PLANES, "planes, by the size in its OME-XML")
    return images


def _is_appended_stack(tiff: Any) -> bool:
    """Whether planes that were written one at a time each look like a series."""
    kinds = {(series.kind, series.shape, series.dtype, len(series)) for series in tiff.series}
    return (
        len(tiff.series) > 1
        and len(kinds) == 1
        and tiff.series[0].kind == "shaped"
        and len(tiff.series[0]) == 1
    )


def _read(
    location: Location,
    tiff: Any,
    wanted: int | str | None,
    options: dict[str, Any],
    described: list[Any],
    heard: list[str],
) -> Dataset:
    if not tiff.series:
        raise _damaged(location, "it has no image")
    names = [
        series.name or ("thumbnail" if series.keyframe.is_reduced else "") for series in tiff.series
    ]
    index = choose_series(names, [series.shape for series in tiff.series], wanted)
    series = tiff.series[index].levels[0]
    check_dtype(np.dtype(series.dtype or "V1"), location.name)
    _check_colours(location, tiff, series.keyframe)
    check_size(series.shape, series.dtype, location.name)
    offset = series.dataoffset if series.keyframe.is_final and not series.is_multifile else None
    files = _check_whole(location, tiff, series, offset)
    if damage := next(filter(_DAMAGE.search, heard), None):
        raise _damaged(location, damage.rpartition("> ")[2])

    pixels: Pixels
    if offset is None:
        pixels = TiffPixels(location, series, index, options)
    else:
        pixels = RawPixels(
            location, offset, series.shape, np.dtype(tiff.byteorder + series.dtype.char)
        )
    codes = [UNNAMED if code in "QI" else code for code in series.axes]
    is_rgb = "S" in series.axes and series.keyframe.photometric in (_RGB, _YCBCR)
    image = Image(pixels, codes, _resolution(series.keyframe), names[index], is_rgb=is_rgb)
    is_described = series.kind == "ome" and len(described) == len(tiff.series)
    element = described[index] if is_described else None
    return Dataset({"": _with_metadata(image, tiff, series.keyframe, element)}, files)


def _with_metadata(image: Image, tiff: Any, page: Any, ome_element: Any) -> Image:
    """Add what OME-XML, ImageJ or a slide scanner says."""
    if ome_element is not None:
        steps, channels = ome_xml.read_steps(ome_element), ome_xml.read_channels(ome_element)
        return replace(image, steps=steps, channels=channels)
    if tiff.is_imagej:
        return _with_imagej_metadata(image, tiff.imagej_metadata, page)
    if match := re.search(r"\|\s*MPP\s*=\s*([\d.]+)", page.description):
        return replace(image, steps=dict.fromkeys("yx", Step(match[1], "um")))
    return image


def _check_whole(location: Location, tiff: Any, series: Any, offset: int | None) -> list[Location]:
    """Refuse a file that lacks pixels which it claims. Return the files that hold them."""
    key = series.keyframe
    planes = series.size // max(key.size, 1)
    if (
        tiff.is_imagej
        and (claimed := tiff.imagej_metadata.get("images", 1)) > planes * key.shaped[0]
    ):
        raise _damaged(location, f"it claims {claimed:,} planes and holds {planes:,}")
    if offset is not None:
        if offset + series.nbytes > tiff.filehandle.size:
            raise _damaged(location, f"the shape {series.shape} needs more bytes than it has")
        return [location]
    segments = math.prod(key.chunked)
    paths = set()
    for page in series:
        if page is None or min(len(page.dataoffsets), len(page.databytecounts)) < segments:
            raise _damaged(location, f"it lacks parts of its claimed shape {series.shape}")
        if np.add(page.dataoffsets, page.databytecounts).max() > page.parent.filehandle.size:
            raise _damaged(location, "some pixels lie past its end")
        paths.add(page.parent.filehandle.path)
    if len(series) < planes:
        raise _damaged(location, f"it claims {planes:,} planes and holds {len(series):,}")
    return [Location(path) for path in sorted(paths)] if location.is_local else [location]


def _check_colours(location: Location, tiff: Any, page: Any) -> None:
    """Refuse values that are not intensities. A palette that only tints them is fine."""
    is_indexed = (
        page.photometric == _PALETTE
        and not tiff.is_imagej
        and (np.diff(page.colormap.astype(int)) < 0).any()
    )
    if is_indexed or (page.photometric == _YCBCR and page.compression not in _JPEG):
        kind = "indices into a palette" if is_indexed else "YCbCr"
        raise InputError(
            f"The pixels of {location.name} are {kind}. Convert it to grey or RGB first."
        )


def _damaged(location: Location, detail: str) -> InputError:
    return InputError(
        f"{location.name} is truncated or damaged: {detail}. Copy or export it again."
    )


def _pixel_sizes(page: Any) -> dict[str, float]:
    fractions = {letter: page.tags.valueof(f"{letter.upper()}Resolution") for letter in "yx"}
    return {
        letter: value[1] / value[0] for letter, value in fractions.items() if value and value[0]
    }


def _resolution(page: Any) -> dict[str, Step]:
    """Only a resolution per centimetre counts. One per inch is nearly always a printing default."""
    if page.resolutionunit != _CENTIMETRE:
        return {}
    return {axis: Step(1e4 * size, "um") for axis, size in _pixel_sizes(page).items()}


def _with_imagej_metadata(image: Image, metadata: dict[str, Any], page: Any) -> Image:
    sizes = _pixel_sizes(page)
    steps = {}
    if "unit" in metadata or "spacing" in metadata:
        for letter, size in {**sizes, "z": metadata.get("spacing", 1.0)}.items():
            unit = metadata.get(f"{letter}unit", metadata.get("unit"))
            translation = -float(metadata.get(f"{letter}origin", 0)) * abs(size) + 0.0
            steps[letter] = Step(abs(size), unit, translation)
    steps["t"] = Step(metadata.get("finterval"), metadata.get("tunit", "s"))
    tables = metadata.get("LUTs", [])
    channels = [
        channel(rgb=table[:, -1].tolist())
        for table in (tables if isinstance(tables, list) else [tables])
    ]
    ranges = metadata.get("Ranges", ())
    for described, start, end in zip(channels, ranges[::2], ranges[1::2], strict=False):
        described["window"] = {"start": start, "end": end}
    is_calibrated = any(step.is_known for step in steps.values())
    return replace(image, steps=steps if is_calibrated else image.steps, channels=tuple(channels))
