"""Tell whether the input has changed, at a bounded cost."""

import hashlib
import itertools
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from tiledmpg.engine.ledger import crc32
from tiledmpg.storage.location import LITTER, Location, Stamp
from tiledmpg.storage.retries import retried

MOST_FILES = 50_000
_MOST_BYTES_HASHED, _BLOCK_BYTES = 2**27, 2**16


@dataclass(frozen=True)
class Fingerprint:
    """`stamps` changes whenever a file is written. `content` survives a copy.

    It covers the sizes of the files, and for a small local input (`whole`) their bytes too.
    """

    stamps: str
    content: str
    whole: bool


def take_fingerprint(files: Sequence[Location]) -> Fingerprint:
    """Of files and folders as they are now. Without any, nothing vouches for the pixels."""
    if not files:
        return Fingerprint(uuid.uuid4().hex, uuid.uuid4().hex, False)
    listed = list(itertools.islice(_all_files(files), MOST_FILES))
    is_small = (
        len(listed) < MOST_FILES and sum(stamp.size for *_, stamp in listed) <= _MOST_BYTES_HASHED
    )
    is_hashed = is_small and files[0].is_local
    content = (
        (key, stamp.size, is_hashed and _checksum(place / key, stamp.size))
        for key, place, stamp in listed
    )
    return Fingerprint(_stamps(listed), _digest(content), is_hashed)


def was_touched(files: Sequence[Location], before: Fingerprint) -> bool:
    """Whether any file was written since a fingerprint was taken. No file is read."""
    return _stamps(itertools.islice(_all_files(files), MOST_FILES)) != before.stamps


def _stamps(listed: Iterable[tuple[str, Location, Stamp]]) -> str:
    return _digest((key, *stamp) for key, _, stamp in listed)


def _digest(items: Iterable[object]) -> str:
    return hashlib.sha256("".join(map(repr, items)).encode()).hexdigest()[:32]


def _all_files(places: Sequence[Location]) -> Iterator[tuple[str, Location, Stamp]]:
    """Each with its key in its place."""
    for place in places:
        for key, stamp in place.walk():
            name = key.rpartition("/")[2]
            if not name.startswith("._") and name not in LITTER:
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
