"""Notice when the input of a lazy array is written to, so that no slice mixes two versions."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from tiledmpg.core.errors import JobError
from tiledmpg.core.values import Array, Box
from tiledmpg.engine.ledger.receipts import crc32
from tiledmpg.io.image.pixels import Pixels, read_input
from tiledmpg.io.storage.location import Location, Stamp
from tiledmpg.run.input.fingerprint import list_files

_MOST_FILES = 1000  # of which a slice asks for the stamps
_FEW_FILES = 32  # even one that is all in the cache does

_clock = itertools.count()


@dataclass(eq=False)
class Reading:
    """A box of the input with its checksum, when that was read, and when it last still held."""

    box: Box
    checksum: int
    made: int
    confirmed: int

    @classmethod
    def of(cls, box: Box, pixels: Array) -> "Reading":
        return cls(box, crc32(pixels), now := next(_clock), now)


class InputWatch:
    """Stamps tell cheaply. Where there are too many files for that, or no stamps, pixels do."""

    def __init__(self, name: str, files: Sequence[Location]) -> None:
        self._name, self._has_files = name, bool(files)
        # A folder on a server takes a request for each of its files or folders.
        is_quick = all(file.is_local for file in files) or not (files[1:] or files[0].is_folder())
        self._files = files if is_quick else []
        self._stamps = self._listed()
        if len(self._stamps) == _MOST_FILES:
            some = list(self._stamps.items())[:: _MOST_FILES // _FEW_FILES + 1]
            self._files, self._stamps = [], dict(some)

    @contextlib.contextmanager
    def over_a_slice(self, pixels: Pixels) -> Iterator[set[Reading]]:
        """Goes around the making of a slice, which adds the readings that it draws on."""
        readings: set[Reading] = set()
        since = next(_clock)
        try:
            yield readings
        except (JobError, OSError):
            self._stamps_vouch()  # a file that was written again may seem damaged
            raise
        self._check(pixels, readings, since)

    def _check(self, pixels: Pixels, readings: set[Reading], since: int) -> None:
        """Unless stamps vouch for it, read again what a slice joins to something newer."""
        newest = max((reading.made for reading in readings), default=0)
        in_doubt = [reading for reading in readings if reading.confirmed < newest]
        is_due = in_doubt or newest > since or len(self._stamps) <= _FEW_FILES
        if not (self._has_files and is_due):
            return
        is_vouched_for = self._stamps_vouch()
        for reading in in_doubt:
            if not is_vouched_for and crc32(read_input(pixels, reading.box)) != reading.checksum:
                raise self._changed()
            reading.confirmed = next(_clock)

    def _stamps_vouch(self) -> bool:
        """Raises if a file was written. One that was only added may be no part of the image."""
        before, now = self._stamps, self._listed()
        for file, stamp in before.items():
            if (found := now.get(file) or file.stamp()) is None or found[:2] != stamp[:2]:
                raise self._changed()
        return bool(now) and now == before and all(stamp.identity for stamp in now.values())

    def _listed(self) -> dict[Location, Stamp]:
        return {place / key: stamp for key, place, stamp in list_files(self._files, _MOST_FILES)}

    def _changed(self) -> JobError:
        return JobError(f"{self._name} has changed since it was opened. Open it again.")
