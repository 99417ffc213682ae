"""Which shards of a job are done: as the ledger lists them, or as an audit of their files finds."""

import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tiledmpg.core.boxes import box_at, cells_under, corner_of, pieces, scaled, shape_of, whole
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.engine.ledger.receipts import Ledger, Receipt, ReceiptName, StoredShard
from tiledmpg.engine.pools.pool import Pool, Progress, results_of
from tiledmpg.io.zarr.stored_array import Content

Mask = NDArray[np.bool_]

_ONE = 2**1074  # in units of the least float, of which every other is a whole number
_REGION_SIDE = 32  # in shards
_RECEIPTS_PER_TASK = 1000


@dataclass
class ShardSums:
    """What some shards add up to. Sums are exact, so their order does not matter.

    `input_checksum` adds those of the shards that have one, and `checksums` counts them.
    """

    stored_bytes: int = 0
    input_checksum: int = 0
    checksums: int = 0
    sums: dict[tuple[int, int], int] = field(default_factory=lambda: defaultdict(int))

    def add_shard(self, shard: StoredShard) -> None:
        self.stored_bytes += sum(size for size, *_ in shard.files.values())
        self.input_checksum += shard.input_checksum or 0
        self.checksums += shard.input_checksum is not None
        for channel, values in shard.sums:
            for place, value in enumerate(values):
                top, bottom = (value if math.isfinite(value) else 0.0).as_integer_ratio()
                self.sums[channel, place] += top << (_ONE.bit_length() - bottom.bit_length())

    def add(self, other: "ShardSums") -> None:
        self.stored_bytes += other.stored_bytes
        self.input_checksum += other.input_checksum
        self.checksums += other.checksums
        for key, value in other.sums.items():
            self.sums[key] += value

    def by_channel(self) -> dict[int, list[float]]:
        """The sums of what the tile function measured."""
        totals: dict[int, list[float]] = {}
        for (channel, _), value in sorted(self.sums.items()):
            totals.setdefault(channel, []).append(value / _ONE)
        return totals


class ShardStates:
    """The `Content` of each shard of each array, and the totals of those that were audited."""

    def __init__(self, grids: Sequence[Sequence[int]]) -> None:
        self.contents: list[Array] = [np.zeros(grid, np.uint8) for grid in grids]
        self.totals = ShardSums()

    @property
    def done(self) -> int:
        """The number of finished shards."""
        return sum(int(np.count_nonzero(each)) for each in self.contents)

    @property
    def total(self) -> int:
        return sum(each.size for each in self.contents)


def count_listed(ledger: Ledger, grids: Sequence[Sequence[int]]) -> ShardStates:
    """The recorded shards, without checking their files."""
    states = ShardStates(grids)
    for name in ledger.names():
        states.contents[name.array][name.shards] = Content.PIXELS
    return states


def shares(grids: Sequence[Shape], part: tuple[int, int]) -> list[Mask]:
    """The shards of share `index` (from 0) of `count`, whatever the windows are."""
    index, count = part
    total = sum(map(math.prod, grids))
    mine = np.zeros(total, bool)
    mine[total * index // count : total * (index + 1) // count] = True
    ends = np.cumsum([math.prod(grid) for grid in grids])[:-1]
    return [flags.reshape(grid) for flags, grid in zip(np.split(mine, ends), grids, strict=True)]


def windows_left(wanted: Mask, window: Shape) -> Iterator[Box]:
    """Boxes of shards that cover `wanted`, each within one window, made as they are asked for."""
    boxes = pieces(whole(wanted.shape), window)
    if np.count_nonzero(wanted) == wanted.size:
        return boxes
    return (full for box in boxes for full in _full_boxes(wanted, box))


def _full_boxes(wanted: Mask, box: Box) -> Iterator[Box]:
    if wanted[box].all():
        yield box
    elif wanted[box].any():
        axis = next(axis for axis, size in enumerate(shape_of(box)) if size > 1)
        middle = corner_of(box)[axis] + shape_of(box)[axis] // 2
        for part in (slice(box[axis].start, middle), slice(middle, box[axis].stop)):
            yield from _full_boxes(wanted, (*box[:axis], part, *box[axis + 1 :]))


class _Region(NamedTuple):
    """A box of an array's shards, and all receipts that reach into it.

    Runs with other windows leave receipts that overlap. Regions never do, so a shard counts once.
    """

    array: int
    shards: Box
    names: list[ReceiptName]


@dataclass(frozen=True)
class _Audit:
    """A pool's `Task`: the contents of some regions, and their totals."""

    ledger: Ledger
    regions: Sequence[_Region]
    concurrency = 1

    def run(self, progress: Progress, is_on_worker: bool = False) -> tuple[list[Array], ShardSums]:
        totals, read = ShardSums(), self.ledger.reader()
        contents = [
            self._check(region, filter(None, map(read, region.names)), totals, progress)
            for region in self.regions
        ]
        return contents, totals

    def _check(
        self, region: _Region, receipts: Iterator[Receipt], totals: ShardSums, progress: Progress
    ) -> Array:
        contents = np.zeros(shape_of(region.shards), np.uint8)
        for receipt in receipts:
            progress(0)
            for shard in receipt.shards:
                place = tuple(map(operator.sub, shard.index, corner_of(region.shards)))
                is_inside = all(0 <= i < n for i, n in zip(place, contents.shape, strict=True))
                if is_inside and not contents[place] and self.ledger.is_intact(shard):
                    contents[place] = shard.content
                    totals.add_shard(shard)
        return contents


def count_verified(
    ledger: Ledger,
    grids: Sequence[Shape],
    pool: Pool | None = None,
    share: dict[int, Mask] | None = None,
) -> ShardStates:
    """The sound shards, of all or of one share."""
    names = (n for n in ledger.names(share) if share is None or share[n.array][n.shards].any())
    audits = [_Audit(ledger, regions) for regions in _in_tasks(_regions(names, grids))]
    if pool and len(audits) > 1:
        results = results_of(audits, pool)
    else:
        results = (audit.run(lambda _: None) for audit in audits)
    states = ShardStates(grids)
    for audit, (contents, totals) in zip(audits, results, strict=True):
        states.totals.add(totals)
        for region, found in zip(audit.regions, contents, strict=True):
            states.contents[region.array][region.shards] = found
    return states


def _regions(names: Iterator[ReceiptName], grids: Sequence[Shape]) -> Iterator[_Region]:
    reaching: dict[tuple[int, Shape], list[ReceiptName]] = defaultdict(list)
    for name in names:
        cells = cells_under(name.shards, [_REGION_SIDE] * len(name.shards))
        for cell in itertools.product(*(range(part.start, part.stop) for part in cells)):
            reaching[name.array, cell].append(name)
    for (array, cell), found in reaching.items():
        yield _Region(array, scaled(box_at(cell), [_REGION_SIDE] * len(cell), grids[array]), found)


def _in_tasks(regions: Iterator[_Region]) -> Iterator[list[_Region]]:
    task: list[_Region] = []
    receipts = 0
    for region in regions:
        task.append(region)
        if (receipts := receipts + len(region.names)) >= _RECEIPTS_PER_TASK:
            yield task
            task, receipts = [], 0
    yield task
