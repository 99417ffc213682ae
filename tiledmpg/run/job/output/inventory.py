"""Tell the files that a job wrote from all else in its folder. Only the first are ever deleted.

The arrays and groups of the denoised images follow from the job's record. Labels, tables and
attributes are copies of the input's, and users add and edit such things too: see `Copies`.
"""

import json
import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from tiledmpg.core.boxes import grid_shape
from tiledmpg.core.errors import InputError
from tiledmpg.core.text import digest
from tiledmpg.core.values import Json, Shape
from tiledmpg.engine.ledger.receipts import crc32, is_ledger_key
from tiledmpg.io.image.image import Dataset, Group, Image, Label
from tiledmpg.io.readers.ome_zarr.images import OME_KEYS
from tiledmpg.io.storage.location import JOB_FOLDER, Kind, Location, is_litter, with_parents
from tiledmpg.io.storage.overlap import PROBE_NAME
from tiledmpg.io.writers.layout import XARRAY_NAMES, Layout, companions_of, labels_of, level_count
from tiledmpg.io.writers.zarr_folder import PROVENANCE_KEY, files_to_copy
from tiledmpg.io.zarr.array import METADATA_FILES, OME_XML, read_json
from tiledmpg.run.job.record import Record

_NUMBER = re.compile(r"0|[1-9][0-9]*")
_NOT_THE_USERS = {*OME_KEYS, "series", PROVENANCE_KEY, XARRAY_NAMES}
_OF_ATTRIBUTES = "@"  # ends the key of a node's digest


@dataclass
class Inventory:
    """Keys in a folder. In `own`, a folder ends in "/", and follows all that it holds.

    It `has_other_pixels` if its chunks have the job's keys, but not the size that it gave them.
    """

    own: list[str] = field(default_factory=list)
    foreign: list[str] = field(default_factory=list)
    has_other_pixels: bool = False

    def add(self, key: str, kind: Kind, is_own: bool) -> None:
        """Count one entry. No job makes links."""
        if is_own and kind != "link":
            self.own.append(key + ("/" if kind == "folder" else ""))
        else:
            self.foreign.append(key)

    def add_ledger(self, root: Location) -> "Inventory":
        for key, kind in root.below(JOB_FOLDER):
            self.add(key, kind, is_ledger_key(key) or is_litter(posixpath.basename(key)))
        return self


def take_inventory(root: Location, record: Record, dataset: Dataset) -> Inventory:
    """The inventory of a job's folder, finished or not. `dataset` is the input as it is now."""
    return _FolderScan(root, record, dataset).inventory()


class _FolderScan:
    """One pass through a folder, along the structure that a job gives it."""

    def __init__(self, root: Location, record: Record, dataset: Dataset) -> None:
        self._root, self._record, self._found = root, record, Inventory()
        self._copies, self._setups = Copies(root, record, dataset), record.setup_of
        inner = [*self._setups, *self._copies.labels, *dataset.groups]
        is_collection = len(self._setups) > 1 and all(map(str.isdecimal, self._setups))
        self._groups = {group for path in inner for group in with_parents(path)}
        self._groups |= {posixpath.dirname(OME_XML)} if is_collection else set()
        self._is_v2 = record.options.output.ome_version == "0.4"
        self._label_levels = {
            label: list(filter(_NUMBER.fullmatch, (root / label).names()))
            for label in self._copies.labels
        }
        self._most_levels: dict[str, int] = {}  # a label may have more than its image needs
        for label, levels in self._label_levels.items():
            image = f"/{label}".partition("/labels/")[0][1:]
            self._most_levels[image] = max(self._most_levels.get(image, 0), len(levels))
        self._chunks: list[str] = []
        self._has_metadata = any((root / name).exists() for name in METADATA_FILES)

    def inventory(self) -> Inventory:
        if self._record.options.output_kind == "zarr":
            self._array("", self._setups[""].shape)
        else:
            self._group("")
        found = self._found
        if self._record.is_complete and self._has_metadata:
            stamps = filter(None, ((self._root / key).stamp() for key in self._chunks))
            found.has_other_pixels = sum(each.size for each in stamps) != self._record.stored_bytes
            found.foreign += self._copies.edited_labels(found.has_other_pixels)
        return found

    def _group(self, path: str) -> None:
        levels = self._levels_in(path)
        for key, kind in self._entries(path, ".zgroup"):
            if kind == "folder" and key in self._groups:
                self._group(key)
            elif kind == "folder" and (name := posixpath.basename(key)) in levels:
                self._array(key, levels[name])
            elif key == OME_XML and self._record.copies is None:
                self._found.add(key, kind, kind == "file")
            else:
                for entry in self._copies.judged(key, kind):
                    self._found.add(*entry)

    def _levels_in(self, path: str) -> dict[str, Shape | None]:
        """The arrays of an image or a label, each with a shape that it fits in, if one is known."""
        if (setup := self._setups.get(path)) is None:
            return dict.fromkeys(self._label_levels.get(path, ()))
        count = level_count(dict(zip(setup.axes, setup.shape, strict=True)))
        count = max(count, self._most_levels.get(path, 0))
        return dict.fromkeys(map(str, range(count)), setup.shape)

    def _array(self, path: str, shape: Shape | None) -> None:
        grid = _grid_of(_metadata(self._root / path / self._names(".zarray")[0])) or shape
        if self._is_v2:
            self._add_chunks(path, grid, ".zarray")
            return
        for key, kind in self._entries(path, ".zarray"):
            if (posixpath.basename(key), kind) == ("c", "folder"):
                self._add_chunks(key, grid)
            else:
                self._found.foreign.append(key)

    def _add_chunks(self, path: str, grid: Shape | None, marker: str | None = None) -> None:
        """A folder for each index but the last."""
        for key, kind in self._entries(path, marker):
            name = posixpath.basename(key)
            fits = not grid or (kind == "file") == (len(grid) == 1)
            if not (_NUMBER.fullmatch(name) and fits and (not grid or int(name) < grid[0])):
                self._found.foreign.append(key)
            elif kind == "folder":
                self._add_chunks(key, grid and grid[1:])
            else:
                self._chunks.append(key)
                self._found.own.append(key)

    def _entries(self, path: str, marker: str | None) -> Iterator[tuple[str, Kind]]:
        """Count a folder, with its metadata and litter, and yield the rest by key."""
        for name, kind in (self._root / path).entries().items():
            key = posixpath.join(path, name)
            is_stray = is_litter(name) or PROBE_NAME.fullmatch(name)
            if (key, kind) == (JOB_FOLDER, "folder"):
                self._found.add_ledger(self._root)
            elif kind == "file" and marker and name in self._names(marker):
                attributes = _attributes(name, _metadata(self._root / key))
                self._found.add(key, kind, self._copies.has_attributes(path, attributes))
            elif kind == "link" or (kind == "file" and is_stray):
                self._found.add(key, kind, True)
            else:
                yield key, kind
        self._found.own += [f"{path}/"] * bool(path)

    def _names(self, marker: str) -> tuple[str, ...]:
        return (marker, ".zattrs") if self._is_v2 else ("zarr.json",)


def _metadata(file: Location) -> Json:
    """Nothing if it is absent or damaged."""
    try:
        return read_json(file) or {}
    except (InputError, IsADirectoryError):
        return {}


def _attributes(name: str, document: Json) -> Json:
    found = document if name == ".zattrs" else document.get("attributes")
    return found if isinstance(found, dict) else {}


def _grid_of(array: Json) -> Shape | None:
    """How many files an array has along each axis."""
    try:
        cell = array.get("chunks") or array["chunk_grid"]["configuration"]["chunk_shape"]
        return grid_shape(array["shape"], cell)
    except (ArithmeticError, LookupError, TypeError, ValueError):
        return None


def digests_of_copies(root: Location, layout: Layout) -> dict[str, str]:
    nodes = {"": layout.levels[0].array.attributes} if layout.kind == "zarr" else layout.groups
    described = {path + _OF_ATTRIBUTES: _but_provenance(each) for path, each in nodes.items()}
    paths = (*layout.companions, *layout.labels, *layout.documents)
    copied = {path: _checksums(root, path) for path in paths}
    return {key: _digest(content) for key, content in (described | copied).items() if content}


class Copies:
    """A job's copies of labels, tables and attributes, and the paths of those `labels`.

    A copy is known by its digest in the provenance. An unfinished job and an earlier release stored
    none, so there it must equal the input's.
    """

    def __init__(self, root: Location, record: Record, dataset: Dataset) -> None:
        self._root, self._record, self._digests = root, record, record.copies or {}
        self._companions, labels = companions_of(dataset), labels_of(dataset)
        self.labels = list(labels) if record.labels is None else record.labels
        self._nodes: dict[str, Group | Image | Label] = {**dataset.groups, **dataset.images}
        self._nodes |= labels

    def has_attributes(self, path: str, attributes: Json) -> bool:
        """Whether a node has none that a user has added or changed."""
        if (stored := self._digests.get(path + _OF_ATTRIBUTES)) and attributes:
            return _digest(_but_provenance(attributes)) == stored
        users = {key: value for key, value in attributes.items() if key not in _NOT_THE_USERS}
        inputs = self._nodes[path].attributes if path in self._nodes else {}
        return _digest(users) == _digest({key: inputs.get(key) for key in users})

    def judged(self, path: str, kind: Kind) -> Iterator[tuple[str, Kind, bool]]:
        """Each entry at or below a path that is no image's, and whether the job wrote it."""
        if path not in self._digests and path not in self._companions:
            yield path, kind, False
            return
        found = _checksums(self._root, path)
        copied = found if _digest(found) == self._digests.get(path) else self._of_input(path)
        for key, kind in self._root.below(path):
            is_copied = key in copied and copied[key] == found.get(key)
            yield key, kind, is_copied or _is_litter(key, kind)

    def edited_labels(self, has_other_pixels: bool) -> list[str]:
        """The labels of a finished output that may hold a user's corrections."""
        if self._record.copies is None:
            paths = self.labels if has_other_pixels else ()
            return [path for path in paths if (self._root / path).exists()]
        found = {path: _checksums(self._root, path) for path in self.labels}
        return [p for p, each in found.items() if each and _digest(each) != self._digests.get(p)]

    def _of_input(self, path: str) -> dict[str, int | None]:
        """The `_checksums` that a copy of the input's companion would have."""
        if path not in self._companions:
            return {}
        is_v2 = self._record.options.output.ome_version == "0.4"
        copies = files_to_copy(self._companions[path], 2 if is_v2 else 3)
        files = {f"{path}/{key}".rstrip("/"): crc32(data) for key, data in copies}
        return dict.fromkeys(folder for key in files for folder in with_parents(key)) | files


def _checksums(root: Location, path: str) -> dict[str, int | None]:
    """The checksums of all at or below a path, by key. Only a file has one."""
    return {
        key: crc32((root / key).read()) if kind == "file" else None
        for key, kind in root.below(path)
        if not _is_litter(key, kind)
    }


def _is_litter(key: str, kind: Kind) -> bool:
    return kind == "file" and is_litter(posixpath.basename(key))


def _but_provenance(attributes: Json) -> Json:
    return {key: value for key, value in attributes.items() if key != PROVENANCE_KEY}


def _digest(content: Json) -> str:
    return digest(json.loads(json.dumps(content)), sort_keys=True)
