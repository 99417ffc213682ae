"""One output array: its layout, and its shards as bytes.

Zarr encodes into memory, and the job stores the files itself. So each file appears whole or not
at all, and the metadata, without which no reader opens the array, can come last.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from tiledmpg.aliases import Array, Json
from tiledmpg.boxes import Box, Shape, grid_shape
from tiledmpg.image.axes import THIN_STACK
from tiledmpg.storage.zarr_calls import set_box

ZarrFormat = Literal[2, 3]

_COMPRESSION_LEVEL = 1  # higher levels take far longer and save almost nothing
_FEWEST_SHARDS = 16
_SIDES = ((2, 2048), (8, 1024), (32, 512), (128, 256))  # by the most planes that go with them
_FRAMES_TOGETHER = (32, 8)  # of planes, and of volumes


@dataclass(frozen=True)
class StoredArray:
    """Zarr v2 has no shards; there `shard` is the group of chunks written at once."""

    path: str
    axes: str
    shape: Shape
    dtype: np.dtype[Any]
    shard: Shape
    chunks: Shape
    zarr_format: ZarrFormat
    attributes: Json = field(default_factory=dict)

    @property
    def grid(self) -> Shape:
        """The number of shards along each axis."""
        return grid_shape(self.shape, self.shard)

    def encode(self, box: Box, pixels: Array) -> dict[str, Any]:
        """The files of one shard, by key. One that is all zero has none."""
        files: dict[str, Any] = {}
        array = self._create(files)
        files.clear()
        # Zarr's own test for empty chunks reads every pixel. One row usually settles it.
        is_empty = not pixels[..., :1, :].any() and not pixels.any()
        if not is_empty:
            set_box(array, box, pixels)
        return {key: files[key].as_numpy_array().data for key in sorted(files)}

    def documents(self, extra_attributes: Json | None = None) -> dict[str, bytes]:
        """The metadata files, with the one that makes it an array last."""
        files: dict[str, Any] = {}
        self._create(files, {**self.attributes, **(extra_attributes or {})})
        return {
            key: files[key].to_bytes() for key in sorted(files, key=lambda key: key != ".zattrs")
        }

    def _create(self, files: dict[str, Any], attributes: Json | None = None) -> Any:
        options: dict[str, Any] = {
            "shards": self.shard,
            "compressors": BloscCodec(cname="zstd", clevel=_COMPRESSION_LEVEL, shuffle="shuffle"),
            "dimension_names": tuple(self.axes),
        }
        if self.zarr_format == 2:
            options = {
                "compressors": {
                    "id": "blosc",
                    "cname": "zstd",
                    "clevel": _COMPRESSION_LEVEL,
                    "shuffle": 1,
                },
                "chunk_key_encoding": {"name": "v2", "separator": "/"},
            }
        return zarr.create_array(
            MemoryStore(files),
            shape=self.shape,
            dtype=self.dtype,
            chunks=self.chunks,
            fill_value=0,
            zarr_format=self.zarr_format,
            attributes=attributes,
            config={"write_empty_chunks": True},
            **options,
        )


def usual_shard(sizes: dict[str, int], reach: int = 0) -> dict[str, int]:
    """A shard of 4 to 8 million pixels, or smaller so that a small image has work for all cores.

    If time points `reach` so far into each other, it has several, and up to twice the pixels.
    """
    depth = 128 if sizes.get("z", 1) > 128 else sizes.get("z", 1)
    frames = _FRAMES_TOGETHER[depth > THIN_STACK] if reach else 1
    layers = depth * max(frames // 2, 1)
    side = next((side for most, side in _SIDES if layers <= most), 128)
    smallest = 512 if depth == 1 else 256 if depth <= 8 else 128

    def shard() -> dict[str, int]:
        return {a: {"t": frames, "z": depth, "y": side, "x": side}.get(a, 1) for a in sizes}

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
    is_volume = sizes.get("z", 1) > THIN_STACK and not by_plane
    wanted = {"z": 32, "y": 128, "x": 128} if is_volume else {"z": 1, "y": 512, "x": 512}
    shards, chunks = [], []
    for letter, size in sizes.items():
        side, goal = shard[letter], shard[letter] if letter == "c" else wanted.get(letter, 1)
        if side >= size:
            chunk = (
                -(-size // -(-size // goal)) if size % goal and size < 2 * goal else min(goal, size)
            )
            side = -(-size // chunk) * chunk
        else:
            divisors = (d for d in range(min(goal, side), goal // 4, -1) if side % d == 0)
            chunk = next(divisors, side)
        shards.append(side)
        chunks.append(chunk)
    return tuple(shards), tuple(chunks)


def _count(sizes: dict[str, int], shard: dict[str, int]) -> int:
    return math.prod(-(-size // shard[letter]) for letter, size in sizes.items())
