"""The durable record of an unfinished job, in a hidden folder of its output.

`job.json` says what the job is. Each finished window adds one file to `done/`, after its shards are
safely stored. The file's name holds its array and box, so counting needs no reads.
"""

import json
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from tiledmpg.aliases import Json
from tiledmpg.boxes import Box
from tiledmpg.errors import InputError
from tiledmpg.formats.location import Location
from tiledmpg.formats.opening import JOB_FOLDER

FORMAT_VERSION = 2


class EntryName(NamedTuple):
    """The number of an array in the job, and a box of its shards."""

    array: int
    shards: Box

    def __str__(self) -> str:
        bounds = "_".join(f"{part.start}-{part.stop}" for part in self.shards)
        return f"{self.array}_{bounds}.json"


@dataclass(frozen=True)
class Ledger:
    """The record in the output at `root`."""

    root: Location

    @property
    def folder(self) -> Location:
        """Where it lies. It is removed when the job is complete."""
        return self.root / JOB_FOLDER

    @property
    def scratch(self) -> Location:
        """Where files are written before they are moved into place."""
        return self.folder / "scratch"

    def job(self) -> Json | None:
        """The job's description; None if there is none."""
        if (text := (self.folder / "job.json").fetch()) is None:
            return None
        try:
            stored = json.loads(text)
        except ValueError:
            stored = None
        job = None if stored is None else _unsealed(check_format(stored, str(self.root)))
        if job is None:
            raise InputError(
                f"The job record in {self.folder} is damaged. Start again with --overwrite."
            )
        return job

    def start(self, job: Json) -> None:
        """Describe the job, unless another process that runs it was first."""
        (self.folder / "job.json").write(
            json.dumps(_sealed(job), indent=2).encode(), self.scratch, replace=False
        )

    def mark(self, name: str) -> None:
        """Leave a note for the next run."""
        (self.folder / name).write(b"", self.scratch)

    def has_mark(self, name: str) -> bool:
        """Whether a note was left."""
        return (self.folder / name).exists()

    def add(self, name: EntryName, entry: Json) -> None:
        """Record a finished window."""
        text = json.dumps(_sealed({"format": FORMAT_VERSION, **entry}))
        (self.folder / "done" / str(name)).write(text.encode(), self.scratch)

    def names(self) -> Iterator[EntryName]:
        """All finished windows, unchecked."""
        for name in (self.folder / "done").names():
            if re.fullmatch(r"\d+(_\d+-\d+)+\.json", name):
                array, *bounds = map(int, re.findall(r"\d+", name))
                yield EntryName(array, tuple(map(slice, bounds[::2], bounds[1::2])))

    def entry(self, name: EntryName) -> Json | None:
        """A window's record; None if it is damaged, and the window must be done again."""
        try:
            entry = json.loads((self.folder / "done" / str(name)).fetch() or b"")
        except ValueError:
            return None
        if not isinstance(entry, dict) or not entry.keys() >= {"shards", "input"}:
            return None
        return _unsealed(entry)

    def store(self, key: str, data: Any) -> list[Any]:
        """Write a file of the output. Return its size, checksum and mark, for the record."""
        file = self.root / key
        file.write(data, self.scratch)
        stamp = file.stamp()
        return [len(data), zlib.crc32(data), stamp.mark if stamp else ""]

    def is_intact(self, files: Json) -> bool:
        """Whether files are as `store` left them. One that was touched is read and checked."""
        for key, (size, checksum, mark) in files.items():
            stamp = (self.root / key).stamp()
            if stamp is None or stamp.size != size:
                return False
            if stamp.mark != mark and zlib.crc32((self.root / key).fetch() or b"") != checksum:
                return False
        return True


def _sealed(record: Json) -> Json:
    return {**record, "checksum": zlib.crc32(json.dumps(record).encode())}


def _unsealed(stored: Json) -> Json | None:
    """A record without its checksum; None if that is wrong. Format 1 does not require one."""
    record = {name: value for name, value in stored.items() if name != "checksum"}
    due = _sealed(record)["checksum"]
    return record if stored.get("checksum", due) == due else None


def check_format(record: object, where: str) -> Json:
    """Refuse a record from a later release."""
    if not isinstance(record, dict) or record.get("format") not in range(1, FORMAT_VERSION + 1):
        version = record.get("format") if isinstance(record, dict) else None
        raise InputError(
            f"The record in {where} has format {version!r}, which this release cannot read. "
            "Upgrade tiledmpg."
        )
    return record
