"""Micro-Manager's image stack files, and NDTiff 2 and 3, whose index lists every plane."""

import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tifffile

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array, Json
from tiledmpg.io.image.axes import POSITION, NotDepth, meaning_of
from tiledmpg.io.image.file_pixels import RawPixels, Scattered
from tiledmpg.io.image.image import UNEVEN, AxisStep, Dataset, Image, Position, channel
from tiledmpg.io.image.limits import MOST_METADATA_BYTES, MOST_PLANES, check_limit
from tiledmpg.io.image.series import Wanted, holding, single_series, unbroken
from tiledmpg.io.readers.formats import TIFF_SUFFIXES
from tiledmpg.io.readers.tiff.file import complaints, open_tiff, page_at
from tiledmpg.io.readers.tiff.pixels import read_pages
from tiledmpg.io.storage.faults import damaged
from tiledmpg.io.storage.location import Location

_PLANE_TAG = 51123
_PLANNED = {"position": "Positions", "time": "Frames", "z": "Slices", "channel": "Channels"}
INDEX = "NDTiff.index"

_RGB = 2
_DTYPES = {0: "<u1", 1: "<u2", _RGB: "<u1", 3: "<u2", 4: "<u2", 5: "<u2", 6: "<u2"}
_MOSAIC = ("row", "column")


def read_stack(location: Location, header: Json, wanted: Wanted) -> Dataset:
    """The dataset that a file belongs to, given its `header_of`, which has an index."""
    summary = header.get("Summary", {})
    planned = [_planned(summary, axis) for axis in _PLANNED]
    files, rows = _index(location, header, math.prod(planned))
    present, rows[:, 0] = np.unique(rows[:, 0], return_inverse=True)
    places = plane_grid(rows[:, :4], rows[:, 4:], (0, *planned[1:3], 0))
    # `--axes` counts them in the order that tifffile gives them.
    order = [1, 0] if summary.get("TimeFirst", True) else [0, 1]
    order += [2, 3] if summary.get("SlicesFirst", True) else [3, 2]
    names = [list(_PLANNED)[axis] for axis in order if places.shape[axis] > 1]
    dataset = read_pages(files, places.transpose(*order, 4).squeeze(), names, by_offset=True)
    firsts = [rows[rows[:, 0] == number] for number in range(len(present))]
    planes = [_plane_tags(files, *each[np.lexsort(each.T[3:0:-1])[0], 4:]) for each in firsts]
    image = with_summary(dataset.images[""], summary, planes)
    return replace(single_series(wanted, image, dataset.files), members=dataset.files)


def header_of(file: Location) -> Json:
    """A file's "MajorVersion", which is 2 or more for NDTiff, "Summary" and "IndexMap"."""
    with file.open() as opened, complaints():
        header: Json = tifffile.read_micromanager_metadata(opened, {"Summary", "IndexMap"})
    if "IndexMap" in header:  # an unfinished one is padded with zeros
        header["IndexMap"] = header["IndexMap"][header["IndexMap"][:, 4] > 0].astype(np.int64)
    return header


def _planned(summary: Json, axis: str) -> int:
    count = summary.get(_PLANNED[axis]) or summary.get("IntendedDimensions", {}).get(axis)
    return max(int(count or 1), 1)


def _index(location: Location, header: Json, planned: int) -> tuple[list[Location], Array]:
    """The files, and each plane's position, time, z, channel, file and offset."""
    prefix, mark, _ = location.name.partition("_MMStack")
    names = location.parent.names() if mark and len(header["IndexMap"]) != planned else []
    others = [
        location.parent / name
        for name in names
        if name.startswith(prefix + mark) and name.endswith(TIFF_SUFFIXES) and name != location.name
    ]
    files: list[Location] = []
    rows = []
    taken: set[bytes] = set()
    for file in [location, *sorted(others, key=lambda other: len(other.name))]:
        index = (header if file is location else header_of(file)).get("IndexMap")
        # A file with planes that another has is a copy, or of another run.
        if index is not None and taken.isdisjoint(own := {row.tobytes() for row in index[:, :4]}):
            rows.append(np.insert(index[:, [3, 2, 1, 0, 4]], 4, len(files), axis=1))
            files.append(file)
            taken |= own
    return files, np.concatenate(rows)


def plane_grid(indices: Array, places: Array, planned: Sequence[int]) -> Array:
    """Each place at its index, and -1 elsewhere. A plan that is open-ended is left aside."""
    held = (indices.max(0) + 1).tolist()
    check_limit(math.prod(held), MOST_PLANES, "planes, by its index")
    shape = list(map(max, held, planned))
    grid = np.full((*(shape if math.prod(shape) <= MOST_PLANES else held), 2), -1, np.int64)
    grid[tuple(indices.T)] = places
    return grid


def _plane_tags(files: Sequence[Location], number: int, offset: int) -> Json:
    with complaints(), open_tiff(files[number]) as tiff:
        tags = page_at(tiff, int(offset)).tags.valueof(_PLANE_TAG)
    return tags if isinstance(tags, dict) else {}


def with_summary(image: Image, summary: Json, planes: Sequence[Json]) -> Image:
    """Add an acquisition's summary, and the tags of the first plane of each position."""

    def first(tags: Json, *keys: str) -> Any:
        return next((tags[key] for key in keys if tags.get(key)), None)

    # Not from the TIFF's own tags, which hold 1 µm for a size that is not known.
    size = AxisStep(first(planes[0] | summary, "PixelSizeUm", "PixelSize_um"), "um")
    interval = first(summary, "Interval_ms", "IntervalMs", "interval_ms", "WaitInterval")
    steps = {
        "t": AxisStep(float(interval or 0) / 1000, "s"),
        "z": AxisStep(abs(float(summary.get("z-step_um") or 0)), "um"),
        "y": size,
        "x": size,
    }
    colours = [(int(argb) % 2**24).to_bytes(3) for argb in summary.get("ChColors") or ()]
    channels = image.channels or tuple(
        channel(name, colours[i] if i < len(colours) else None)
        for i, name in enumerate(summary.get("ChNames") or ())
    )
    positions = []
    for tags in planes:
        found = {a: first(tags, f"{a}PositionUm", f"{a}Position_um_Intended") for a in "XYZ"}
        start = {letter.lower(): float(value) for letter, value in found.items() if value}
        positions.append(Position(str(tags.get("PositionName") or ""), start))
    image = replace(image, steps=steps, channels=channels)
    if summary.get("CustomIntervals_ms") and not interval:
        image = image.warning(UNEVEN)
    return image.at(positions[0]) if len(positions) == 1 else replace(image, positions=positions)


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
    first, names = entries[0], sorted({entry.file for entry in entries})
    numbers = {name: number for number, name in enumerate(names)}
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
    if meaning in f"tcz{POSITION}":
        return axis
    return NotDepth(f"{axis}_" if meaning in "yx" else axis)


def _tags(folder: Location, entry: _Entry, position: tuple[tuple[str, Any], ...]) -> Json:
    length = min(max(entry.tags_length, 0), MOST_METADATA_BYTES)
    try:
        stored = (folder / entry.file).fetch(entry.tags_offset, entry.tags_offset + length)
        tags = dict(json.loads(stored or b""))
    except (TypeError, ValueError):
        tags = {}
    name = " ".join(v if isinstance(v, str) else f"{axis} {v}" for axis, v in position)
    return {"PositionName": name} | tags
