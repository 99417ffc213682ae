"""Read a region of an N5 dataset.

TensorStore decodes the blocks. It does not fetch them, since it takes a dropped mount for zeros.
"""

import math
import struct
from typing import Any

import imagecodecs
import numpy as np
import tensorstore

from tiledmpg.core.boxes import (
    cells_from_the_middle,
    cells_under,
    corner_of,
    map_in_threads,
    pieces,
    relative_to,
    scaled,
)
from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array, Box, Json, Shape
from tiledmpg.io.image.pixels import BYTES_DECODED_AT_ONCE, Pixels
from tiledmpg.io.storage.faults import DamagedError, decoding
from tiledmpg.io.storage.location import Location
from tiledmpg.io.zarr.store import fetch_chunk

# What decoding needs. TensorStore refuses the other settings that Java stores.
_CODECS: dict[str, Json] = {
    **{name: {"type": name} for name in ("raw", "gzip", "bzip2", "xz", "zstd")},
    "blosc": {"type": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 0},
    "lz4": {"type": "raw"},  # it has none, and gets such blocks unpacked
}
_LZ4_PIECE = struct.Struct("<8sBII4x")
_LZ4_STORED = 0x10
_FETCHED_AT_ONCE = 8


class N5Pixels(Pixels):
    """The dataset in a folder. Its shape and blocks are given in NumPy's order."""

    def __init__(
        self, folder: Location, shape: Shape, blocks: Shape, dtype: str, compression: Json
    ) -> None:
        super().__init__(shape, dtype, blocks)
        if (codec := str(compression.get("type"))) not in _CODECS:
            raise InputError(
                f"{folder} is compressed with {codec!r:.40}, which is unsupported. "
                f"Export it with one of {', '.join(_CODECS)}."
            )
        self._folder, self._is_lz4 = folder, codec == "lz4"
        is_zlib = codec == "gzip" and bool(compression.get("useZlib"))
        self._codec = _CODECS[codec] | ({"useZlib": True} if is_zlib else {})

    def read(self, box: Box, out: Array) -> None:
        todo, decoder = list(pieces(box, self.chunks)), self._decoder()
        room = BYTES_DECODED_AT_ONCE // self.chunk_bytes
        for start in range(0, len(todo), step := min(max(room, 1), 8 * _FETCHED_AT_ONCE)):
            batch = todo[start : start + step]
            fetched = map_in_threads(self._fetch, batch, min(len(batch), _FETCHED_AT_ONCE))
            for piece, data in zip(batch, fetched, strict=True):
                target = relative_to(piece, corner_of(box))
                out[target] = 0 if data is None else self._decode(decoder, piece, data)

    def is_absent(self, box: Box) -> bool:
        keys = map(_key_of, cells_from_the_middle(cells_under(box, self.chunks)))
        return not any(self._folder.present(keys))

    def _key(self, piece: Box) -> str:
        return _key_of(corner_of(cells_under(piece, self.chunks)))

    def _fetch(self, piece: Box) -> bytes | None:
        return fetch_chunk(self._folder / self._key(piece), self._folder / "attributes.json")

    def _decoder(self) -> Any:
        """An array of one block, in memory."""
        sizes = list(self.chunks[::-1])
        metadata = {"dimensions": sizes, "blockSize": sizes, "dataType": self.dtype.name}
        spec = {
            "driver": "n5",
            "kvstore": "memory://",
            "metadata": metadata | {"compression": self._codec},
            "context": {"data_copy_concurrency": {"limit": 1}},
        }
        return tensorstore.open(spec, create=True).result()

    def _decode(self, decoder: Any, piece: Box, data: bytes) -> Array:
        block = scaled(cells_under(piece, self.chunks), self.chunks, self.shape)
        header = struct.Struct(f">HH{len(self.shape)}I")
        with decoding():
            sizes = header.unpack_from(data)[:1:-1]
            # A block at the edge may be cut to fit. TensorStore would pad any other with zeros.
            fits = zip(block, sizes, self.chunks, strict=True)
            if not all(part.stop - part.start <= size <= most for part, size, most in fits):
                raise DamagedError(f"the block {self._key(piece)} has the shape {sizes}")
            if self._is_lz4:
                size = math.prod(sizes) * self.dtype.itemsize
                data = data[: header.size] + _without_lz4(data[header.size :], size)
            decoder.kvstore.write("/".join("0" * len(sizes)), data).result()
            wanted = relative_to(piece, corner_of(block))
            return np.asarray(decoder.T[wanted].read(order="C").result())


def _key_of(block: Shape) -> str:
    return "/".join(map(str, reversed(block)))


def _without_lz4(data: bytes, size: int) -> bytes:
    """Java writes a run of pieces, each with a header. z5 writes one bare piece."""
    if not data.startswith(b"LZ4Block"):
        return bytes(imagecodecs.lz4_decode(data, out=size))
    parts, at = [], 0
    while size:
        magic, method, stored, length = _LZ4_PIECE.unpack_from(data, at)
        if magic != b"LZ4Block" or not 0 < length <= size:
            raise DamagedError("a block's LZ4 stream ends early")
        part = data[(at := at + _LZ4_PIECE.size) : at + stored]
        parts.append(part if method & _LZ4_STORED else imagecodecs.lz4_decode(part, out=length))
        at, size = at + stored, size - length
    return b"".join(parts)
