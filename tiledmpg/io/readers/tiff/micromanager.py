"""Micro-Manager's image stack files, and the metadata that all its formats share."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from tiledmpg.core.arrays import Array
from tiledmpg.core.text import Json
from tiledmpg.io.image.image import AxisStep, Dataset, Image, Position, channel
from tiledmpg.io.image.limits import MOST_PLANES, check_limit
from tiledmpg.io.image.series import Wanted, single_series
from tiledmpg.io.readers.formats import TIFF_SUFFIXES
from tiledmpg.io.readers.tiff.file import complaints, open_tiff, page_at
from tiledmpg.io.readers.tiff.pages import read_pages
from tiledmpg.io.readers.timing import UNEVEN
from tiledmpg.io.storage.location import Location

_PLANE_TAG = 51123
_PLANNED = {"position": "Positions", "time": "Frames", "z": "Slices", "channel": "Channels"}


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
    """Its "MajorVersion", which is 2 or more for NDTiff, and any "Summary" and "IndexMap"."""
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
        found = {
            a.lower(): first(tags, f"{a}PositionUm", f"{a}Position_um_Intended") for a in "XYZ"
        }
        start = {letter: float(value) for letter, value in found.items() if value}
        positions.append(Position(str(tags.get("PositionName") or ""), start))
    image = replace(image, steps=steps, channels=channels)
    if summary.get("CustomIntervals_ms") and not interval:
        image = image.warning(UNEVEN)
    return image.at(positions[0]) if len(positions) == 1 else replace(image, positions=positions)
