"""Whether an output's labels, tables and attributes are still the copies that its job made.

They are if the provenance has their digest. An unfinished job and an earlier release stored none,
so they also are if the input still has the same.
"""

import hashlib
import json
import posixpath
from collections.abc import Iterator

from tiledmpg.core.text import Json
from tiledmpg.engine.ledger.receipts import crc32
from tiledmpg.io.image.image import Dataset, Group, Image, Label
from tiledmpg.io.readers.ome_zarr.images import OME_KEYS
from tiledmpg.io.storage.location import Kind, Location, is_litter, with_parents
from tiledmpg.io.writers.layout import XARRAY_NAMES, Layout, companions_of, labels_of
from tiledmpg.io.writers.zarr_folder import PROVENANCE_KEY, files_to_copy
from tiledmpg.run.job.record import Record

_NOT_THE_USERS = {*OME_KEYS, "series", PROVENANCE_KEY, XARRAY_NAMES}
_OF_ATTRIBUTES = "@"  # ends the key of a node's digest


def digests_of_copies(root: Location, layout: Layout) -> dict[str, str]:
    """By path, for the provenance, once the copies are written."""
    nodes = {"": layout.levels[0].array.attributes} if layout.kind == "zarr" else layout.groups
    described = {path + _OF_ATTRIBUTES: _but_provenance(each) for path, each in nodes.items()}
    paths = (*layout.companions, *layout.labels, *layout.documents)
    copied = {path: _checksums(root, path) for path in paths}
    return {key: _digest(content) for key, content in (described | copied).items() if content}


class Copies:
    """Those in the folder `root`. `dataset` is the input as it is now.

    Attributes:
        labels: The paths of the job's labels.
    """

    def __init__(self, root: Location, record: Record, dataset: Dataset) -> None:
        self._root, self._record, self._digests = root, record, record.copies or {}
        self._companions, labels = companions_of(dataset), labels_of(dataset)
        self.labels = list(labels) if record.labels is None else record.labels
        self._nodes: dict[str, Group | Image | Label] = {
            **dataset.groups,
            **dataset.images,
            **labels,
        }

    def has_attributes(self, path: str, attributes: Json) -> bool:
        """Whether a node has none that a user has added or changed."""
        if (digest := self._digests.get(path + _OF_ATTRIBUTES)) and attributes:
            return _digest(_but_provenance(attributes)) == digest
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
        """Those of a finished output that may hold a user's corrections."""
        if self._record.copies is None:
            return [
                path for path in self.labels if has_other_pixels and (self._root / path).exists()
            ]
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
    """Of all at or below a path, by key. Only a file has one."""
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
    as_stored = json.loads(json.dumps(content))
    return hashlib.sha256(json.dumps(as_stored, sort_keys=True).encode()).hexdigest()[:16]
