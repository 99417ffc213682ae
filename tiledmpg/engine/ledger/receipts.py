"""The durable account of finished work, in a hidden folder of the output.

Each finished window adds a receipt to `done/`, after its shards are safely stored. The file's name
holds its array and box, so counting needs no reads. Small fields that finish together share a file.
Beside them lies the job's own record.
"""

import functools
import json
import re
import threading
import time
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import imagecodecs
import msgspec

from tiledmpg.core.errors import JobError
from tiledmpg.core.values import Box, Json, Shape
from tiledmpg.io.storage.location import JOB_FOLDER, Location
from tiledmpg.io.zarr.stored_array import Content

SWAP_FILE = "swap.json"

_FORMAT = 2
_NAME = re.compile(r"(\d+)(?:to(\d+)by([1-9]\d*))?((?:_\d+-\d+)+)\.json")
_KEY = re.compile(
    rf"{re.escape(JOB_FOLDER)}(/(job\.json|{re.escape(SWAP_FILE)}|maps\.npz|unreadable"
    rf"|done(/{_NAME.pattern})?|scratch(/[0-9a-f]{{32}}(-\d+)?)?|tmp\w{{8}}(/draft\.\w+)?))?"
)
_MOST_IN_A_FILE = 64

StoredFile = tuple[int, int, str]  # its size, checksum and mark
NOT_YET_STORED: StoredFile = (0, 0, "")

_MOST_BYTES, _MOST_SECONDS = 2**20, 0.5


@dataclass(frozen=True)
class StoredShard:
    """A shard's place in the grid, its files by key, and what was measured of each channel.

    It `is_filled` if it has one value throughout, because its input was absent. Unless it is of
    a coarser level, or of an earlier release, it has the `shard_checksum` of the input under it.
    """

    index: Shape
    files: dict[str, StoredFile]
    sums: list[tuple[int, list[float]]]
    is_filled: bool = False
    input_checksum: int | None = None

    @property
    def content(self) -> Content:
        """What a later level needs to know of it."""
        if not self.files:
            return Content.BLANK
        return Content.FILLED if self.is_filled else Content.PIXELS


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
    """The number of an array in the job, a box of its shards, and any that share its file."""

    array: int
    shards: Box
    sharing: range | None = None

    def __str__(self) -> str:
        bounds, each = "_".join(f"{part.start}-{part.stop}" for part in self.shards), self.sharing
        arrays = f"{each[0]}to{each[-1]}by{each.step}" if each else self.array
        return f"{arrays}_{bounds}.json"


@dataclass(frozen=True)
class Ledger:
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
        return (self.folder / name).exists()

    def add(self, receipts: Sequence[tuple[ReceiptName, Receipt]]) -> None:
        texts = {}
        for name, some in _in_files(receipts):
            content = msgspec.to_builtins({"arrays": some} if name.sharing else some[0])
            texts[str(name)] = json.dumps(sealed({"format": _FORMAT, **content})).encode()
        (self.folder / "done").write_all(texts, self.scratch)

    def names(self, arrays: Container[int] | None = None) -> Iterator[ReceiptName]:
        """All finished windows, or those of some arrays, unchecked."""
        for match in filter(None, map(_NAME.fullmatch, (self.folder / "done").names())):
            first, last, step, box = match.groups()
            sharing = range(int(first), int(last) + 1, int(step)) if last else None
            for array in sharing or [int(first)]:
                if arrays is None or array in arrays:
                    bounds = list(map(int, box.replace("-", "_").split("_")[1:]))
                    yield ReceiptName(array, tuple(map(slice, bounds[::2], bounds[1::2])), sharing)

    def receipt(self, name: ReceiptName) -> Receipt | None:
        """A window's receipt; None if it is damaged, and the window must be done again."""
        return self.reader()(name)

    def reader(self) -> Callable[[ReceiptName], Receipt | None]:
        """`receipt` for one pass over many, which reads a shared file once."""

        @functools.lru_cache(maxsize=8)
        def content(file: str) -> Any:
            stored = json.loads((self.folder / "done" / file).fetch() or b"")
            return isinstance(stored, dict) and unsealed(stored)

        def receipt(name: ReceiptName) -> Receipt | None:
            try:
                found = content(str(name))
                if name.sharing:
                    found = found["arrays"][name.sharing.index(name.array)]
                return msgspec.convert(found, Receipt)
            except (LookupError, TypeError, ValueError, msgspec.ValidationError):
                return None

        return receipt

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


def is_ledger_key(key: str) -> bool:
    """Whether a job may have put a file or folder of this key in its output."""
    return bool(_KEY.fullmatch(key))


def _in_files(
    receipts: Sequence[tuple[ReceiptName, Receipt]],
) -> Iterator[tuple[ReceiptName, list[Receipt]]]:
    """The receipts of each file. A box's share one while their arrays' numbers rise evenly."""
    runs: list[tuple[list[ReceiptName], list[Receipt]]] = []
    for name, receipt in receipts:
        if not runs or not _goes_on(runs[-1][0], name):
            runs.append(([], []))
        runs[-1][0].append(name)
        runs[-1][1].append(receipt)
    for (first, *rest), some in runs:
        step = rest[0].array - first.array if rest else 0
        sharing = range(first.array, rest[-1].array + 1, step) if rest else None
        yield first._replace(sharing=sharing), some


def _goes_on(run: Sequence[ReceiptName], name: ReceiptName) -> bool:
    step = name.array - run[-1].array
    is_even = step > 0 and run[0].array + len(run) * step == name.array
    return is_even and name.shards == run[0].shards and len(run) < _MOST_IN_A_FILE


def crc32(data: Any, so_far: int = 0) -> int:
    """zlib's checksum, by a library that is seven times as quick."""
    return int(imagecodecs.deflate_crc32(data, so_far))


def sealed(document: Json) -> Json:
    return {**document, "checksum": crc32(json.dumps(document).encode())}


def unsealed(stored: Json) -> Json | None:
    """A document without its checksum; None if that is wrong. Format 1 does not require one."""
    document = {name: value for name, value in stored.items() if name != "checksum"}
    due = sealed(document)["checksum"]
    return document if stored.get("checksum", due) == due else None


class WriteBuffer:
    """Holds a task's small shards and receipts for a moment, since files store faster together."""

    def __init__(self, ledger: Ledger, is_wanted: Callable[[], bool]) -> None:
        self.ledger, self._is_wanted, self._lock = ledger, is_wanted, threading.Lock()
        self._files: dict[str, Any] = {}
        self._stored: dict[str, StoredFile] = {}
        self._receipts: list[tuple[ReceiptName, Receipt]] = []
        self._bytes, self._sent = 0, time.monotonic()

    def put_files(self, files: Mapping[str, Any]) -> None:
        """Several threads of a window may do so at once."""
        with self._lock:
            self._files |= files
            self._bytes += sum(map(len, files.values()))
            due = self._take_files() if self._bytes >= _MOST_BYTES else {}
        if due:
            self.check_same_job()
            self._stored.update(self.ledger.store(due))

    def put_receipt(self, name: ReceiptName, receipt: Receipt) -> None:
        """Add the receipt of a window whose files have all been put. Their stamps come later."""
        self._receipts.append((name, receipt))
        if time.monotonic() - self._sent > _MOST_SECONDS:
            self.send()

    def send(self) -> None:
        """Store all files, and then the receipts."""
        receipts, self._receipts = self._receipts, []
        if receipts:
            self.check_same_job()
            self._stored.update(self.ledger.store(self._take_files()))
            # A failed store, whose error is on its way up, may have lost earlier windows' files.
            whole = [(name, receipt) for name, receipt in receipts if self._is_stored(receipt)]
            self.ledger.add([(name, self._completed(receipt)) for name, receipt in whole])
        self._sent = time.monotonic()

    def check_same_job(self) -> None:
        if not self._is_wanted():
            raise JobError(
                f"{self.ledger.root} was removed or replaced while the job ran, or a worker cannot "
                "see it. All workers need the same paths."
            )

    def _take_files(self) -> dict[str, Any]:
        files, self._files, self._bytes = self._files, {}, 0
        return files

    def _is_stored(self, receipt: Receipt) -> bool:
        return all(key in self._stored for shard in receipt.shards for key in shard.files)

    def _completed(self, receipt: Receipt) -> Receipt:
        shards = [
            replace(shard, files={key: self._stored.pop(key) for key in shard.files})
            for shard in receipt.shards
        ]
        return replace(receipt, shards=shards)
