"""Zarr v2 and v3: nodes, and plain arrays."""

import heapq
import itertools
import json
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.storage import StorePath

from tiledmpg.aliases import Array, Json
from tiledmpg.axes import letters_from_names
from tiledmpg.boxes import Box, Shape, cells_under, corner_of, pieces, relative_to, shape_of
from tiledmpg.errors import InputError
from tiledmpg.formats.image import Image
from tiledmpg.formats.limits import check_size, read_metadata
from tiledmpg.formats.location import Location, RemoteLocation
from tiledmpg.formats.pixels import BYTES_DECODED_AT_ONCE, OpenedOnDemand, SourceGoneError, native
from tiledmpg.formats.zarr_calls import get_box

METADATA_FILES = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")

_CHUNKS_LISTED_FOR_HINTS = 50_000


@dataclass(frozen=True)
class Node:
    """A Zarr array or group. `array` is the array's metadata."""

    location: Location
    attributes: Json
    array: Json | None

    def children(self) -> dict[str, "Node"]:
        """The nodes directly inside a group."""
        names = (name for name in self.location.names() if name not in METADATA_FILES)
        return {name: node for name in names if (node := read_node(self.location / name))}


def read_node(location: Location) -> Node | None:
    """The node at a place, or None."""
    if (document := _read_json(location / "zarr.json")) is not None:
        is_array = document.get("node_type") == "array"
        return Node(location, document.get("attributes") or {}, document if is_array else None)
    array = _read_json(location / ".zarray")
    if array is None and _read_json(location / ".zgroup") is None:
        return None
    return Node(location, _read_json(location / ".zattrs") or {}, array)


def _read_json(location: Location) -> Json | None:
    if (text := read_metadata(location)) is None:
        return None
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{location} is not valid JSON ({error}). Restore it from a copy."
        ) from error
    if not isinstance(document, dict):
        raise InputError(f"{location} is not Zarr metadata. Restore it from a copy.")
    return document


class ZarrPixels(OpenedOnDemand):
    """An array, opened from its metadata, which an unfinished output does not yet hold.

    Zarr reads a missing chunk as zeros. `witness` is a file that shows that the array is there.
    """

    def __init__(self, location: Location, metadata: Json, witness: Location | None = None) -> None:
        super().__init__()
        self._location, self._metadata, self._witness = location, metadata, witness
        self.shape: Shape = tuple(map(int, metadata["shape"]))
        check_size(self.shape, np.dtype(np.uint8), str(location))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about codecs and dtypes that are the writer's choice
            array = self.opened
        self.dtype = native(array.dtype)
        self.chunks: Shape = array.chunks
        self.file_shape: Shape = array.shards or array.chunks

    def open(self) -> Any:
        return zarr.Array.from_dict(StorePath(self._location.store()), dict(self._metadata))

    def read(self, box: Box, out: Array) -> None:
        is_local = not isinstance(self._location, RemoteLocation)
        if self.opened.shards and is_local:
            self._check_shards(box)
        # Zarr decodes all chunks of a request at once, so requests are kept small.
        room = BYTES_DECODED_AT_ONCE // (math.prod(self.chunks) * self.dtype.itemsize)
        batch = list(self.chunks)
        for axis, spanned in reversed(list(enumerate(shape_of(cells_under(box, self.chunks))))):
            batch[axis] = self.shape[axis] if spanned <= room else batch[axis] * max(room, 1)
            room //= spanned
        self._check_presence()
        for piece in pieces(box, batch):
            # An object store's client is bound to Zarr's own event loop.
            out[relative_to(piece, corner_of(box))] = (
                get_box(self.opened, piece) if is_local else self.opened[piece]
            )
            self._check_presence()

    def _check_presence(self) -> None:
        if self._witness is not None and not self._witness.exists():
            raise SourceGoneError(f"The input {self._location} is not there any more.")

    def _check_shards(self, box: Box) -> None:
        """Some releases of Zarr read a shard that was cut to nothing as zeros."""
        for shard in pieces(cells_under(box, self.file_shape), [1] * len(box)):
            key = self.opened.metadata.encode_chunk_key(corner_of(shard))
            if (stamp := (self._location / key).stamp()) is not None and not stamp.size:
                raise ValueError(f"the shard {key} is empty")

    def largest_files(self) -> Iterator[Shape]:
        """Corners of the largest stored chunks. Signal compresses worse than background."""
        files = itertools.islice(self._location.walk(), _CHUNKS_LISTED_FOR_HINTS)
        for key, _ in heapq.nlargest(64, files, key=lambda file: file[1].size):
            index = [int(number) for number in re.findall(r"\d+", key)]
            if len(index) == len(self.shape):
                yield tuple(i * size for i, size in zip(index, self.file_shape, strict=True))


def read_array(node: Node) -> Image:
    """A plain array, with its axes if its dimensions are named."""
    assert node.array is not None
    # An object store that cannot be reached says so, and needs no witness.
    name = ".zarray" if node.array.get("zarr_format") == 2 else "zarr.json"
    witness = None if isinstance(node.location, RemoteLocation) else node.location / name
    pixels = ZarrPixels(node.location, node.array, witness)
    names = node.array.get("dimension_names") or node.attributes.get("_ARRAY_DIMENSIONS")
    axes = letters_from_names(names) if isinstance(names, list) else None
    return Image(pixels, axes, attributes=node.attributes, hints=pixels.largest_files)
