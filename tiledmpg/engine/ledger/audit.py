"""Check which recorded shards are still as they were written. A large job's workers share it."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiledmpg.core.arrays import Array, Box, Shape, cells_under, corner_of, scaled, shape_of
from tiledmpg.engine.ledger.receipts import Ledger, Receipt, ReceiptName
from tiledmpg.engine.ledger.tally import Mask, Tally, Totals
from tiledmpg.engine.pools.pool import Pool, Watcher, results_of

_REGION_SIDE = 32  # in shards
_RECEIPTS_PER_TASK = 1000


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

    def run(self, watcher: Watcher) -> tuple[list[Array], Totals]:
        totals, read = Totals(), self.ledger.reader()
        contents = [
            self._check(region, filter(None, map(read, region.names)), totals, watcher)
            for region in self.regions
        ]
        return contents, totals

    def run_on_worker(self, watcher: Watcher) -> tuple[list[Array], Totals]:
        return self.run(watcher)

    def _check(
        self, region: _Region, receipts: Iterator[Receipt], totals: Totals, watcher: Watcher
    ) -> Array:
        contents = np.zeros(shape_of(region.shards), np.uint8)
        for receipt in receipts:
            watcher(0)
            for shard in receipt.shards:
                place = tuple(
                    i - at for i, at in zip(shard.index, corner_of(region.shards), strict=True)
                )
                is_new = (
                    all(0 <= i < n for i, n in zip(place, contents.shape, strict=True))
                    and not contents[place]
                )
                if is_new and self.ledger.is_intact(shard):
                    contents[place] = shard.content
                    totals.add_shard(shard)
        return contents


def count_verified(
    ledger: Ledger,
    grids: Sequence[Shape],
    pool: Pool | None = None,
    share: dict[int, Mask] | None = None,
) -> Tally:
    """The sound shards, of all or of one share."""
    names = (n for n in ledger.names(share) if share is None or share[n.array][n.shards].any())
    audits = [_Audit(ledger, regions) for regions in _in_tasks(_regions(names, grids))]
    if pool and len(audits) > 1:
        results = results_of(audits, pool)
    else:
        results = (audit.run(lambda _: None) for audit in audits)
    tally = Tally(grids)
    for audit, (contents, totals) in zip(audits, results, strict=True):
        tally.totals.add(totals)
        for region, found in zip(audit.regions, contents, strict=True):
            tally.contents[region.array][region.shards] = found
    return tally


def _regions(names: Iterator[ReceiptName], grids: Sequence[Shape]) -> Iterator[_Region]:
    reaching: dict[tuple[int, Shape], list[ReceiptName]] = defaultdict(list)
    for name in names:
        cells = cells_under(name.shards, [_REGION_SIDE] * len(name.shards))
        for cell in itertools.product(*(range(part.start, part.stop) for part in cells)):
            reaching[name.array, cell].append(name)
    for (array, cell), found in reaching.items():
        box = tuple(slice(index, index + 1) for index in cell)
        yield _Region(array, scaled(box, [_REGION_SIDE] * len(cell), grids[array]), found)


def _in_tasks(regions: Iterator[_Region]) -> Iterator[list[_Region]]:
    task: list[_Region] = []
    receipts = 0
    for region in regions:
        task.append(region)
        if (receipts := receipts + len(region.names)) >= _RECEIPTS_PER_TASK:
            yield task
            task, receipts = [], 0
    yield task
