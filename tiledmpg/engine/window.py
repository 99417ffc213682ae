"""One window, the unit of memory, of resume and of scheduling: read, compute, write, record."""

import contextlib
import posixpath
import zlib
from collections.abc import Callable
from dataclasses import dataclass

from tiledmpg.boxes import Box, cells_under, corner_of, map_boxes, pieces, relative_to, scaled
from tiledmpg.engine.ledger import Ledger, PixelsRead, Receipt, ReceiptName, StoredShard
from tiledmpg.engine.operations import Operation, Watcher
from tiledmpg.errors import JobError
from tiledmpg.image.pixels import Pixels
from tiledmpg.image.reading import read_input
from tiledmpg.writers.stored_array import StoredArray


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
    """A box of whole shards. Only `concurrency` windows run at once in one process.

    `is_wanted` says whether the ledger still belongs to this window's job.
    """

    stage: Stage
    shards: Box
    ledger: Ledger
    is_wanted: Callable[[], bool]
    threads: int = 1
    concurrency: int = 1

    @property
    def box(self) -> Box:
        """Its pixels."""
        return scaled(self.shards, self.stage.array.shard, self.stage.array.shape)

    @property
    def name(self) -> ReceiptName:
        """What its receipt is called."""
        return ReceiptName(self.stage.number, self.shards)

    def run(self, watcher: Watcher) -> Receipt:
        """Do it, as a pool's `Task`."""
        return _run(self, watcher)

    def run_on_worker(self) -> Receipt:
        """Do it, unless a worker has done so already."""
        with contextlib.closing(self.stage.source):
            return _earlier_receipt(self) or _run(self, lambda _: None)


def _run(window: Window, watcher: Watcher) -> Receipt:
    stage, box, ledger = window.stage, window.box, window.ledger
    wanted = stage.operation.input_for(box)
    pixels = read_input(stage.source, wanted, window.threads)
    result = stage.operation.compute(pixels, box, window.threads, watcher)
    _check_same_job(window)

    def store(shard: Box) -> StoredShard:
        files = stage.array.encode(shard, result[relative_to(shard, corner_of(box))])
        keys = {posixpath.join(stage.array.path, key): data for key, data in files.items()}
        return StoredShard(
            corner_of(cells_under(shard, stage.array.shard)),
            {key: ledger.store(key, data) for key, data in keys.items()},
            list(stage.operation.measure(pixels, result, box, shard).items()),
        )

    shards = map_boxes(store, pieces(box, stage.array.shard), window.threads)
    read = PixelsRead([(part.start, part.stop) for part in wanted], zlib.crc32(pixels.data))
    ledger.add(window.name, receipt := Receipt(shards, read))
    return receipt


def _earlier_receipt(window: Window) -> Receipt | None:
    """The one that a worker left if it died after the window, and before it could report."""
    receipt = window.ledger.receipt(window.name)
    if receipt is None or not all(map(window.ledger.is_intact, receipt.shards)):
        return None
    _check_same_job(window)
    return receipt


def _check_same_job(window: Window) -> None:
    if not window.is_wanted():
        raise JobError(
            f"{window.ledger.root} was removed or replaced while the job ran, or a worker cannot "
            "see it. All workers need the same paths."
        )
