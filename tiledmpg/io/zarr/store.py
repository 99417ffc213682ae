"""The store through which Zarr reads an array's chunks, wherever they lie.

Zarr reads a chunk that it does not get as the fill value, so this store decides what is absent.
Zarr's own stores are too quick to say so, and open themselves on first use, which threads race for.
"""

import functools
import pickle
import time
from collections.abc import AsyncIterator, Iterable
from typing import Any

import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.storage import MemoryStore, StorePath

from tiledmpg.core.values import Json
from tiledmpg.io.storage.faults import DamagedError, SourceGoneError
from tiledmpg.io.storage.location import Location
from tiledmpg.io.zarr.calls import in_background
from tiledmpg.io.zarr.chunks import with_checked_blosc

_SLOW_SECONDS, _QUICK_BYTES_A_SECOND, _SLOW_FETCHES = 1e-3, 5e8, 3


class ChunkFiles:
    """Fetches the chunks of one array, and notices if that is slow. Threads may share it.

    A chunk may be absent only while the file `witness` is there. Without one, none may be.
    """

    def __init__(self, location: Location, witness: Location | None) -> None:
        self.location, self._witness, self._slow_in_a_row = location, witness, 0

    @property
    def is_slow(self) -> bool:
        """Whether other threads should do the waiting. They cost more than a quick disk does."""
        return self.location.is_on_a_server or self._slow_in_a_row >= _SLOW_FETCHES

    def fetch(self, key: str, start: int = 0, stop: int | None = None) -> bytes | None:
        """A file's bytes, sliced; None only if it was never written."""
        started = time.perf_counter()
        data = fetch_chunk(self.location / key, self._witness, start, stop)
        due = _SLOW_SECONDS + len(data or b"") / _QUICK_BYTES_A_SECOND
        self._slow_in_a_row = self._slow_in_a_row + 1 if time.perf_counter() - started > due else 0
        if data is None:
            return None
        # Some releases of Zarr read what is missing from a shard as the fill value.
        if not data and start <= 0:
            raise DamagedError(f"the file {key} is empty")
        if stop is not None and len(data) < stop - start:
            raise DamagedError(f"the file {key} is cut short")
        return data


def open_array(files: ChunkFiles, metadata: Json) -> Any:
    """An array from its metadata, which an unfinished output does not yet hold."""
    parsed = without_chunks(with_checked_blosc(metadata)).metadata
    return zarr.Array(zarr.AsyncArray(parsed, StorePath(_ChunkStore(files))))


def without_chunks(metadata: Json) -> Any:
    """An array that only says what Zarr makes of some metadata."""
    return _parsed(pickle.dumps(metadata))


@functools.lru_cache(maxsize=16)  # the fields of a plate are alike
def _parsed(metadata: bytes) -> Any:
    return zarr.Array.from_dict(StorePath(MemoryStore()), pickle.loads(metadata))


def fetch_chunk(
    file: Location, witness: Location | None, start: int = 0, stop: int | None = None
) -> bytes | None:
    """A chunk's bytes; None only if it was never written, as `ChunkFiles` explains."""
    try:
        if (data := file.fetch(start, stop)) is not None:
            return data
    except IsADirectoryError as error:
        raise DamagedError(f"{file} is a folder") from error
    # A read from the middle of a shard follows that of its index.
    if witness is None or start > 0:
        raise SourceGoneError(f"{file} is not there any more.")
    if not witness.exists():
        raise SourceGoneError(f"The input {witness.parent} is not there any more.")
    if file.is_behind_broken_link():
        raise SourceGoneError(f"{file} lies behind a link whose target is not there.")
    return None


class _ChunkStore(Store):
    """A store without state to set up, so that any number of threads may share it."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, files: ChunkFiles) -> None:
        super().__init__(read_only=True)
        self._files, self._location = files, files.location

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ChunkStore) and other._location == self._location

    def __str__(self) -> str:
        return str(self._location)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        fetch = functools.partial(self._files.fetch, key, *_bounds(byte_range))
        data = await in_background(fetch) if self._files.is_slow else fetch()
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await in_background((self._location / key).exists)

    async def set(self, key: str, value: Buffer) -> None:
        raise NotImplementedError("this store is read-only")

    async def delete(self, key: str) -> None:
        raise NotImplementedError("this store is read-only")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.list_prefix(prefix)

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError("this store does not list")


def _bounds(request: ByteRequest | None) -> tuple[int, int | None]:
    if request is None:
        return 0, None
    if isinstance(request, RangeByteRequest):
        return request.start, request.end
    return (request.offset if isinstance(request, OffsetByteRequest) else -request.suffix), None
