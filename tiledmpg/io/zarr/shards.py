"""The index of a Zarr shard: each chunk's offset and length, in C order, and their checksum."""

import math
from collections.abc import Sequence
from typing import Any

import google_crc32c
import numpy as np

from tiledmpg.core.arrays import Array, Shape
from tiledmpg.core.text import Json

NOWHERE = 2**64 - 1
_ENTRY = np.dtype("<u8")
_CHECKSUM_BYTES = 4
_USUAL_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


def shard_of(chunks: dict[Shape, Any], grid: Shape) -> bytes:
    """The file that holds some encoded chunks, given by their places in its grid."""
    index, offset = np.full((*grid, 2), NOWHERE, _ENTRY), 0
    for place, data in chunks.items():
        index[place] = offset, len(data)
        offset += len(data)
    return b"".join([*chunks.values(), index.tobytes(), _checksum(index.tobytes())])


def has_usual_index(codecs: Sequence[Json]) -> bool:
    """Whether an array's shards are such as `shard_of` makes."""
    if [isinstance(codec, dict) and codec.get("name") for codec in codecs] != ["sharding_indexed"]:
        return False
    stated = codecs[0]["configuration"]
    is_last = stated.get("index_location", "end") == "end"
    return is_last and list(stated["index_codecs"]) == _USUAL_CODECS


def index_size(grid: Shape) -> int:
    """The bytes at the end of a shard with so many chunks."""
    return 2 * math.prod(grid) * _ENTRY.itemsize + _CHECKSUM_BYTES


def index_in(end: bytes, grid: Shape) -> Array | None:
    """From those bytes; None if they are damaged. An absent chunk is `NOWHERE`."""
    entries = end[:-_CHECKSUM_BYTES]
    if len(end) != index_size(grid) or end[-_CHECKSUM_BYTES:] != _checksum(entries):
        return None
    return np.frombuffer(entries, _ENTRY).reshape(*grid, 2)


def _checksum(index: bytes) -> bytes:
    return int(google_crc32c.value(index)).to_bytes(_CHECKSUM_BYTES, "little")
