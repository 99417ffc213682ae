"""Which shards of a job are done, and what is left of a share."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from tiledmpg.core.arrays import Array, Box, Shape, corner_of, pieces, shape_of, whole
from tiledmpg.engine.ledger.receipts import Ledger, StoredShard
from tiledmpg.io.zarr.written import Content

Mask = NDArray[np.bool_]

_ONE = 2**1074  # in units of the least float, of which every other is a whole number


@dataclass
class Totals:
    """What some shards add up to. Sums are exact, so their order does not matter.

    `input_checksum` adds those of the shards that have one, and `checksums` counts them.
    """

    stored_bytes: int = 0
    input_checksum: int = 0
    checksums: int = 0
    sums: dict[tuple[int, int], int] = field(default_factory=lambda: defaultdict(int))

    def add_shard(self, shard: StoredShard) -> None:
        """Count one from a receipt."""
        self.stored_bytes += sum(size for size, *_ in shard.files.values())
        self.input_checksum += shard.input_checksum or 0
        self.checksums += shard.input_checksum is not None
        for channel, values in shard.sums:
            for place, value in enumerate(values):
                top, bottom = (value if math.isfinite(value) else 0.0).as_integer_ratio()
                self.sums[channel, place] += top << (_ONE.bit_length() - bottom.bit_length())

    def add(self, other: "Totals") -> None:
        """Count those of other shards."""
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


class Tally:
    """The `Content` of each shard of each array, and the totals of those that were audited."""

    def __init__(self, grids: Sequence[Sequence[int]]) -> None:
        self.contents: list[Array] = [np.zeros(grid, np.uint8) for grid in grids]
        self.totals = Totals()

    @property
    def done(self) -> int:
        """The number of finished shards."""
        return sum(int(np.count_nonzero(each)) for each in self.contents)

    @property
    def total(self) -> int:
        """The number of shards."""
        return sum(each.size for each in self.contents)


def count_listed(ledger: Ledger, grids: Sequence[Sequence[int]]) -> Tally:
    """The recorded shards, without checking their files."""
    tally = Tally(grids)
    for name in ledger.names():
        tally.contents[name.array][name.shards] = Content.PIXELS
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
