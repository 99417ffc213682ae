"""The files in a zip archive, read in place, under the rules of `Location`."""

import bisect
import functools
import io
import struct
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import IO, Any, NamedTuple

from tiledmpg.core.errors import InputError
from tiledmpg.io.storage.faults import DamagedError, SourceGoneError, retried
from tiledmpg.io.storage.location import Location, Stamp

_STEP_BYTES = 2**18
_MOST_BOOKMARKS = 128  # of about 40 kB each
MOST_LISTING_BYTES = 2**26

_LOCAL_HEADER = struct.Struct("<4s22xHH")
_ENCRYPTED = 1
_MOST_CHECKED = 2000
_LISTING = threading.Lock()  # so that threads do not each read it


class _Bookmark(NamedTuple):
    inflated: int
    consumed: int
    state: Any


class Deflated:
    """A stream of `size` bytes. `fetch` gives its stored bytes from a start to a stop."""

    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch, self._size = fetch, size
        self._bookmarks = [_Bookmark(0, 0, zlib.decompressobj(-zlib.MAX_WBITS))]
        self._lock = threading.Lock()

    def read(self, start: int, stop: int) -> bytes:
        """The inflated bytes from a start to a stop. Any number of threads may read at once."""
        with self._lock:
            nearest = bisect.bisect(self._bookmarks, start, key=lambda mark: mark.inflated) - 1
            inflated, consumed, state = self._bookmarks[nearest]
            state, parts = state.copy(), []
        while inflated < stop:
            stored = state.unconsumed_tail or self._fetch(consumed, consumed + _STEP_BYTES)
            consumed += 0 if state.unconsumed_tail else len(stored)
            try:
                part = state.decompress(stored, _STEP_BYTES)
            except zlib.error as error:
                raise DamagedError(f"a zipped file cannot be inflated ({error})") from error
            if not part and (state.eof or not stored):
                raise DamagedError("a zipped file ends early")
            parts.append(part[max(start - inflated, 0) : stop - inflated])
            inflated += len(part)
            self._note(inflated, consumed, state)
        return b"".join(parts)

    def _note(self, inflated: int, consumed: int, state: Any) -> None:
        spacing = max(self._size // _MOST_BOOKMARKS, 4 * _STEP_BYTES)
        with self._lock:
            if inflated >= self._bookmarks[-1].inflated + spacing:
                self._bookmarks.append(_Bookmark(inflated, consumed, state.copy()))


class _Member(NamedTuple):
    header: int
    stored_size: int
    size: int
    checksum: int
    is_deflated: bool


class _Listing(NamedTuple):
    keys: list[str]  # sorted
    members: dict[str, _Member]


class _Bounded:
    """A file that refuses a read which only a huge or damaged listing asks for."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.seek, self.tell = file, file.seek, file.tell
        self.seekable = file.seekable

    def read(self, size: int = -1) -> bytes:
        if size > MOST_LISTING_BYTES:
            raise InputError(
                f"The zip file's listing has {size:,} bytes, over the limit of "
                f"{MOST_LISTING_BYTES:,}. Unpack it, or write it with shards."
            )
        return self._file.read(size)


@functools.lru_cache(maxsize=2)
@retried
def _listing(archive: Location, stamp: Stamp | None) -> _Listing:
    """An archive's members. Of one name the last counts, since Zarr appends what it rewrites."""
    with archive.open() as file:
        try:
            opened = zipfile.ZipFile(_Bounded(file))
            entries = opened.infolist()
            # A damaged name would be an absent chunk. Each file's own header has the true one.
            for entry in entries if archive.is_local and len(entries) <= _MOST_CHECKED else ():
                if _is_plain(entry) and entry.header_offset >= 0:
                    opened.open(entry).close()
        except (zipfile.BadZipFile, NotImplementedError, OverflowError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"{archive.name} is a truncated or damaged zip file ({error}). Copy it again."
            ) from error
    members = {}
    for entry in entries:
        names = [n for n in entry.filename.replace("\\", "/").split("/") if n not in ("", ".")]
        if ".." in names or entry.filename.endswith(("/", "\\")):
            continue
        if not 0 <= entry.header_offset <= (stamp.size if stamp else 0) - entry.compress_size:
            raise InputError(f"{archive.name} lists files that lie past its end. Copy it again.")
        is_deflated = entry.compress_type == zipfile.ZIP_DEFLATED
        if not _is_plain(entry):
            raise InputError(
                f"{archive.name} is encrypted, or compressed by an unsupported method. Unpack it, "
                "or zip it again without compression."
            )
        members["/".join(names)] = _Member(
            entry.header_offset, entry.compress_size, entry.file_size, entry.CRC, is_deflated
        )
    return _Listing(sorted(members), members)


def _is_plain(entry: zipfile.ZipInfo) -> bool:
    is_known = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    return is_known and not entry.flag_bits & _ENCRYPTED


@dataclass(frozen=True)
class Zipped(Location):
    """A place in an archive, whose stamp was `archive_stamp` when it was opened."""

    archive: Location
    archive_stamp: Stamp | None
    is_local = False

    @classmethod
    def root_of(cls, archive: Location) -> "Zipped":
        return cls(archive.path, archive, archive.stamp())

    @property
    def is_on_a_server(self) -> bool:
        return self.archive.is_on_a_server

    @property
    def parent(self) -> Location:
        return replace(self, path=self.path.rpartition("/")[0]) if self._key else self

    def is_folder(self) -> bool:
        return not self._key or self._next_name("") is not None

    def is_behind_broken_link(self) -> bool:
        return False

    def present(self, keys: Iterable[str]) -> Iterator[str]:
        return (key for key in keys if (self / key).exists())

    def names(self) -> list[str]:
        found: list[str] = []
        start = ""
        while (name := self._next_name(start)) is not None:
            found.append(name.partition("/")[0])
            start = found[-1] + ("0" if "/" in name else "\0")  # "0" is the next after "/"
        return sorted(set(found))

    def stamp(self) -> Stamp | None:
        if (member := self._listing.members.get(self._key)) is not None:
            return Stamp(member.size, str(member.checksum))
        return Stamp(0, "") if self.is_folder() else None

    def walk(self) -> Iterator[tuple[str, Stamp]]:
        if self._key in self._listing.members and (stamp := self.stamp()):
            yield "", stamp
        key = self._next_name("")
        while key is not None:
            member = self._listing.members[f"{self._key}/{key}".lstrip("/")]
            yield key, Stamp(member.size, str(member.checksum))
            key = self._next_name(f"{key}\0")

    def open(self) -> IO[bytes]:
        return io.BytesIO(self.read())

    def fetch(self, start: int = 0, stop: int | None = None) -> bytes | None:
        if (member := self._listing.members.get(self._key)) is None:
            return None
        start, stop, _ = slice(start, stop).indices(member.size)
        is_whole = (start, stop) == (0, member.size)
        if member.is_deflated:
            stream = _deflated.__wrapped__ if is_whole else _deflated
            data = stream(self.archive, self.archive_stamp, member).read(start, stop)
        else:
            data = _stored(self.archive, _data_offset(self.archive, member), member, start, stop)
        if is_whole and zlib.crc32(data) != member.checksum:
            raise DamagedError(f"{self._key} in {self.archive.name} fails its checksum")
        return data

    @property
    def _key(self) -> str:
        return self.path.removeprefix(self.archive.path).strip("/")

    @property
    def _listing(self) -> _Listing:
        with _LISTING:
            return _listing(self.archive, self.archive_stamp)

    def _next_name(self, start: str) -> str | None:
        """The first key below this place that is not before `start`, as a relative one."""
        keys, prefix = self._listing.keys, f"{self._key}/".lstrip("/")
        at = bisect.bisect_left(keys, prefix + (start or "\0"))
        return keys[at][len(prefix) :] if at < len(keys) and keys[at].startswith(prefix) else None


@functools.lru_cache(maxsize=8)
def _deflated(archive: Location, _: Stamp | None, member: _Member) -> Deflated:
    stored = functools.partial(_stored, archive, _data_offset(archive, member), member)
    return Deflated(stored, member.size)


def _data_offset(archive: Location, member: _Member) -> int:
    magic, *lengths = _LOCAL_HEADER.unpack(_exactly(archive, member.header, _LOCAL_HEADER.size))
    if magic != b"PK\3\4":
        raise DamagedError(f"{archive.name} does not match its own listing")
    return member.header + _LOCAL_HEADER.size + int(sum(lengths))


def _stored(archive: Location, offset: int, member: _Member, start: int, stop: int) -> bytes:
    count = min(stop, member.stored_size) - start
    return _exactly(archive, offset + start, count) if count > 0 else b""


def _exactly(archive: Location, start: int, count: int) -> bytes:
    if (data := archive.fetch(start, start + count)) is None:
        raise SourceGoneError(f"The input {archive} is not there any more.")
    if len(data) != count:
        raise DamagedError(f"{archive.name} ends early")
    return data
