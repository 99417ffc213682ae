"""One window, the unit of memory, of resume and of scheduling: read, compute, write, record."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledmpg.core.boxes import (
    box_at,
    cells_under,
    corner_of,
    map_in_threads,
    pieces,
    relative_to,
    shape_of,
)
from tiledmpg.core.values import Array, Box, Shape, constant_of, is_repeated
from tiledmpg.engine.ledger.receipts import (
    NOT_YET_STORED,
    PixelsRead,
    Receipt,
    ReceiptName,
    StoredShard,
    WriteBuffer,
    crc32,
)
from tiledmpg.engine.operations import Operation, RunTiles
from tiledmpg.engine.pools.pool import Progress
from tiledmpg.io.image.pixels import Pixels, is_absent, read_absent, read_input
from tiledmpg.io.zarr.stored_array import StoredArray

PIXELS_TOGETHER = 2**18
_ASKED_AT_ONCE = 8  # a server takes long to answer
_SHARDS_ASKED, _SECONDS_TO_ASK = (32, 1000), 0.5  # the fewest and the most
_PRIMES = (2, 3, 5, 7, 11)  # one for each axis


@dataclass(frozen=True)
class Stage:
    """One array of the output, and how it is made."""

    number: int
    array: StoredArray
    source: Pixels
    operation: Operation
    phase: int = 0

    def is_absent(self, shards: Box) -> bool:
        """Whether the input of a box of shards is absent, its halo aside."""
        return is_absent(self.source, self.array.box_of(shards))

    def lacks_input(self, shards: Box) -> bool:
        """Whether all that a box of shards is made from is absent."""
        return is_absent(self.source, self.operation.input_for(self.array.box_of(shards)))

    def portions(self, box: Box, threads: int) -> list[Box]:
        """The parts of a window whose results are held at once: its shards, if that is free."""
        shards = list(pieces(box, self.array.shard))
        ends = (shards[0], shards[-1])
        is_free = all(self.operation.computed_for(shard) == shard for shard in ends)
        return shards if is_free and len(shards) >= threads else [box]


@dataclass(frozen=True)
class Window:
    """A box of whole shards. Only `concurrency` windows run at once in one process.

    `seconds` is what the plan expects it to take.
    """

    stage: Stage
    shards: Box
    threads: int = 1
    concurrency: int = 1
    seconds: float = 0.0

    @functools.cached_property
    def box(self) -> Box:
        return self.stage.array.box_of(self.shards)

    @property
    def name(self) -> ReceiptName:
        return ReceiptName(self.stage.number, self.shards)

    @functools.cached_property
    def kind(self) -> tuple[int, Shape] | None:
        """A key that small fields share if they can `run_together`; None for any other window."""
        array, tiles = self.stage.array, self.stage.operation
        if not isinstance(tiles, RunTiles) or 2 * math.prod(array.shard) > PIXELS_TOGETHER:
            return None
        is_small = max(shape_of(self.shards)) == 1 and tiles.grid.is_lone_tile(self.box)
        return (id(tiles.work), corner_of(self.shards)) if is_small else None

    def run(self, buffer: WriteBuffer, progress: Progress, may_be_done: bool) -> None:
        """Do it. It `may_be_done` already, by a worker that then died."""
        for shards, lacks_input in split_by_absence(self.shards, self.stage.lacks_input):
            part = replace(self, shards=shards)
            if not (may_be_done and _is_done(part, buffer)):
                _run(part, lacks_input, buffer, progress)


def run_together(windows: Sequence[Window], buffer: WriteBuffer, progress: Progress) -> None:
    """`Window.run` for some that have the same `kind`."""
    tiles, box = windows[0].stage.operation, windows[0].box
    assert isinstance(tiles, RunTiles)
    blocks = [read_input(window.stage.source, box) for window in windows]
    results = tiles.compute_each(blocks, box)
    for window, pixels, result in zip(windows, blocks, results, strict=True):
        shard = _stored(window.stage, pixels, result, box, box, buffer)
        buffer.put_receipt(window.name, Receipt([shard], _read_in(box, pixels, False)))
        progress(result.size)


def _run(window: Window, lacks_input: bool, buffer: WriteBuffer, progress: Progress) -> None:
    stage, box, operation = window.stage, window.box, window.stage.operation
    wanted = operation.input_for(box)
    if lacks_input:
        pixels = read_absent(stage.source, wanted)
    else:
        pixels = read_input(stage.source, wanted, window.threads)
    portions = stage.portions(box, window.threads)
    side_by_side = min(len(portions), window.threads)
    threads = window.threads // side_by_side

    def make(portion: Box) -> list[StoredShard]:
        given = pixels[relative_to(operation.input_for(portion), corner_of(wanted))]
        result = operation.compute(given, portion, threads, progress)
        store = functools.partial(_stored, stage, given, result, portion, buffer=buffer)
        shards = map_in_threads(store, pieces(portion, stage.array.shard), threads)
        # A lone pixel counts as repeated even if it was computed, and so may have its own value.
        is_filled = lacks_input and result.size > 1 and is_repeated(result)
        return [replace(shard, is_filled=is_filled) for shard in shards]

    try:
        shards = [shard for some in map_in_threads(make, portions, side_by_side) for shard in some]
    finally:
        operation.release()
    buffer.put_receipt(window.name, Receipt(shards, _read_in(wanted, pixels, lacks_input)))


def _stored(
    stage: Stage, pixels: Array, result: Array, box: Box, shard: Box, buffer: WriteBuffer
) -> StoredShard:
    """Put one shard of a computed box in the buffer."""
    buffer.put_files(files := stage.array.encode(shard, result[relative_to(shard, corner_of(box))]))
    return StoredShard(
        corner_of(cells_under(shard, stage.array.shard)),
        dict.fromkeys(files, NOT_YET_STORED),
        list(stage.operation.measure(pixels, result, box, shard).items()),
        input_checksum=None if stage.phase else shard_checksum(stage, shard, pixels, box),
    )


def shard_checksum(stage: Stage, shard: Box, pixels: Array, box: Box) -> int:
    """The checksum of the input under one shard, from a box's input. No window changes it."""
    own = pixels[relative_to(shard, corner_of(stage.operation.input_for(box)))]
    values = own if constant_of(own) is None else own.flat[:1]
    place = np.array([stage.number, *corner_of(shard)], "<i8")
    return crc32(np.ascontiguousarray(values), crc32(place))


def _read_in(box: Box, pixels: Array, was_absent: bool) -> PixelsRead:
    checksum = crc32(pixels.flat[:1] if was_absent else pixels)
    return PixelsRead([(part.start, part.stop) for part in box], checksum, was_absent)


def _is_done(window: Window, buffer: WriteBuffer) -> bool:
    receipt = buffer.ledger.receipt(window.name)
    if receipt is None or not all(map(buffer.ledger.is_intact, receipt.shards)):
        return False
    buffer.check_same_job()
    return True


def split_by_absence(shards: Box, is_absent: Callable[[Box], bool]) -> Iterator[tuple[Box, bool]]:
    """Boxes that make up a box of shards, and whether each is absent.

    Only slabs that go right through are cut off, so no stored chunk is decoded more often for it.
    """
    if is_absent(shards):
        yield shards, True
        return
    for axis, count in enumerate(shape_of(shards)):

        def slab(first: int, last: int, axis: int = axis) -> Box:
            return (*shards[:axis], slice(first, last + 1), *shards[axis + 1 :])

        places = range(shards[axis].start, shards[axis].stop) if count > 1 else range(0)
        flags = map_in_threads(is_absent, [slab(at, at) for at in places], _ASKED_AT_ONCE)
        if any(flags):
            # Slabs that are all absent, though the whole is not, differ in their values.
            key = dict(zip(places, places if all(flags) else flags, strict=True)).get
            for run in (list(run) for _, run in itertools.groupby(places, key)):
                yield from split_by_absence(slab(run[0], run[-1]), is_absent)
            return
    yield shards, False


def share_with_input(grid: Shape, is_absent: Callable[[Box], bool]) -> float:
    """The share of a grid's shards that have input, judged by as many as a moment allows."""
    deadline = time.monotonic() + _SECONDS_TO_ASK
    # Irrational steps cover the grid evenly at any count, with half the error of random places.
    steps = np.outer(np.arange(_SHARDS_ASKED[1]), np.sqrt(_PRIMES[: len(grid)]))
    places = dict.fromkeys(map(tuple, ((0.5 + steps) % 1 * grid).astype(int).tolist()))
    boxes = map(box_at, places)
    flags: list[bool] = []
    while some := list(itertools.islice(boxes, _SHARDS_ASKED[0])):
        flags += map_in_threads(is_absent, some, _ASKED_AT_ONCE)
        if not any(flags) or time.monotonic() > deadline:
            break
    return 1 - sum(flags) / len(flags)
