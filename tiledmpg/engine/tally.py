"""Which shards of a job are done, and what is left of a share."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from tiledmpg.boxes import Box, Shape, corner_of, grid_shape, scaled, shape_of
from tiledmpg.engine.ledger import Ledger, StoredShard

Mask = NDArray[np.bool_]


class Tally:
    """Flags for each shard of each array. Sums are exact, so their order does not matter."""

    def __init__(self, grids: Sequence[Sequence[int]]) -> None:
        self.finished: list[Mask] = [np.zeros(grid, bool) for grid in grids]
        self.blank: list[Mask] = [np.zeros(grid, bool) for grid in grids]  # these have no files
        self.stored_bytes = 0
        self._sums: dict[tuple[int, int], Fraction] = defaultdict(Fraction)

    @property
    def done(self) -> int:
        """The number of finished shards."""
        return sum(int(np.count_nonzero(flags)) for flags in self.finished)

    @property
    def total(self) -> int:
        """The number of shards."""
        return sum(flags.size for flags in self.finished)

    def add(self, array: int, shard: StoredShard) -> None:
        """Count a shard from a window's receipt, once."""
        if self.finished[array][shard.index]:
            return
        self.finished[array][shard.index] = True
        self.blank[array][shard.index] = not shard.files
        self.stored_bytes += sum(size for size, *_ in shard.files.values())
        for channel, values in shard.sums:
            for place, value in enumerate(values):
                self._sums[channel, place] += Fraction(value if math.isfinite(value) else 0)

    def sums(self) -> dict[int, list[float]]:
        """The totals of what the tile function measured, by channel."""
        totals: dict[int, list[float]] = {}
        for (channel, _), value in sorted(self._sums.items()):
            totals.setdefault(channel, []).append(float(value))
        return totals


def count_listed(ledger: Ledger, grids: Sequence[Sequence[int]]) -> Tally:
    """The recorded shards, without checking their files."""
    tally = Tally(grids)
    for name in ledger.names():
        tally.finished[name.array][name.shards] = True
    return tally


def count_verified(
    ledger: Ledger, grids: Sequence[Sequence[int]], share: dict[int, Mask] | None = None
) -> Tally:
    """The recorded shards, of all or of one share, whose files are still as they were written."""
    tally = Tally(grids)
    for name in ledger.names():
        is_mine = share is None or (name.array in share and share[name.array][name.shards].any())
        if is_mine and (receipt := ledger.receipt(name)):
            for shard in filter(ledger.is_intact, receipt.shards):
                tally.add(name.array, shard)
    return tally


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
    grid = grid_shape(wanted.shape, window)
    for number in range(math.prod(grid)):
        index = np.unravel_index(number, grid)
        yield from _full_boxes(
            wanted, scaled(tuple(slice(int(i), int(i) + 1) for i in index), window, wanted.shape)
        )


def _full_boxes(wanted: Mask, box: Box) -> Iterator[Box]:
    if wanted[box].all():
        yield box
    elif wanted[box].any():
        axis = next(axis for axis, size in enumerate(shape_of(box)) if size > 1)
        middle = corner_of(box)[axis] + shape_of(box)[axis] // 2
        for part in (slice(box[axis].start, middle), slice(middle, box[axis].stop)):
            yield from _full_boxes(wanted, (*box[:axis], part, *box[axis + 1 :]))
