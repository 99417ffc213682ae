"""The folders that Micro-Manager saves: an NDTiff, or separate image files by position."""

import json
import re
from dataclasses import replace

import numpy as np

from tiledmpg.core.values import Json
from tiledmpg.io.image.image import Dataset
from tiledmpg.io.image.limits import MOST_PLANE_FILES, check_limit
from tiledmpg.io.image.series import Listed, Wanted, choose_series
from tiledmpg.io.readers.folders.file_names import arrange, natural_key
from tiledmpg.io.readers.folders.planes import chosen_stack, stack_files
from tiledmpg.io.readers.formats import PLANE_SUFFIXES
from tiledmpg.io.readers.tiff import micromanager
from tiledmpg.io.readers.tiff.micromanager import with_summary
from tiledmpg.io.storage.location import Location

_METADATA = "metadata.txt"
_FULL_RESOLUTION = "Full resolution"
_PLANE = re.compile(r"img_.*\.tiff?")
_FIRST_PLANE = r'"(?:FrameKey|Metadata)-[^"]*"'
_BYTES_READ = 2**23  # the rest, which can be gigabytes, is the tags of the other planes


def read_folder(folder: Location, wanted: Wanted) -> Dataset | None:
    names = [name for name in folder.names() if not name.startswith(".")]
    if micromanager.INDEX in names:
        return micromanager.read_ndtiff(folder, wanted)
    if _FULL_RESOLUTION in names:
        return read_folder(folder / _FULL_RESOLUTION, wanted)
    if _METADATA in names:
        found = [folder]
    elif any(name.lower().endswith(PLANE_SUFFIXES) for name in names):
        return None
    else:
        found = [folder / name for name in names if (folder / name / _METADATA).exists()]
    stacks = {place: _planes_in(place) for place in sorted(found, key=_natural)}
    places = [place for place, files in stacks.items() if files and _metadata(place)[0]]
    if not places:
        return None
    listed = [Listed(place.name, ()) for place in places]
    return choose_series(listed, wanted, lambda i: _read_position(places[i], stacks[places[i]]))


def read_head(location: Location, wanted: Wanted) -> Dataset | None:
    """The dataset that an index, a metadata file or a part of an NDTiff lies in."""
    return read_folder(location.parent, wanted)


def _natural(place: Location) -> list[object]:
    return natural_key(f"{place.name}.")


def _planes_in(folder: Location) -> list[Location]:
    names = sorted(filter(_PLANE.fullmatch, folder.names()), key=natural_key)
    check_limit(len(names), MOST_PLANE_FILES, "plane files")
    return [folder / name for name in names]


def _metadata(folder: Location) -> tuple[Json, Json]:
    """The summary, and the first plane's tags. The file is often left unfinished."""
    text = ((folder / _METADATA).fetch(0, _BYTES_READ) or b"").decode(errors="replace")

    def entry(key: str) -> Json:
        found = re.search(key + r"\s*:\s*(?=\{)", text)
        try:
            return dict(json.JSONDecoder().raw_decode(text, found.end())[0]) if found else {}
        except (ValueError, RecursionError):
            return {}

    return entry('"Summary"'), entry(_FIRST_PLANE)


def _read_position(folder: Location, files: list[Location]) -> Dataset:
    summary, tags = _metadata(folder)
    arrangement = arrange([file.name for file in files])
    labels, order = arrangement.entries.get("c", []), summary.get("ChNames") or []
    if labels and sorted(labels) == sorted(order):  # version 1.4 names its channels
        places, axis = list(map(labels.index, order)), arrangement.names.index("c")
        arrangement = arrangement._replace(grid=np.take(arrangement.grid, places, axis))
    image = stack_files(files, arrangement)
    is_named = len(order) == max(len(labels), 1)
    image = replace(image, channels=(), entries={}) if is_named else image
    return chosen_stack(with_summary(image, summary, [tags]), arrangement, files, None)
