"""Tell whether the input has changed, at a bounded cost."""

import hashlib
import itertools
import zlib
from collections.abc import Iterator, Sequence

from tiledmpg.aliases import Json
from tiledmpg.formats.location import LITTER, Location, RemoteLocation, Stamp

MOST_FILES = 50_000
_MOST_BYTES_HASHED = 2**27


def fingerprint(files: Sequence[Location]) -> Json:
    """`stamps` changes whenever a file is written. `content` survives a copy.

    It covers the sizes of the files, and for a small local input (`whole`) their bytes too.
    """
    listed = list(itertools.islice(_all_files(files), MOST_FILES))
    is_small = (
        len(listed) < MOST_FILES and sum(stamp.size for *_, stamp in listed) <= _MOST_BYTES_HASHED
    )
    is_hashed = is_small and not isinstance(files[0], RemoteLocation)
    stamps, content = hashlib.sha256(), hashlib.sha256()
    for key, file, stamp in listed:
        stamps.update(repr((key, *stamp)).encode())
        content.update(repr((key, stamp.size, is_hashed and _checksum(file))).encode())
    return {
        "stamps": stamps.hexdigest()[:32],
        "content": content.hexdigest()[:32],
        "whole": is_hashed,
    }


def _all_files(places: Sequence[Location]) -> Iterator[tuple[str, Location, Stamp]]:
    for place in places:
        for key, stamp in place.walk():
            name = key.rpartition("/")[2]
            if not name.startswith("._") and name not in LITTER:
                yield key, place / key, stamp


def _checksum(file: Location) -> int | None:
    checksum = 0
    try:
        with file.open() as opened:
            while block := opened.read(2**20):
                checksum = zlib.crc32(block, checksum)
    except OSError:
        return None  # the window that needs it will say so
    return checksum
