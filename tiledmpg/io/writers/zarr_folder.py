"""Finish a Zarr output: copy its tables, and write the metadata that makes it an image."""

import functools
import json
import logging
import pickle
import posixpath
from collections.abc import Iterator
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore

from tiledmpg.core.boxes import pieces, shape_of, whole
from tiledmpg.core.values import Json
from tiledmpg.io.storage.faults import reading
from tiledmpg.io.storage.location import Location
from tiledmpg.io.writers.layout import Layout
from tiledmpg.io.zarr.array import METADATA_FILES, Node, read_box, read_node, without_zarr_warnings
from tiledmpg.io.zarr.store import ChunkFiles, open_array
from tiledmpg.io.zarr.stored_array import ZarrFormat

_log = logging.getLogger(__name__)

PROVENANCE_KEY = "tiledmpg"


def write_inner_files(layout: Layout, root: Location, scratch: Location) -> None:
    """Copy the companions, and write all metadata but the root's."""
    if layout.kind == "zarr":
        return
    for path, place in layout.companions.items():
        for key, data in files_to_copy(place, layout.zarr_format):
            (root / path / key).write(data, scratch)
    folders = [("", {key: text.encode() for key, text in layout.documents.items()})]
    folders += [(level.array.path, level.array.documents()) for level in layout.levels]
    groups = ((path, attributes) for path, attributes in layout.groups.items() if path)
    folders += [(path, _group_documents(each, layout.zarr_format)) for path, each in groups]
    inner = {posixpath.join(path, key): files[key] for path, files in folders for key in files}
    root.write_all(inner, scratch)


def publish(layout: Layout, root: Location, scratch: Location, provenance: Json) -> None:
    """Write the root's metadata, which makes the folder an image."""
    own = {PROVENANCE_KEY: provenance}
    if layout.kind == "zarr":
        documents = layout.levels[0].array.documents(own)
    else:
        documents = _group_documents(layout.groups[""] | own, layout.zarr_format)
    for key, data in documents.items():
        (root / key).write(data, scratch)


def _group_documents(attributes: Json, zarr_format: ZarrFormat) -> dict[str, bytes]:
    documents: dict[str, Json] = (
        {".zattrs": attributes, ".zgroup": {"zarr_format": 2}}
        if zarr_format == 2
        else {"zarr.json": {"zarr_format": 3, "node_type": "group", "attributes": attributes}}
    )
    return {key: _indented(pickle.dumps(document)) for key, document in documents.items()}


@functools.lru_cache(maxsize=4)  # that is slow, and the fields of a plate are often alike
def _indented(document: bytes) -> bytes:
    return json.dumps(pickle.loads(document), indent=2).encode()


def files_to_copy(source: Location, zarr_format: ZarrFormat) -> Iterator[tuple[str, bytes]]:
    with reading(source):
        yield from _files(source, zarr_format)


def _files(source: Location, zarr_format: ZarrFormat) -> Iterator[tuple[str, bytes]]:
    """A file or a folder's files, by key. Zarr nodes of the other format are converted."""
    node = read_node(source) if source.is_folder() else None
    if node is None or (source / "zarr.json").exists() == (zarr_format == 3):
        yield from _plain_files(source)
    elif node.array is not None:
        yield from _converted_array(node, zarr_format)
    else:
        for name in source.names():
            if name not in METADATA_FILES:
                yield from _below(name, _files(source / name, zarr_format))
        yield from _group_documents(node.attributes, zarr_format).items()


def _plain_files(source: Location) -> Iterator[tuple[str, bytes]]:
    """The files at or below a place. It was listed, so if it is not there now, it has gone."""
    if source.is_folder():
        for name in source.names():
            yield from _below(name, _plain_files(source / name))
    elif source.is_behind_broken_link():
        _log.warning("%s is a link whose target is not there, so it is not copied.", source)
    else:
        yield "", source.read()


def _below(name: str, files: Iterator[tuple[str, bytes]]) -> Iterator[tuple[str, bytes]]:
    return ((f"{name}/{key}".rstrip("/"), data) for key, data in files)


def _converted_array(node: Node, zarr_format: ZarrFormat) -> Iterator[tuple[str, bytes]]:
    assert node.array is not None
    files: dict[str, Any] = {}
    with without_zarr_warnings():
        source = open_array(ChunkFiles(node.location, node.array_file), node.array)
        chunks = tuple(max(size, 1) for size in source.chunks)
        copy = zarr.create_array(
            MemoryStore(files),
            shape=source.shape,
            chunks=chunks,
            dtype=str if source.dtype.kind in "OT" else source.dtype,
            attributes=node.attributes,
            zarr_format=zarr_format,
        )

    def written() -> Iterator[tuple[str, bytes]]:
        while files:
            key, data = files.popitem()
            yield key, data.to_bytes()

    yield from written()
    for box in pieces(whole(source.shape), chunks):
        read_box(source, box, values := np.empty(shape_of(box), source.dtype))
        copy[box] = values
        yield from written()
