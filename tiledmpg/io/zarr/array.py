"""Zarr v2 and v3: nodes and arrays, and whether their metadata leads to the files that are there.

Zarr reads a chunk that it does not find as the fill value, so a wrong key gives a blank image."""

import contextlib
import functools
import heapq
import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np
import zarr.dtype
import zarr.registry
from zarr.errors import ZarrFutureWarning, ZarrUserWarning

from tiledmpg.core.boxes import (
    cells_from_the_middle,
    cells_under,
    corner_of,
    grid_shape,
    grown,
    pieces,
    relative_to,
    shape_of,
)
from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array, Box, Json, Shape
from tiledmpg.io.image.file_pixels import OpenedOnDemand
from tiledmpg.io.image.image import Image
from tiledmpg.io.image.limits import MOST_FIELDS, check_size, read_metadata
from tiledmpg.io.image.pixels import BYTES_DECODED_AT_ONCE
from tiledmpg.io.storage.faults import decoding, modules_passed, without_warnings
from tiledmpg.io.storage.location import LITTER, Location
from tiledmpg.io.zarr import store
from tiledmpg.io.zarr.calls import get_box
from tiledmpg.io.zarr.chunks import NOWHERE, has_usual_index, index_in, index_size
from tiledmpg.io.zarr.shortcut import Shortcut
from tiledmpg.io.zarr.store import ChunkFiles

_CHUNKS_LISTED_FOR_HINTS = 50_000
_CODEC_MODULES = ("zarr.codecs", "zarr.abc.codec")
METADATA_FILES = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
OME_XML = "OME/METADATA.ome.xml"

_FILES_TRIED = 1000


@dataclass(frozen=True)
class Node:
    """A Zarr array or group. `array` is the array's metadata."""

    location: Location
    attributes: Json
    array: Json | None

    @property
    def array_file(self) -> Location:
        """The file that makes it an array."""
        is_v2 = (self.array or {}).get("zarr_format") == 2
        return self.location / (".zarray" if is_v2 else "zarr.json")

    def children(self) -> dict[str, "Node"]:
        """The nodes directly inside a group. If none can be listed, those that count from 0."""
        if listed := self.location.names():
            names = (name for name in listed if name not in METADATA_FILES)
            return {name: node for name in names if (node := read_node(self.location / name))}
        found: dict[str, Node] = {}
        while len(found) < MOST_FIELDS and (node := read_node(self.location / str(len(found)))):
            found[str(len(found))] = node
        return found


def read_node(location: Location) -> Node | None:
    document = read_json(location / "zarr.json")
    if document is not None:
        is_array = document.get("node_type") == "array"
        return Node(location, document.get("attributes") or {}, document if is_array else None)
    array = read_json(location / ".zarray")
    if array is None and read_json(location / ".zgroup") is None:
        return None
    return Node(location, read_json(location / ".zattrs") or {}, array)


def read_json(location: Location) -> Json | None:
    """A document of metadata; None if it is absent."""
    if (text := read_metadata(location)) is None:
        return None
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{location} is not valid JSON ({error}). Restore it from a copy."
        ) from error
    if not isinstance(document, dict):
        raise InputError(f"{location} is not a table of metadata. Restore it from a copy.")
    return document


def without_zarr_warnings() -> contextlib.AbstractContextManager[None]:
    """Silence Zarr's warnings of codecs and dtypes, which the input's writer chose."""
    return without_warnings(ZarrFutureWarning, ZarrUserWarning)


def read_box(array: Any, box: Box, out: Array) -> None:
    """Copy a box. Of all that can go wrong inside Zarr, only a codec's error is damage."""
    try:
        return get_box(array, box, out)
    except Exception as raised:
        error = raised
    while isinstance(error, ExceptionGroup):
        error = error.exceptions[0]
    modules = modules_passed(error)
    if store.__name__ not in modules and any(m.startswith(_CODEC_MODULES) for m in modules):
        with decoding():
            raise error
    raise error


class _Opened:
    """The two ways to an array's pixels. Zarr's is made when it is first needed."""

    def __init__(self, files: ChunkFiles, metadata: Json) -> None:
        self.files, self._metadata = files, metadata
        self.parsed = store.without_chunks(metadata).metadata
        self.shortcut = Shortcut(files, metadata)

    @functools.cached_property
    def array(self) -> Any:
        return store.open_array(self.files, self._metadata)


class ZarrPixels(OpenedOnDemand):
    """An array. See `ChunkFiles` for its arguments."""

    def __init__(self, location: Location, metadata: Json, witness: Location | None) -> None:
        self._location, self._metadata, self._witness = location, metadata, witness
        shape = tuple(map(int, metadata["shape"]))
        check_size(shape, np.dtype(np.uint8), str(location))
        with without_zarr_warnings():
            like = store.without_chunks(metadata)
        self.file_shape: Shape = like.shards or like.chunks
        super().__init__(shape, like.dtype, like.chunks)

    def open(self) -> _Opened:
        return _Opened(ChunkFiles(self._location, self._witness), self._metadata)

    def read(self, box: Box, out: Array) -> None:
        if self.opened.shortcut.read(box, out):
            return
        # Zarr decodes all chunks of a request at once, so requests are kept small.
        room = BYTES_DECODED_AT_ONCE // self.chunk_bytes
        batch = list(self.chunks)
        for axis, spanned in reversed(list(enumerate(shape_of(cells_under(box, self.chunks))))):
            batch[axis] = self.shape[axis] if spanned <= room else batch[axis] * max(room, 1)
            room //= spanned
        for piece in pieces(box, batch):
            read_box(self.opened.array, piece, out[relative_to(piece, corner_of(box))])

    def is_absent(self, box: Box) -> bool:
        files = cells_from_the_middle(cells_under(box, self.file_shape))
        keys = map(self.opened.parsed.encode_chunk_key, files)
        return all(self._lacks(key, box) for key in self._location.present(keys))

    def _lacks(self, key: str, box: Box) -> bool:
        """Whether a file is a shard without any chunk in a box."""
        if not has_usual_index(self._metadata.get("codecs") or ()):
            return False
        grid = grid_shape(self.file_shape, self.chunks)
        corner = np.multiply(_index_of(key), grid).tolist()
        inside = grown(relative_to(cells_under(box, self.chunks), corner), (0,) * len(grid), grid)
        index = index_in(self.opened.files.fetch(key, -index_size(grid)) or b"", grid)
        return index is not None and bool((index[inside] == NOWHERE).all())

    def largest_files(self) -> Iterator[Shape]:
        """Corners of the largest stored chunks. Signal compresses worse than background."""
        files = itertools.islice(self._location.walk(), _CHUNKS_LISTED_FOR_HINTS)
        for key, _ in heapq.nlargest(64, files, key=lambda file: file[1].size):
            if len(index := _index_of(key)) == len(self.shape):
                yield tuple(i * size for i, size in zip(index, self.file_shape, strict=True))


def _index_of(key: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", key)]


def read_array(node: Node, usual_separator: str = ".") -> Image:
    """A plain array, with its axes if its dimensions are named."""
    assert node.array is not None
    check_is_supported(node.location, node.array)
    metadata = with_true_separator(node.location, node.array, usual_separator)
    pixels = ZarrPixels(node.location, metadata, node.array_file)
    names = metadata.get("dimension_names") or node.attributes.get("_ARRAY_DIMENSIONS")
    names = names if isinstance(names, list) else None
    is_nested = metadata.get("dimension_separator") == "/" != node.array.get("dimension_separator")
    return Image(
        pixels,
        names,
        attributes=node.attributes,
        conversions=("chunks taken from nested folders",) * is_nested,
        hints=pixels.largest_files,
    )


def with_hidden_absence(image: Image, location: Location) -> Image:
    return image.warning(*filter(None, [location.refusals_warning()]))


def check_is_supported(location: Location, metadata: Json) -> None:
    """Refuse valid Zarr that this installation cannot decode."""
    if feature := next(_unsupported(metadata), None):
        raise InputError(
            f"{location} uses the {feature:.80}, which is unsupported. Install the package that "
            "adds it to Zarr, if there is one, or write the array again without it."
        )


def _unsupported(metadata: Json) -> Iterator[str]:
    def name(entry: Any) -> Any:
        return entry.get("name", entry.get("id")) if isinstance(entry, dict) else entry

    if (grid := name(metadata.get("chunk_grid", "regular"))) != "regular":
        yield f"chunk grid {grid!r}"
    if (keys := name(metadata.get("chunk_key_encoding", "v2"))) not in ("default", "v2"):
        yield f"chunk key encoding {keys!r}"
    if "data_type" in metadata and not _is_found(_dtype_of, metadata["data_type"]):
        yield f"dtype {name(metadata['data_type'])!r}"
    for each in metadata.get("storage_transformers") or ():
        yield f"storage transformer {name(each)!r}"
    for each in filter(None, (metadata.get("compressor"), *(metadata.get("filters") or ()))):
        if not _is_found(numcodecs.get_codec, each):
            yield f"codec {name(each)!r}"
    for each in metadata.get("codecs") or ():
        if not _is_found(zarr.registry.get_codec_class, name(each)):
            yield f"codec {name(each)!r}"
        elif name(each) == "sharding_indexed":
            yield from _unsupported(each["configuration"])


def _dtype_of(stated: Any) -> object:
    return zarr.dtype.parse_dtype(stated, zarr_format=3)


def _is_found(find: Any, codec: Any) -> bool:
    try:
        find(codec)
    except (ImportError, KeyError, TypeError, ValueError):
        return False
    return True


def with_true_separator(location: Location, metadata: Json, usual: str) -> Json:
    """Zarr v2 may leave open how its keys are spelled. If its files do too, `usual` counts."""
    is_open = metadata.get("zarr_format") == 2 and not metadata.get("dimension_separator")
    spellings = [metadata | {"dimension_separator": s} for s in (usual, *"./".replace(usual, ""))]
    candidates = spellings if is_open else [metadata]
    origin = ["0"] * len(metadata["shape"])
    for candidate in candidates:
        if (location / _key(candidate, origin)).exists():
            return candidate
    files = (key for key, _ in location.walk() if not _is_litter(key.rpartition("/")[2]))
    keys = list(itertools.islice(files, _FILES_TRIED))
    for candidate in candidates:
        pattern = _key(candidate, ["#"] * len(origin)).replace(".", r"\.")
        pattern = pattern.replace("#", "(0|[1-9][0-9]*)")
        if not keys or any(re.fullmatch(pattern, key) for key in keys):
            return candidate
    raise InputError(
        f"{location} holds files such as {keys[0]!r}, but none that is named like its chunks, such "
        f"as {_key(candidates[0], origin)!r}. Correct its metadata, or copy it again."
    )


def _key(metadata: Json, index: list[str]) -> str:
    if metadata.get("zarr_format") == 2:
        return str(metadata["dimension_separator"]).join(index)
    encoding = metadata["chunk_key_encoding"]
    encoding = encoding if isinstance(encoding, dict) else {"name": encoding}
    is_default = encoding["name"] == "default"
    separator = (encoding.get("configuration") or {}).get("separator", "/" if is_default else ".")
    return str(separator).join(["c"] * is_default + index)


def _is_litter(name: str) -> bool:
    return name.startswith(".") or name in (*METADATA_FILES, *LITTER)
