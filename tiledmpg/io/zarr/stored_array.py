"""One output array: its layout, and its shards as bytes.

The job encodes and stores the files itself. So each file appears whole or not at all, and the
metadata, without which no reader opens the array, can come last.
"""

import copy
import enum
import functools
import itertools
import json
import math
import operator
import posixpath
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numcodecs
import numpy as np
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from tiledmpg.core.boxes import (
    cells_under,
    corner_of,
    grid_shape,
    pieces,
    relative_to,
    scaled,
    whole,
)
from tiledmpg.core.errors import JobError
from tiledmpg.core.values import Array, Box, DType, Json, Shape, constant_of, is_volume
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.storage.faults import DamagedError, SourceGoneError, with_retries
from tiledmpg.io.storage.location import Location
from tiledmpg.io.zarr.array import ZarrPixels
from tiledmpg.io.zarr.chunks import shard_of

ZarrFormat = Literal[2, 3]

_FEWEST_SHARDS = 16
_SIDES = ((2, 2048), (8, 1024), (32, 512), (128, 256))  # by the most planes that go with them
_SHARD_PIXELS, _MOST_FRAMES = 2**22, 1024
_FRAMES_TOGETHER = (32, 8)  # of planes, and of volumes


class Compression(NamedTuple):
    """The settings of Blosc with Zstandard that suit one kind of array."""

    level: int
    shuffle: Literal["shuffle", "bitshuffle"]
    block_bytes: int = 2**20  # Blosc's own blocks are slower and larger

    @classmethod
    def of(cls, dtype: DType, is_compact: bool) -> "Compression":
        """The settings for a dtype. Only a compact result repays a high level."""
        if is_compact:  # Zstandard looks for its shortest matches only in a block this small
            return cls(8, "shuffle", 2**18)
        return cls(1, "bitshuffle" if dtype.kind == "f" else "shuffle")

    @property
    def codec(self) -> numcodecs.Blosc:
        """The codec of Zarr v2, which encodes the chunks of either version."""
        shuffle = getattr(numcodecs.Blosc, self.shuffle.upper())
        return numcodecs.Blosc("zstd", self.level, shuffle, self.block_bytes)


@dataclass(frozen=True)
class StoredArray:
    """Zarr v2 has no shards; there `shard` is the group of chunks written at once.

    The axes that were `guessed` get no name.
    """

    path: str
    axes: str
    shape: Shape
    dtype: DType
    shard: Shape
    chunks: Shape
    zarr_format: ZarrFormat
    attributes: Json = field(default_factory=dict, hash=False)
    is_compact: bool = False
    guessed: str = ""

    @property
    def compression(self) -> Compression:
        return Compression.of(self.dtype, self.is_compact)

    @functools.cached_property
    def grid(self) -> Shape:
        """The number of shards along each axis."""
        return grid_shape(self.shape, self.shard)

    def box_of(self, shards: Box) -> Box:
        """The pixels of a box of shards."""
        return scaled(shards, self.shard, self.shape)

    def encode(self, box: Box, pixels: Array) -> dict[str, Any]:
        """The files of one shard, by their keys in the output. One that is all zero has none."""
        if constant_of(pixels) == 0:
            return {}
        places = itertools.product(*map(range, grid_shape(pixels.shape, self.chunks)))
        chunks = {
            place: _encoded(pixels[part], self.chunks, self.zarr_format, self.compression)
            for place, part in zip(places, pieces(whole(pixels.shape), self.chunks), strict=True)
        }
        if self.zarr_format == 2:
            first = corner_of(cells_under(box, self.chunks))
            return {self._key(map(operator.add, first, at)): data for at, data in chunks.items()}
        key = self._key(["c", *map(operator.floordiv, corner_of(box), self.shard)])
        return {key: shard_of(chunks, grid_shape(self.shard, self.chunks))}

    def documents(self, extra_attributes: Json | None = None) -> dict[str, bytes]:
        """The metadata files, with the one that makes it an array last."""
        attributes = json.dumps({**self.attributes, **(extra_attributes or {})})
        return dict(_documents(replace(self, path="", attributes={}), attributes))

    def _key(self, parts: Iterable[object]) -> str:
        return posixpath.join(self.path, "/".join(map(str, parts)))


def _encoded(
    pixels: Array, shape: Shape, zarr_format: ZarrFormat, compression: Compression
) -> bytes:
    """A chunk. One at the array's border is filled up."""
    dtype = pixels.dtype.newbyteorder("<" if zarr_format == 3 else "=")
    if (value := constant_of(pixels)) is not None:
        return _encoded_constant(np.array(value, dtype).tobytes(), dtype, shape, compression)
    chunk = (np.empty if pixels.shape == shape else np.zeros)(shape, dtype)
    chunk[whole(pixels.shape)] = pixels
    return bytes(compression.codec.encode(chunk))


@functools.lru_cache(maxsize=16)
def _encoded_constant(value: bytes, dtype: DType, shape: Shape, compression: Compression) -> bytes:
    return bytes(compression.codec.encode(np.full(shape, np.frombuffer(value, dtype)[0], dtype)))


@functools.lru_cache(maxsize=64)  # the fields of a plate are alike
def _documents(array: StoredArray, attributes: str) -> dict[str, bytes]:
    level, shuffle, block_bytes = array.compression
    codec = BloscCodec(cname="zstd", clevel=level, shuffle=shuffle, blocksize=block_bytes)
    names = tuple(None if letter in array.guessed else letter for letter in array.axes)
    options: Json = {"shards": array.shard, "compressors": codec, "dimension_names": names}
    if array.zarr_format == 2:
        options = {
            "compressors": array.compression.codec.get_config(),
            "chunk_key_encoding": {"name": "v2", "separator": "/"},
        }
    files: dict[str, Any] = {}
    zarr.create_array(
        MemoryStore(files),
        shape=array.shape,
        dtype=array.dtype,
        chunks=array.chunks,
        fill_value=0,
        zarr_format=array.zarr_format,
        attributes=json.loads(attributes),
        **options,
    )
    return {key: files[key].to_bytes() for key in sorted(files, key=lambda key: key != ".zattrs")}


def usual_shard(
    sizes: dict[str, int], reach: int = 0, most_frames: int = _MOST_FRAMES
) -> dict[str, int]:
    """A shard of 4 to 8 million pixels, or smaller so that a small image has work for all cores.

    It has several time points if they are small. If they `reach` so far into each other, it has
    several in any case, and up to twice the pixels.
    """
    depth = 128 if sizes.get("z", 1) > 128 else sizes.get("z", 1)
    frames = _FRAMES_TOGETHER[is_volume(depth)] if reach else 1
    layers = depth * max(frames // 2, 1)
    side = next((side for most, side in _SIDES if layers <= most), 128)
    smallest = 512 if depth == 1 else 256 if depth <= 8 else 128

    def shard() -> dict[str, int]:
        return {a: {"t": frames, "z": depth, "y": side, "x": side}.get(a, 1) for a in sizes}

    if not reach and sizes.get("z", 1) <= depth and max(sizes["y"], sizes["x"]) <= side:
        frame = depth * sizes["y"] * sizes["x"]
        frames = 2 ** int(math.log2(max(min(_SHARD_PIXELS // frame, most_frames), 1)))
        while frames > 1 and _count(sizes, shard()) < _FEWEST_SHARDS:
            frames //= 2
    while side > smallest and _count(sizes, shard()) < _FEWEST_SHARDS:
        side //= 2
    while frames >= 2 * max(reach, 1) and _count(sizes, shard()) < _FEWEST_SHARDS:
        frames //= 2
    return shard()


def shard_of_tiles(sizes: dict[str, int], tile: dict[str, int], reach: int) -> dict[str, int]:
    """Whole tiles, up to about the usual shard."""
    usual, shard = usual_shard(sizes, reach), dict(tile)
    while growing := [
        a for a in "zyx" if a in sizes and 2 * shard[a] <= usual[a] and shard[a] < sizes[a]
    ]:
        axis = min(growing, key=shard.__getitem__)
        larger = {**shard, axis: 2 * shard[axis]}
        if _count(sizes, larger) < _FEWEST_SHARDS:
            break
        shard = larger
    return shard


def fit_chunks(sizes: dict[str, int], shard: dict[str, int], by_plane: bool) -> tuple[Shape, Shape]:
    """The shard, cut down to the image, and chunks of about a megabyte that divide it."""
    is_deep = is_volume(sizes.get("z", 1)) and not by_plane
    wanted = {"z": 32, "y": 128, "x": 128} if is_deep else {"z": 1, "y": 512, "x": 512}
    shards, chunks = [], []
    for letter, size in sizes.items():
        side, goal = shard[letter], shard[letter] if letter == "c" else wanted.get(letter, 1)
        if side >= size:
            is_uneven = size % goal and size < 2 * goal
            chunk = -(-size // -(-size // goal)) if is_uneven else min(goal, size)
            side = -(-size // chunk) * chunk
        else:
            divisors = (d for d in range(min(goal, side), goal // 4, -1) if side % d == 0)
            chunk = next(divisors, side)
        shards.append(side)
        chunks.append(chunk)
    return tuple(shards), tuple(chunks)


def _count(sizes: dict[str, int], shard: dict[str, int]) -> int:
    return math.prod(-(-size // shard[letter]) for letter, size in sizes.items())


class Content(enum.IntEnum):
    """What the ledger knows of a shard. All that are `FILLED` have one value, which is not zero."""

    UNFINISHED = 0
    PIXELS = 1
    BLANK = 2
    FILLED = 3


class WrittenPixels(Pixels):
    """An array below `root`, whether or not its metadata is there yet.

    A shard of zeros has no file. Only the ledger can tell it from one that was lost.
    `contents` has its word, from the shard `first` on. Until it is given, none is blank.
    """

    contents: Array | None = None
    first: Shape = ()

    def __init__(self, array: StoredArray, root: Location) -> None:
        metadata = json.loads(list(array.documents().values())[-1])
        self.stored = ZarrPixels(root / array.path, metadata, witness=None)
        super().__init__(array.shape, array.dtype, self.stored.chunks)
        self.root, self.shard = root, array.shard

    def knowing(self, contents: Array, box: Box) -> "WrittenPixels":
        shards, told = cells_under(box, self.shard), copy.copy(self)
        told.contents, told.first = contents[shards].copy(), corner_of(shards)
        return told

    def is_absent(self, box: Box) -> bool:
        contents = self._contents_under(box)
        return any((contents == each).all() for each in (Content.BLANK, Content.FILLED))

    def read(self, box: Box, out: Array) -> None:
        try:
            with_retries(lambda: self._read(box, out))
        except (DamagedError, SourceGoneError) as error:
            raise JobError(changed_shards_text(self.root)) from error
        except OSError as error:
            raise JobError(f"Cannot read the finished work in {self.root}: {error}.") from error

    def _read(self, box: Box, out: Array) -> None:
        blank = self._contents_under(box) == Content.BLANK
        if blank.all():
            out[...] = 0
        elif not blank.any():
            self.stored.read(box, out)
        else:
            for piece in pieces(box, self.shard):
                self._read(piece, out[relative_to(piece, corner_of(box))])

    def _contents_under(self, box: Box) -> Array:
        if self.contents is None:
            return np.array([Content.PIXELS])
        return self.contents[relative_to(cells_under(box, self.shard), self.first)]

    def close(self) -> None:
        self.stored.close()


def changed_shards_text(root: Location) -> str:
    """What to say when finished work is not as it was stored."""
    return f"Finished shards in {root} were changed or removed while the job ran."
