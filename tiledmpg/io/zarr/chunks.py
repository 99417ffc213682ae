"""Chunks as bytes: a shard's index, and a guard for Blosc, which reads past a cut chunk's end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
from zarr.abc.buffer import Buffer
from zarr.abc.codec import BytesBytesCodec

from tiledmpg.core.values import Array, Json, Shape
from tiledmpg.io.storage.faults import DamagedError

_HEADER_BYTES = 16
_STORED_SIZE = slice(12, 16)
NOWHERE = 2**64 - 1
_ENTRY = np.dtype("<u8")
_CHECKSUM_BYTES = 4
_USUAL_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


def check_is_whole(chunk: Any) -> None:
    """Raise `DamagedError` if a chunk has fewer bytes than its header says."""
    data = memoryview(chunk).cast("B")
    stated = max(int.from_bytes(data[_STORED_SIZE], "little"), _HEADER_BYTES)
    if len(data) < stated:
        raise DamagedError(f"a chunk is cut short: it has {len(data):,} of {stated:,} bytes")


class CheckedBlosc(numcodecs.Blosc):  # type: ignore[misc]
    """The codec of Zarr v2."""

    def decode(self, buf: Any, out: Any = None) -> Any:
        check_is_whole(buf)
        return super().decode(buf, out)


@dataclass(frozen=True)
class _BloscCheck(BytesBytesCodec):
    """A codec of Zarr v3 that changes nothing. It follows Blosc, and so decodes before it."""

    is_fixed_size = True

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        return input_byte_length

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: Any) -> Buffer:
        check_is_whole(chunk_data.as_numpy_array())
        return chunk_data


def with_checked_blosc(metadata: Json) -> Json:
    """An array's metadata, with codecs that check each chunk."""
    if metadata.get("zarr_format") != 2:
        return metadata | {"codecs": _checked_codecs(metadata["codecs"])}
    filters = metadata.get("filters") and list(map(_checked_v2, metadata["filters"]))
    return metadata | {"compressor": _checked_v2(metadata.get("compressor")), "filters": filters}


def _checked_v2(codec: Json | None) -> object:
    return CheckedBlosc() if codec and codec["id"] == "blosc" else codec


def _checked_codecs(codecs: list[Any]) -> list[Any]:
    checked = []
    for codec in codecs:
        name = codec["name"] if isinstance(codec, dict) else codec
        if name == "sharding_indexed":
            stated = codec["configuration"]
            inner = stated | {"codecs": _checked_codecs(stated["codecs"])}
            codec = codec | {"configuration": inner}
        checked += [codec, _BloscCheck()] if name in ("blosc", "numcodecs.blosc") else [codec]
    return checked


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
    """A shard's index from its last bytes; None if damaged. An absent chunk is `NOWHERE`."""
    entries = end[:-_CHECKSUM_BYTES]
    if len(end) != index_size(grid) or end[-_CHECKSUM_BYTES:] != _checksum(entries):
        return None
    return np.frombuffer(entries, _ENTRY).reshape(*grid, 2)


def _checksum(index: bytes) -> bytes:
    return int(google_crc32c.value(index)).to_bytes(_CHECKSUM_BYTES, "little")
