"""A shortcut to chunks on a quick disk, with the usual codecs.

Zarr spends ten times its decoding on a small chunk, and takes new memory for each large one.
This gives up at anything unexpected. Zarr then reads the box, and says what is wrong with it.
"""

import math
from collections.abc import Callable
from typing import Any

import numcodecs
import numpy as np

from tiledmpg.core.boxes import cells_under, corner_of, grid_shape, pieces, relative_to
from tiledmpg.core.values import Array, Box, Json, Shape
from tiledmpg.io.zarr.chunks import NOWHERE, CheckedBlosc, has_usual_index, index_in, index_size
from tiledmpg.io.zarr.store import ChunkFiles, without_chunks

_MOST_ROOM = 2**26
_Decoder = Callable[[bytes, Array], Any]  # a file, and room for its content that it may use


class Shortcut:
    def __init__(self, files: ChunkFiles, metadata: Json) -> None:
        like = without_chunks(metadata)
        self._files, self._key_of = files, like.metadata.encode_chunk_key
        self._chunk: Shape = like.chunks
        self._file: Shape = like.shards or like.chunks
        self._is_sharded = has_usual_index(metadata.get("codecs") or ())
        self._fill = 0 if like.fill_value is None else like.fill_value
        self._dtype = like.dtype
        self._coding = _coding(metadata)

    def read(self, box: Box, out: Array) -> bool:
        """Copy a box into `out`, and say whether that worked."""
        if self._coding is None or self._files.is_slow:
            return False
        corner, size = corner_of(box), math.prod(self._chunk) * self._dtype.itemsize
        room = np.empty(size if size <= _MOST_ROOM else 0, np.uint8)
        for part in pieces(box, self._file):
            key = self._key_of(corner_of(cells_under(part, self._file)))
            try:
                fetch = self._fetcher(key)
                for piece in pieces(part, self._chunk):
                    if self._files.is_slow:
                        return False
                    cell = corner_of(cells_under(piece, self._chunk))
                    start = [index * size for index, size in zip(cell, self._chunk, strict=True)]
                    chunk = self._decoded(fetch(cell), room)
                    out[relative_to(piece, corner)] = chunk[relative_to(piece, start)]
            except _UnexpectedError:
                return False
        return True

    def _fetcher(self, key: str) -> Callable[[Shape], bytes | None]:
        """Gives a chunk of one file, by its place in the array's grid."""
        if not self._is_sharded:
            return lambda _: self._files.fetch(key)
        grid = grid_shape(self._file, self._chunk)
        if (end := self._files.fetch(key, -index_size(grid))) is None:
            return lambda _: None
        if (index := index_in(end, grid)) is None:
            raise _UnexpectedError

        def fetch(cell: Shape) -> bytes | None:
            start, size = index[tuple(i % n for i, n in zip(cell, grid, strict=True))].tolist()
            return None if start == size == NOWHERE else self._files.fetch(key, start, start + size)

        return fetch

    def _decoded(self, data: bytes | None, room: Array) -> Array:
        assert self._coding
        if data is None:
            return np.broadcast_to(self._fill, self._chunk)
        decode, order = self._coding
        try:
            flat = np.frombuffer(decode(data, room), self._dtype.newbyteorder(order))
            return flat.reshape(self._chunk)
        except Exception as error:  # each codec has errors of its own
            raise _UnexpectedError from error


class _UnexpectedError(Exception):
    pass


def _coding(metadata: Json) -> tuple[_Decoder, Any] | None:
    """What unpacks a chunk, and the order of its bytes, if that is all there is to it."""
    if metadata.get("zarr_format") == 2:
        if metadata.get("filters") or metadata["order"] != "C":
            return None
        names = [each["id"] for each in [metadata.get("compressor")] if each]
        order = metadata["dtype"][0]
    else:
        codecs = metadata["codecs"]
        first, *rest = codecs[0]["configuration"]["codecs"] if has_usual_index(codecs) else codecs
        if not all(isinstance(each, dict) for each in (first, *rest)) or first["name"] != "bytes":
            return None
        names = [each["name"] for each in rest]
        endian = (first.get("configuration") or {}).get("endian", "")
        order = {"little": "<", "big": ">"}.get(endian, "=")
    decoder = _DECODERS.get(tuple(names))
    return decoder and (decoder, order)


def _without_blosc(data: bytes, room: Array) -> Any:
    """Decode a chunk. Given more room than its header states, Blosc would leave the rest."""
    fits = 0 < room.size == int.from_bytes(data[4:8], "little")
    return CheckedBlosc().decode(data, room if fits else None)


_DECODERS: dict[tuple[str, ...], _Decoder] = {
    (): lambda data, _: data,
    ("blosc",): _without_blosc,
    ("gzip",): lambda data, _: numcodecs.GZip().decode(data),
    ("zstd",): lambda data, _: numcodecs.Zstd().decode(data),
}
