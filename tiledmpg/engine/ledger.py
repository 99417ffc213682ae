"""The durable account of finished work, in a hidden folder of the output.

Each finished window adds a receipt to `done/`, after its shards are safely stored. The file's name
holds its array and box, so counting needs no reads. Beside them lies the job's own record.
"""

import json
import re
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import imagecodecs
import msgspec

from tiledmpg.aliases import Json
from tiledmpg.boxes import Box, Shape
from tiledmpg.storage.location import JOB_FOLDER, Location
from tiledmpg.writers.written import Content

_FORMAT = 2
_NAME = re.compile(r"(\d+)((?:_\d+-\d+)+)\.json")

StoredFile = tuple[int, int, str]  # its size, checksum and mark


@dataclass(frozen=True)
class StoredShard:
    """Its place in the grid, its files by key, and what was measured of each channel.

    It `is_filled` if it has one value throughout, because its input was absent.
    """

    index: Shape
    files: dict[str, StoredFile]
    sums: list[tuple[int, list[float]]]
    is_filled: bool = False

    @property
    def content(self) -> Content:
        """What a later level needs to know of it."""
        return (
            Content.BLANK
            if not self.files
            else Content.FILLED
            if self.is_filled
            else Content.PIXELS
        )


@dataclass(frozen=True)
class PixelsRead:
    """The start and stop along each axis, and the checksum of the input within them.

    If that `was_absent`, it is the checksum of one pixel.
    """

    box: list[tuple[int, int]]
    checksum: int
    was_absent: bool = False


@dataclass(frozen=True)
class Receipt:
    """What a finished window wrote and read."""

    shards: list[StoredShard]
    input: PixelsRead


class ReceiptName(NamedTuple):
    """The number of an array in the job, and a box of its shards."""

    array: int
    shards: Box

    def __str__(self) -> str:
        bounds = "_".join(f"{part.start}-{part.stop}" for part in self.shards)
        return f"{self.array}_{bounds}.json"


@dataclass(frozen=True)
class Ledger:
    """That of the output at `root`."""

    root: Location

    @property
    def folder(self) -> Location:
        """Where it lies. It is removed when the job is complete."""
        return self.root / JOB_FOLDER

    @property
    def scratch(self) -> Location:
        """Where files are written before they are moved into place."""
        return self.folder / "scratch"

    @property
    def record_file(self) -> Location:
        """Says what the job is. It is written first and removed first."""
        return self.folder / "job.json"

    def mark(self, name: str) -> None:
        """Leave a note for the next run."""
        (self.folder / name).write(b"", self.scratch)

    def has_mark(self, name: str) -> bool:
        """Whether a note was left."""
        return (self.folder / name).exists()

    def add(self, receipts: Sequence[tuple[ReceiptName, Receipt]]) -> None:
        """Note finished windows."""
        texts = {
            str(name): json.dumps(
                sealed({"format": _FORMAT, **msgspec.to_builtins(receipt)})
            ).encode()
            for name, receipt in receipts
        }
        (self.folder / "done").write_all(texts, self.scratch)

    def names(self, arrays: Container[int] | None = None) -> Iterator[ReceiptName]:
        """All finished windows, or those of some arrays, unchecked."""
        for name in (self.folder / "done").names():
            if (match := _NAME.fullmatch(name)) and (arrays is None or int(match[1]) in arrays):
                bounds = list(map(int, match[2].replace("-", "_").split("_")[1:]))
                yield ReceiptName(int(match[1]), tuple(map(slice, bounds[::2], bounds[1::2])))

    def receipt(self, name: ReceiptName) -> Receipt | None:
        """None if it is damaged, and the window must be done again."""
        try:
            stored = json.loads((self.folder / "done" / str(name)).fetch() or b"")
            return msgspec.convert(isinstance(stored, dict) and unsealed(stored), Receipt)
        except (ValueError, msgspec.ValidationError):
            return None

    def store(self, files: Mapping[str, Any]) -> dict[str, StoredFile]:
        """Write files of the output, by key."""
        self.root.write_all(files, self.scratch)
        stamps = {key: (self.root / key).stamp() for key in files}
        return {
            key: (len(data), crc32(data), stamp.mark if (stamp := stamps[key]) else "")
            for key, data in files.items()
        }

    def is_intact(self, shard: StoredShard) -> bool:
        """Whether its files are as `store` left them. One that was touched is read and checked."""
        for key, (size, checksum, mark) in shard.files.items():
            stamp = (self.root / key).stamp()
            if stamp is None or stamp.size != size:
                return False
            if stamp.mark != mark and crc32((self.root / key).fetch() or b"") != checksum:
                return False
        return True


def crc32(data: Any, so_far: int = 0) -> int:
    """That of zlib, which takes seven times as long."""
    return int(imagecodecs.deflate_crc32(data, so_far))


def sealed(document: Json) -> Json:
    """A document with its checksum."""
    return {**document, "checksum": crc32(json.dumps(document).encode())}


def unsealed(stored: Json) -> Json | None:
    """A document without its checksum; None if that is wrong. Format 1 does not require one."""
    document = {name: value for name, value in stored.items() if name != "checksum"}
    due = sealed(document)["checksum"]
    return document if stored.get("checksum", due) == due else None
