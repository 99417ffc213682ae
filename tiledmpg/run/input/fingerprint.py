"""What an input's files are like, at a bounded cost. `same_input` says what that proves."""

import hashlib
import itertools
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from tiledmpg.engine.ledger.receipts import crc32
from tiledmpg.io.storage.faults import retried
from tiledmpg.io.storage.location import Location, Stamp, is_litter

MOST_FILES = 50_000
_MOST_BYTES_HASHED, _BLOCK_BYTES = 2**27, 2**16

_Listed = tuple[str, Location, Stamp]  # a file's key in a place


@dataclass(frozen=True)
class Fingerprint:
    """Digests of an input's files.

    Attributes:
        stamps: Of their sizes and times, which other files may share.
        content: Of their sizes, and for a small local input (`whole`) their bytes too.
        identity: Of what no other files share. Empty if the storage gives no such thing, and if
            the input is `whole`, so that a copy of it gives the same record.
        state: All that their stamps say. It is not stored.
        is_identified: Whether the storage gives each file an identity. It is not stored.
        lacks_access: Whether `content` leaves out a file that may not be read. Nor is that.
    """

    stamps: str
    content: str
    whole: bool
    identity: str = ""
    state: str = field(default="", compare=False)
    is_identified: bool = field(default=False, compare=False)
    lacks_access: bool = field(default=False, compare=False)

    def vouches_for(self, other: "Fingerprint") -> bool:
        """Whether both are of the same bytes, beyond doubt."""
        if self.whole and other.whole:
            return self.content == other.content
        return bool(self.identity) and self.identity == other.identity


def take_fingerprint(files: Sequence[Location]) -> Fingerprint:
    """The fingerprint of files and folders. Without any, nothing vouches for the pixels."""
    if not files:
        return Fingerprint(uuid.uuid4().hex, uuid.uuid4().hex, False, state=_state([]))
    listed = list_files(files, MOST_FILES)
    size = sum(stamp.size for *_, stamp in listed)
    is_hashed = len(listed) < MOST_FILES and size <= _MOST_BYTES_HASHED and files[0].is_local
    content = [
        (key, stamp.size, is_hashed and _checksum(place / key, stamp.size))
        for key, place, stamp in listed
    ]
    is_identified = bool(listed) and all(stamp.identity for *_, stamp in listed)
    return Fingerprint(
        stamps=_digest((key, stamp.size, stamp.mark) for key, _, stamp in listed),
        content=_digest(content),
        whole=is_hashed,
        identity=_state(listed) if is_identified and not is_hashed else "",
        state=_state(listed),
        is_identified=is_identified,
        lacks_access=any(checksum is None for *_, checksum in content),
    )


def was_touched(files: Sequence[Location], before: Fingerprint) -> bool:
    """Whether any file was written since this process took a fingerprint. No file is read."""
    return _state(list_files(files, MOST_FILES)) != before.state


def list_files(places: Sequence[Location], most: int) -> list[_Listed]:
    """The first files at or below some places."""
    return list(itertools.islice(_all_files(places), most))


def _state(listed: Iterable[_Listed]) -> str:
    return _digest((key, *stamp) for key, _, stamp in listed)


def _digest(items: Iterable[object]) -> str:
    return hashlib.sha256("".join(map(repr, items)).encode()).hexdigest()[:32]


def _all_files(places: Sequence[Location]) -> Iterator[_Listed]:
    for place in places:
        for key, stamp in place.walk():
            if not is_litter(key.rpartition("/")[2]):
                yield key, place, stamp


def _checksum(file: Location, size: int) -> int | None:
    try:
        return crc32(file.read()) if size <= _BLOCK_BYTES else _crc_of(file)
    except PermissionError:
        return None  # it may be no part of the image; if it is, the window that needs it says so


@retried
def _crc_of(file: Location) -> int:
    checksum = 0
    with file.open() as opened:
        while block := opened.read(_BLOCK_BYTES):
            checksum = crc32(block, checksum)
    return checksum
