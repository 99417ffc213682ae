"""Cut the parts without input off a window, so that they are never read or computed."""

import itertools
import time
from collections.abc import Callable, Iterator

import numpy as np

from tiledmpg.core.arrays import Box, Shape, map_boxes, shape_of

_ASKED_AT_ONCE = 8  # a server takes long to answer
_SHARDS_ASKED, _SECONDS_TO_ASK = (32, 1000), 0.5  # the fewest and the most
_PRIMES = (2, 3, 5, 7, 11)  # one for each axis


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
        flags = map_boxes(is_absent, [slab(at, at) for at in places], _ASKED_AT_ONCE)
        if any(flags):
            # Slabs that are all absent, though the whole is not, differ in their values.
            key = dict(zip(places, places if all(flags) else flags, strict=True)).get
            for run in (list(run) for _, run in itertools.groupby(places, key)):
                yield from split_by_absence(slab(run[0], run[-1]), is_absent)
            return
    yield shards, False


def share_with_input(grid: Shape, is_absent: Callable[[Box], bool]) -> float:
    """Of a grid's shards, judged by as many as can be asked about in a moment."""
    deadline = time.monotonic() + _SECONDS_TO_ASK
    # Irrational steps cover the grid evenly at any count, with half the error of random places.
    steps = np.outer(np.arange(_SHARDS_ASKED[1]), np.sqrt(_PRIMES[: len(grid)]))
    places = dict.fromkeys(map(tuple, ((0.5 + steps) % 1 * grid).astype(int).tolist()))
    boxes = (tuple(slice(at, at + 1) for at in place) for place in places)
    flags: list[bool] = []
    while some := list(itertools.islice(boxes, _SHARDS_ASKED[0])):
        flags += map_boxes(is_absent, some, _ASKED_AT_ONCE)
        if not any(flags) or time.monotonic() > deadline:
            break
    return 1 - sum(flags) / len(flags)
