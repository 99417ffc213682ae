"""One window, the unit of memory, of resume and of scheduling: read, compute, write, record."""

import posixpath
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import (
    Box,
    cells_under,
    corner_of,
    map_boxes,
    pieces,
    relative_to,
    scaled,
    shape_of,
)
from tiledmpg.constant import is_repeated
from tiledmpg.engine.absence import split_by_absence
from tiledmpg.engine.ledger import Ledger, PixelsRead, Receipt, ReceiptName, StoredShard, crc32
from tiledmpg.engine.operations import Operation, Watcher
from tiledmpg.errors import JobError
from tiledmpg.image.pixels import Pixels
from tiledmpg.image.reading import is_absent, read_absent, read_input
from tiledmpg.writers.stored_array import StoredArray


@dataclass(frozen=True)
class Stage:
    """One array of the output, and how it is made."""

    number: int
    array: StoredArray
    source: Pixels
    operation: Operation
    phase: int = 0

    def portions(self, box: Box, threads: int) -> list[Box]:
        """The parts of a window whose results are held at once: its shards, if that is free."""
        shards = list(pieces(box, self.array.shard))
        is_free = all(
            self.operation.computed_for(shard) == shard for shard in shards[:1] + shards[-1:]
        )
        return shards if is_free and len(shards) >= threads else [box]


@dataclass(frozen=True)
class Window:
    """A box of whole shards. Only `concurrency` windows run at once in one process.

    `is_wanted` says whether the ledger still belongs to this window's job. `seconds` is what the
    plan expects it to take.
    """

    stage: Stage
    shards: Box
    ledger: Ledger
    is_wanted: Callable[[], bool]
    threads: int = 1
    concurrency: int = 1
    seconds: float = 0.0

    @property
    def box(self) -> Box:
        """Its pixels."""
        return scaled(self.shards, self.stage.array.shard, self.stage.array.shape)

    @property
    def name(self) -> ReceiptName:
        """What its receipt is called."""
        return ReceiptName(self.stage.number, self.shards)

    def run(self, watcher: Watcher, may_be_done: bool) -> Array:
        """Do it, and return the `Content` of each shard. It `may_be_done` by a worker that died."""
        stage, contents = self.stage, np.zeros(shape_of(self.shards), np.uint8)

        def has_no_input(shards: Box) -> bool:
            box = scaled(shards, stage.array.shard, stage.array.shape)
            return is_absent(stage.source, stage.operation.input_for(box))

        for shards, lacks_input in split_by_absence(self.shards, has_no_input):
            part = replace(self, shards=shards)
            receipt = (may_be_done and _earlier_receipt(part)) or _run(part, lacks_input, watcher)
            for shard in receipt.shards:
                contents[*np.subtract(shard.index, corner_of(self.shards))] = shard.content
        return contents


def _run(window: Window, lacks_input: bool, watcher: Watcher) -> Receipt:
    stage, box, ledger = window.stage, window.box, window.ledger
    wanted = stage.operation.input_for(box)
    if lacks_input:
        pixels = read_absent(stage.source, wanted)
    else:
        pixels = read_input(stage.source, wanted, window.threads)
    portions = [box] if lacks_input else stage.portions(box, window.threads)
    side_by_side = min(len(portions), window.threads)

    def do(portion: Box) -> list[StoredShard]:
        given = pixels[relative_to(stage.operation.input_for(portion), corner_of(wanted))]
        return _make(window, given, lacks_input, portion, window.threads // side_by_side, watcher)

    try:
        shards = [shard for some in map_boxes(do, portions, side_by_side) for shard in some]
    finally:
        stage.operation.release()
    checksum = crc32(pixels.flat[:1] if lacks_input else pixels)
    read = PixelsRead([(part.start, part.stop) for part in wanted], checksum, lacks_input)
    ledger.add(window.name, receipt := Receipt(shards, read))
    return receipt


def _make(
    window: Window, pixels: Array, lacks_input: bool, box: Box, threads: int, watcher: Watcher
) -> list[StoredShard]:
    """Compute and store a portion."""
    array, operation = window.stage.array, window.stage.operation
    result = operation.compute(pixels, box, threads, watcher)
    _check_same_job(window)

    def store(shard: Box) -> StoredShard:
        files = array.encode(shard, result[relative_to(shard, corner_of(box))])
        keys = {posixpath.join(array.path, key): data for key, data in files.items()}
        return StoredShard(
            corner_of(cells_under(shard, array.shard)),
            {key: window.ledger.store(key, data) for key, data in keys.items()},
            list(operation.measure(pixels, result, box, shard).items()),
            lacks_input and is_repeated(result),
        )

    return map_boxes(store, pieces(box, array.shard), threads)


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
