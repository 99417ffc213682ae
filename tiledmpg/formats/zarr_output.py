"""Finish a Zarr output: copy its tables, and write the metadata that makes it an image."""

import json
import warnings
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore

from tiledmpg.aliases import Json
from tiledmpg.boxes import pieces, whole
from tiledmpg.formats.layout import Layout
from tiledmpg.formats.location import Location
from tiledmpg.formats.stored_array import ZarrFormat
from tiledmpg.formats.zarr_array import METADATA_FILES, Node, read_node

PROVENANCE_KEY = "tiledmpg"


def publish(layout: Layout, root: Location, scratch: Location, provenance: Json) -> None:
    """Write all metadata, the root's last."""

    def write(path: str, documents: dict[str, Any]) -> None:
        for key, data in documents.items():
            (root / path / key).write(data, scratch)

    if layout.kind == "zarr":
        write("", layout.parts[0].array.documents({PROVENANCE_KEY: provenance}))
        return
    for path, place in layout.companions.items():
        _copy(place, root / path, scratch, layout.zarr_format)
    for part in layout.parts:
        write(part.array.path, part.array.documents())
    for path in sorted(layout.groups, key=len, reverse=True):
        attributes = layout.groups[path] | ({} if path else {PROVENANCE_KEY: provenance})
        write(path, _group_documents(attributes, layout.zarr_format))


def _group_documents(attributes: Json, zarr_format: ZarrFormat) -> dict[str, bytes]:
    documents: dict[str, Json] = (
        {".zattrs": attributes, ".zgroup": {"zarr_format": 2}}
        if zarr_format == 2
        else {"zarr.json": {"zarr_format": 3, "node_type": "group", "attributes": attributes}}
    )
    return {key: json.dumps(document, indent=2).encode() for key, document in documents.items()}


def _copy(source: Location, target: Location, scratch: Location, zarr_format: ZarrFormat) -> None:
    """Copy a file or a folder, converting Zarr nodes if their format differs."""
    node = read_node(source)
    if node is None or (source / "zarr.json").exists() == (zarr_format == 3):
        for key, _ in source.walk():
            (target / key).write((source / key).read(), scratch)
    elif node.array is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that text has no final specification in Zarr v3
            _convert_array(node, target, scratch, zarr_format)
    else:
        for name in source.names():
            if name not in METADATA_FILES:
                _copy(source / name, target / name, scratch, zarr_format)
        for key, data in _group_documents(node.attributes, zarr_format).items():
            (target / key).write(data, scratch)


def _convert_array(
    node: Node, target: Location, scratch: Location, zarr_format: ZarrFormat
) -> None:
    source = zarr.open_array(node.location.store(), mode="r")
    files: dict[str, Any] = {}
    chunks = tuple(max(size, 1) for size in source.chunks)
    copy = zarr.create_array(
        MemoryStore(files),
        shape=source.shape,
        chunks=chunks,
        dtype=str if source.dtype.kind in "OT" else source.dtype,
        attributes=node.attributes,
        zarr_format=zarr_format,
    )

    def flush() -> None:
        while files:
            key, data = files.popitem()
            (target / key).write(data.to_bytes(), scratch)

    flush()
    for box in pieces(whole(source.shape), chunks):
        copy[box] = np.asarray(source[box])
        flush()
