"""The index of a Zarr shard: each chunk's offset and length, in C order, and their checksum."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import google_crc32c
import numpy as np

from tiledmpg.aliases import Array, Json
from tiledmpg.boxes import Shape
from tiledmpg.storage.location import Location

_NOWHERE = 2**64 - 1
_ENTRY = np.dtype("<u8")
_CHECKSUM_BYTES = 4
_USUAL_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


def shard_of(chunks: dict[Shape, Any], grid: Shape) -> bytes:
    """The file that holds some encoded chunks, given by their places in its grid."""
    index, offset = np.full((*grid, 2), _NOWHERE, _ENTRY), 0
    for place, data in chunks.items():
        index[place] = offset, len(data)
        offset += len(data)
    return b"".join([*chunks.values(), index.tobytes(), _checksum(index.tobytes())])


def has_usual_index(codecs: Sequence[Json]) -> bool:
    """Whether an array's shards are such as `shard_of` makes."""
    if [codec.get("name") for codec in codecs] != ["sharding_indexed"]:
        return False
    stated = codecs[0]["configuration"]
    is_last = stated.get("index_location", "end") == "end"
    return is_last and list(stated["index_codecs"]) == _USUAL_CODECS


def absent_chunks(file: Location, grid: Shape) -> Array:
    """Those that a shard's index lists as never written. If it is damaged, none."""
    size = 2 * math.prod(grid) * _ENTRY.itemsize
    end = b""
    with contextlib.suppress(IsADirectoryError):
        end = file.fetch(-size - _CHECKSUM_BYTES) or b""
    if end[size:] != _checksum(end[:size]):
        return np.zeros(grid, bool)
    return np.asarray((np.frombuffer(end[:size], _ENTRY).reshape(*grid, 2) == _NOWHERE).all(-1))


def _checksum(index: bytes) -> bytes:
    return int(google_crc32c.value(index)).to_bytes(_CHECKSUM_BYTES, "little")
