"""NDTiff 2 and 3, as Micro-Manager and Pycro-Manager write it. Its index lists every plane."""

import itertools
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tifffile

from tiledmpg.core.errors import InputError
from tiledmpg.core.text import Json
from tiledmpg.io.image.axes import POSITION, NotDepth, meaning_of
from tiledmpg.io.image.file_pixels import RawPixels, Scattered
from tiledmpg.io.image.gaps import holding, unbroken
from tiledmpg.io.image.image import Dataset, Image, channel
from tiledmpg.io.image.limits import MOST_METADATA_BYTES
from tiledmpg.io.image.series import Wanted, single_series
from tiledmpg.io.readers.tiff.file import complaints
from tiledmpg.io.readers.tiff.micromanager import header_of, plane_grid, with_summary
from tiledmpg.io.storage.faults import damaged
from tiledmpg.io.storage.location import Location

INDEX = "NDTiff.index"

_RGB = 2
_DTYPES = {0: "<u1", 1: "<u2", _RGB: "<u1", 3: "<u2", 4: "<u2", 5: "<u2", 6: "<u2"}
_MOSAIC = ("row", "column")


class _Entry(NamedTuple):
    axes: Json
    file: str
    offset: int
    width: int
    height: int
    pixel_type: int
    compression: int
    tags_offset: int
    tags_length: int


def read_ndtiff(folder: Location, wanted: Wanted) -> Dataset:
    """One position of the dataset in a folder."""
    entries = _entries(folder / INDEX)
    first, numbers = (
        entries[0],
        {name: n for n, name in enumerate(sorted({e.file for e in entries}))},
    )
    files = [folder / name for name in numbers]
    shape = (first.height, first.width, 3)[: 2 + (first.pixel_type == _RGB)]
    like = RawPixels(files[0], 0, shape, np.dtype(_DTYPES[first.pixel_type]))
    _check_files(files, entries, like.strides[0] * first.height)

    keys = _keys(entries)
    values = {axis: _values(axis, column) for axis, column in keys.items()}
    ranks = {axis: {value: i for i, value in enumerate(each)} for axis, each in values.items()}
    indices = np.array([[ranks[axis][key] for key in keys[axis]] for axis in keys]).T
    places = np.array([(numbers[entry.file], entry.offset) for entry in entries])
    grid = plane_grid(indices, places, [0] * len(keys))
    axes = [axis for axis in keys if len(values[axis]) > 1]
    grid = grid.reshape(*(len(values[axis]) for axis in axes), 2)

    image = Image(
        Scattered(files, grid, like),
        [*map(_name, axes), *"yxs"[: len(shape)]],
        channels=tuple(channel(v) for v in values.get("channel", ()) if isinstance(v, str)),
        is_rgb=len(shape) > 2,
        entries={axis: [f"{axis} {v}" for v in values[axis]] for axis in axes if axis != "channel"},
    )
    firsts = dict(zip(reversed(keys["position"]), reversed(entries), strict=True))
    planes = [_tags(folder, firsts[position], position) for position in values["position"]]
    image = with_summary(image, header_of(files[0]).get("Summary", {}), planes)
    dataset = single_series(wanted, holding(image, grid[..., 0] >= 0), files)
    return replace(dataset, members=[*files, folder / INDEX])


def _entries(index: Location) -> list[_Entry]:
    if not index.is_local:
        raise InputError("An NDTiff can be read only from a file system. Download it first.")
    if not index.exists():
        raise InputError(f"An NDTiff needs its {INDEX}, and {index} does not exist. Restore it.")
    with complaints():
        entries = [_Entry(*entry[:9]) for entry in tifffile.read_ndtiff_index(index.path)]
    if not entries:
        raise damaged(index, "it lists no image")
    kinds = {(e.width, e.height, e.pixel_type, e.compression) for e in entries}
    if len(kinds) > 1 or entries[0].compression or entries[0].pixel_type not in _DTYPES:
        raise InputError(
            f"The images of {index.parent} differ in size or type, or are of an unsupported one. "
            "Export them as OME-TIFF."
        )
    return entries


def _check_files(files: list[Location], entries: list[_Entry], plane_bytes: int) -> None:
    ends = {entry.file: entry.offset + plane_bytes for entry in sorted(entries, key=lambda e: e[2])}
    for file in files:
        if (stamp := file.stamp()) is None:
            raise InputError(f"{INDEX} lists {file}, which does not exist. Restore it.")
        if ends[file.name] > stamp.size:
            raise damaged(file, "some pixels lie past its end")


def _keys(entries: list[_Entry]) -> dict[str, list[Any]]:
    """Each plane's value on each axis, the slowest first. A mosaic's tiles are positions too."""
    found = dict.fromkeys(axis for entry in entries for axis in entry.axes)
    moving = [a for a in found if meaning_of(a) == POSITION] + [a for a in _MOSAIC if a in found]
    places = [tuple((a, e.axes[a]) for a in moving if a in e.axes) for e in entries]
    keys = {a: [entry.axes.get(a, 0) for entry in entries] for a in found if a not in moving}
    columns: dict[str, list[Any]] = {"position": places, **keys}
    return dict(sorted(columns.items(), key=lambda each: len(list(itertools.groupby(each[1])))))


def _values(axis: str, column: list[Any]) -> Sequence[Any]:
    """Numbers are sorted, and names stay in the order of acquisition. Gaps must stay in t and z."""
    distinct = list(dict.fromkeys(column))
    parts = [[v for _, v in value] if isinstance(value, tuple) else [value] for value in distinct]
    if not all(isinstance(part, int) for each in parts for part in each):
        return distinct
    return unbroken(distinct) if meaning_of(axis) in "tz" else sorted(distinct)


def _name(axis: str) -> str:
    """The user may give an axis any name, also that of one within a plane."""
    meaning = meaning_of(axis)
    return axis if meaning in f"tcz{POSITION}" else NotDepth(axis + "_" * (meaning in "yx"))


def _tags(folder: Location, entry: _Entry, position: tuple[tuple[str, Any], ...]) -> Json:
    length = min(max(entry.tags_length, 0), MOST_METADATA_BYTES)
    try:
        tags = dict(
            json.loads(
                (folder / entry.file).fetch(entry.tags_offset, entry.tags_offset + length) or b""
            )
        )
    except (TypeError, ValueError):
        tags = {}
    name = " ".join(v if isinstance(v, str) else f"{axis} {v}" for axis, v in position)
    return {"PositionName": name} | tags
