"""Cut the parts without input off a window, so that they are never read or computed."""

import itertools
import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from tiledmpg.boxes import Box, Shape, map_boxes, shape_of

_ASKED_AT_ONCE = 8  # a server takes long to answer
_SHARDS_ASKED, _SECONDS_TO_ASK = (32, 1000), 0.5  # the fewest and the most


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
    total, deadline = math.prod(grid), time.monotonic() + _SECONDS_TO_ASK
    numbers = np.random.default_rng(0).choice(total, min(total, _SHARDS_ASKED[1]), replace=False)
    places = np.transpose(np.unravel_index(numbers, grid)).tolist()
    boxes = (tuple(slice(at, at + 1) for at in place) for place in places)
    flags: list[bool] = []
    while some := list(itertools.islice(boxes, _SHARDS_ASKED[0])):
        flags += map_boxes(is_absent, some, _ASKED_AT_ONCE)
        if not any(flags) or time.monotonic() > deadline:
            break
    return 1 - sum(flags) / len(flags)
