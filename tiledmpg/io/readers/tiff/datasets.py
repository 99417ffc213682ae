"""TIFF as input. Micro-Manager, OME-TIFF and ScanImage place their pages; tifffile, all others."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tiledmpg.io.image.axes import UNNAMED
from tiledmpg.io.image.file_pixels import RawPixels
from tiledmpg.io.image.image import Dataset
from tiledmpg.io.image.limits import check_dtype, check_size
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.image.series import Listed, Wanted, choose_series
from tiledmpg.io.readers.tiff import micromanager, scanimage
from tiledmpg.io.readers.tiff import ome as ome_tiff
from tiledmpg.io.readers.tiff.dialects import with_dialect
from tiledmpg.io.readers.tiff.file import check_is_inside, check_no_damage, complaints, open_tiff
from tiledmpg.io.readers.tiff.pixels import SeriesPixels
from tiledmpg.io.readers.tiff.tags import slide_of, tagged_image
from tiledmpg.io.storage.faults import DamagedError, damaged, decoding
from tiledmpg.io.storage.location import Location

_MANY_PAGES = 100
_BLANK_TILES = "tiles that were not scanned are filled with the background"
# tifffile's codes for axes, besides those that are the same here.
_NAMES = {
    "Q": UNNAMED,
    "I": UNNAMED,
    "A": "angle",
    "P": "phase",
    "R": "position",
    "M": "tile",
    "J": "tile",
    "K": "tile",
    "H": "lifetime",
    "E": "wavelength",
    "L": "exposure",
    "V": "event",
}


def read_tiff(location: Location, wanted: Wanted) -> Dataset:
    """One series of a TIFF file, or of the dataset that it is a part of."""
    with complaints() as heard, open_tiff(location) as tiff:
        if not len(tiff.pages[:1]):
            raise damaged(location, "it has no image")
        if (read := _micromanager_reader(location, tiff)) is not None:
            return read(wanted)
        notes = []
        if tiff.pages.first.is_ome:
            try:
                return ome_tiff.read_described(location, tiff.pages.first.description, wanted)
            except ome_tiff.UnusableError as reason:
                notes.append(f"the OME-XML of {location.name} is ignored, since {reason}")
        if tiff.pages.first.is_scanimage:
            return scanimage.read_scanimage(location, tiff, wanted)
        if wanted is not None or not _is_appended_stack(tiff):
            return _read(location, tiff, wanted, {}, heard, notes)
    options = {"is_shaped": False}
    with complaints() as heard, open_tiff(location, **options) as tiff:
        return _read(location, tiff, wanted, options, heard, notes)


def names_other_files(location: Location) -> bool:
    """Whether a file is one of several that make up a dataset."""
    with contextlib.suppress(DamagedError), decoding(), complaints(), open_tiff(location) as tiff:
        page = tiff.pages.first
        return bool(_micromanager_reader(location, tiff)) or (
            page.is_ome and ome_tiff.spans_files(location, page.description)
        )
    return False  # if it is damaged, reading it will say so


def _micromanager_reader(location: Location, tiff: Any) -> Callable[[Wanted], Dataset] | None:
    header = micromanager.header_of(location) if tiff.is_micromanager else {}
    if header.get("MajorVersion", 0) >= 2:
        return functools.partial(micromanager.read_ndtiff, location.parent)
    has_index = header.get("MajorVersion") == 0 and len(header.get("IndexMap", ()))
    return functools.partial(micromanager.read_stack, location, header) if has_index else None


def _is_appended_stack(tiff: Any) -> bool:
    """Whether planes that were written one at a time each look like a series."""
    if tiff.is_shaped and len(tiff.pages) > _MANY_PAGES:  # tifffile takes quadratic time on them
        first, *others = (tiff.pages[number].aspage() for number in (0, 1, -1))
        is_one_page = first.description.startswith(f'{{"shape": {list(first.shape)}')
        if is_one_page and all(page.description == first.description for page in others):
            return True
    kinds = {(series.kind, series.shape, series.dtype, len(series)) for series in tiff.series}
    are_alike = len(tiff.series) > 1 and len(kinds) == 1
    return are_alike and tiff.series[0].kind == "shaped" and len(tiff.series[0]) == 1


def _read(
    location: Location,
    tiff: Any,
    wanted: Wanted,
    options: dict[str, Any],
    heard: list[str],
    notes: list[str],
) -> Dataset:
    if not tiff.series:
        raise damaged(location, "it has no image")
    listed = list(map(_listed, tiff.series))

    def read(index: int) -> Dataset:
        series = tiff.series[index].levels[0]
        check_dtype(np.dtype(series.dtype or "V1"), location.name)
        check_size(series.shape, series.dtype, location.name)
        offset = series.dataoffset if series.keyframe.is_final else None
        _check_whole(location, tiff, series, offset)
        check_no_damage(location, heard)
        stored = np.dtype(tiff.byteorder + series.dtype.char)
        slide = slide_of(location, tiff, series)
        pixels: Pixels = (
            SeriesPixels(location, series, index, options, slide.background)
            if offset is None
            else RawPixels(location, offset, series.shape, stored)
        )
        image = tagged_image(location, series.keyframe, pixels, listed[index].names or ())
        image = replace(image, name=listed[index].name, steps=slide.steps or image.steps)
        if slide.background and not all(all(page.databytecounts) for page in series):
            image = replace(image, conversions=(*image.conversions, _BLANK_TILES))
        image = with_dialect(image, tiff, series)
        return Dataset({"": image.warning(*notes)}, [location])

    return choose_series(listed, wanted, read)


def _listed(series: Any) -> Listed:
    names = _NAMES | ({"P": "position"} if series.kind == "lsm" else {})
    name = series.name or ("thumbnail" if series.keyframe.is_reduced else "")
    return Listed(name, series.shape, [names.get(code, code.lower()) for code in series.axes])


def _check_whole(location: Location, tiff: Any, series: Any, offset: int | None) -> None:
    """Refuse a file that lacks pixels which it claims."""
    key = series.keyframe
    planes = series.size // max(key.size, 1)
    claimed = tiff.imagej_metadata.get("images", 1) if tiff.is_imagej else 0
    if claimed > planes * key.shaped[0]:
        raise damaged(location, f"it claims {claimed:,} planes and holds {planes:,}")
    if offset is not None:
        if offset + series.nbytes > tiff.filehandle.size:
            raise damaged(location, f"the shape {series.shape} needs more bytes than it has")
        return
    for page in series:
        check_is_inside(location, page)
    if len(series) < planes:
        raise damaged(location, f"it claims {planes:,} planes and holds {len(series):,}")
