"""Stream stored pyramids into a tiled OME-TIFF."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import tifffile

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array, DType, Json
from tiledmpg.io.image.calibration import unit_symbol
from tiledmpg.io.image.image import Dataset, Image
from tiledmpg.io.image.pixels import Pixels, read_input
from tiledmpg.io.readers.ome_xml import parse_xml, whole_number
from tiledmpg.io.readers.tiff.file import complaints, open_tiff
from tiledmpg.io.storage.faults import is_storage_fault, retried
from tiledmpg.io.storage.location import Location
from tiledmpg.io.writers.ome_metadata import PROVENANCE, TYPES, Described, ome_xml

_TILE = 512
_TILES_READ_AT_ONCE = 8
_BUFFER_BYTES = 2**24


def check(dataset: Dataset, dtypes: Iterable[DType]) -> None:
    """Refuse a dtype that OME has no name for, and a plate."""
    for dtype in dtypes:
        if dtype.name not in TYPES:
            raise InputError(f"OME-TIFF cannot hold {dtype}. Add --dtype float32, or write Zarr.")
    if dataset.groups:
        raise InputError(
            "A plate cannot be written as OME-TIFF. Write OME-Zarr, "
            "or choose a field with --series."
        )


def left_out(image: Image) -> list[str]:
    """Labels, tables, and calibration in no unit that OME-XML has."""
    names = [*(f"labels/{name}" for name in image.labels), *image.companions]
    unitless = [
        letter
        for letter, (scale, translation, unit) in image.calibration.items()
        if letter in image.letters.replace("c", "") and not unit_symbol(unit)
        if (scale, translation) != (1, 0)
    ]
    things = [f"the input's labels and tables {names}"] * bool(names)
    if unitless:
        things += [f"the steps and positions along {', '.join(unitless)}, which have no known unit"]
    return [f"OME-TIFF cannot hold {thing}; write OME-Zarr to keep them" for thing in things]


def write(
    path: str, pyramids: Sequence[tuple[Image, Sequence[Pixels]]], provenance: Json, threads: int
) -> None:
    """Write each image's levels, whose axes are its own in the order tczyx."""
    images = [_described(image, levels[0].dtype) for image, levels in pyramids]
    description: bytes | None = ome_xml(images, json.dumps(provenance)).encode()
    effort = {"compressionargs": {"level": 7 if provenance["options"].get("compact") else 1}}
    with tifffile.TiffWriter(path, bigtiff=True, ome=False, shaped=False) as tiff:
        for described, (_, levels) in zip(images, pyramids, strict=True):
            first = {"subifds": len(levels) - 1, "description": description}
            for number, level in enumerate(levels):
                tags = {"subfiletype": 1} if number else first
                _write_level(tiff, described, level, maxworkers=threads, **effort, **tags)
            description = None


def _described(image: Image, dtype: DType) -> Described:
    return Described(image, dtype, image.is_rgb and image.axes.size("c") == 3 and dtype.kind == "u")


def _write_level(tiff: Any, described: Described, level: Pixels, **options: Any) -> None:
    image, dtype, is_rgb = described
    rows, columns = (min(-(-size // 16) * 16, _TILE) for size in level.shape[-2:])
    tiff.write(
        _tiles(level, image.letters, (rows, columns), is_rgb),
        shape=(described.planes, *level.shape[-2:], *([3] if is_rgb else [])),
        dtype=dtype,
        tile=(rows, columns),
        photometric="rgb" if is_rgb else "minisblack",
        compression="zlib",
        predictor=dtype.kind != "f",
        metadata=None,
        software="tiledmpg",
        buffersize=_BUFFER_BYTES,
        **options,
    )


@retried
def read_provenance(location: Location) -> Json | None:
    """What `write` stored; None for any other file."""
    try:
        with complaints(), open_tiff(location, is_ome=True) as tiff:
            root = parse_xml(tiff.pages.first.description)
        text = root.findtext(f".//*[@Namespace='{PROVENANCE}']/{{*}}Value")
        stored: Json = json.loads(text or "")
    except Exception as error:
        if is_storage_fault(error):
            raise
        return None  # whatever else is wrong with it, it is not ours
    return stored


@retried
def has_additions(location: Location) -> bool:
    """Whether pages follow those that the XML lists."""
    with complaints(), open_tiff(location) as tiff:
        listed = parse_xml(tiff.pages.first.description).iterfind(".//{*}TiffData")
        return len(tiff.pages) > sum(whole_number(each, "PlaneCount", 1) for each in listed)


@retried
def is_whole(location: Location, levels: Sequence[int]) -> bool:
    """Whether the last tile that `write` wrote is still there."""
    try:
        with complaints(), open_tiff(location, is_ome=True) as tiff:
            page = tiff.series[len(levels) - 1].levels[levels[-1] - 1][-1]
            return bool(page.dataoffsets[-1] + page.databytecounts[-1] <= tiff.filehandle.size)
    except Exception as error:
        if is_storage_fault(error):
            raise
        return False  # tifffile has many ways to fail on a cut file


def _tiles(level: Pixels, axes: str, tile: tuple[int, int], is_rgb: bool) -> Iterator[Array]:
    *leading, rows, columns = level.shape
    colour = axes.index("c") if is_rgb else None
    span = _TILES_READ_AT_ONCE * tile[1]
    for index in np.ndindex(*(1 if axis == colour else size for axis, size in enumerate(leading))):
        plane = [slice(i, i + (3 if axis == colour else 1)) for axis, i in enumerate(index)]
        for y in range(0, rows, tile[0]):
            for x in range(0, columns, span):
                box = (*plane, slice(y, min(y + tile[0], rows)), slice(x, min(x + span, columns)))
                band = read_input(level, box)
                band = np.moveaxis(band.reshape(-1, *band.shape[-2:]), 0, -1)
                for start in range(0, band.shape[1], tile[1]):
                    yield np.ascontiguousarray(band[:, start : start + tile[1]])
