"""One window, the unit of memory, of resume and of scheduling: read, compute, write, record."""

import posixpath
import zlib
from dataclasses import dataclass

from tiledmpg.aliases import Json
from tiledmpg.boxes import (
    Box,
    cells_under,
    corner_of,
    map_boxes,
    pieces,
    relative_to,
    scaled,
)
from tiledmpg.errors import JobError
from tiledmpg.formats.pixels import Pixels
from tiledmpg.formats.reading import read_input
from tiledmpg.formats.stored_array import StoredArray
from tiledmpg.jobs.ledger import EntryName, Ledger
from tiledmpg.jobs.operations import Operation, Watcher


@dataclass(frozen=True)
class Stage:
    """One array of the output, and how it is made."""

    number: int
    array: StoredArray
    source: Pixels
    operation: Operation
    phase: int = 0


@dataclass(frozen=True)
class Window:
    """A box of whole shards. Only `concurrency` windows run at once in one process."""

    stage: Stage
    shards: Box
    ledger: Ledger
    job_id: str
    threads: int = 1
    concurrency: int = 1

    @property
    def box(self) -> Box:
        """Its pixels."""
        return scaled(self.shards, self.stage.array.shard, self.stage.array.shape)

    @property
    def name(self) -> EntryName:
        """What its record is called."""
        return EntryName(self.stage.number, self.shards)


def run_window(window: Window, watcher: Watcher = lambda _: None) -> Json:
    """Do a window, and return its record."""
    stage, box, ledger = window.stage, window.box, window.ledger
    wanted = stage.operation.input_for(box)
    pixels = read_input(stage.source, wanted, window.threads)
    result = stage.operation.compute(pixels, box, window.threads, watcher)
    _check_same_job(window)

    def store(shard: Box) -> Json:
        files = stage.array.encode(shard, result[relative_to(shard, corner_of(box))])
        keys = {posixpath.join(stage.array.path, key): data for key, data in files.items()}
        return {
            "index": corner_of(cells_under(shard, stage.array.shard)),
            "files": {key: ledger.store(key, data) for key, data in keys.items()},
            "sums": list(stage.operation.measure(pixels, result, box, shard).items()),
        }

    entry = {
        "shards": map_boxes(store, pieces(box, stage.array.shard), window.threads),
        "input": {
            "box": [[part.start, part.stop] for part in wanted],
            "checksum": zlib.crc32(pixels.data),
        },
    }
    ledger.add(window.name, entry)
    return entry


def earlier_record(window: Window) -> Json | None:
    """The record that a worker left if it died after the window, and before it could report."""
    ledger = window.ledger
    entry = ledger.entry(window.name)
    if entry is None or not all(ledger.is_intact(shard["files"]) for shard in entry["shards"]):
        return None
    _check_same_job(window)
    return entry


def _check_same_job(window: Window) -> None:
    if (window.ledger.job() or {}).get("id") != window.job_id:
        raise JobError(
            f"{window.ledger.root} was removed or replaced while the job ran, or a worker cannot "
            "see it. All workers need the same paths."
        )
