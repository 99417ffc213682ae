"""Decide who does which file.

Choosing a file's settings takes one core for about a second. So small files go whole, each to one
worker. A large one is cut into windows for all of them, as a single job is.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from tiledmpg.engine.plan import IDLE_BYTES
from tiledmpg.engine.pools.pool import Capacity
from tiledmpg.run.batch.entries import Entry

_MOST_PIXELS_FOR_ONE_WORKER = 2**30  # about a minute. It must be the same for all parts.
_START_SECONDS, _SECONDS_PER_PIXEL = 1.0, 5e-8
_BYTES_BY_DEPTH = (100_000_000, 200_000_000, 200_000_000)  # the sample, its trials, a small tile


class Schedule(NamedTuple):
    """In each process, `concurrency` of the `whole` files run at a time, each on this budget."""

    whole: list[Entry]
    spread: list[Entry]
    concurrency: int
    memory: int


def is_for_all_parts(entry: Entry) -> bool:
    """Whether each part does a share of it. Of a file that it cannot reach, it cannot tell."""
    return entry.pixels > _MOST_PIXELS_FOR_ONE_WORKER or entry.may_pass


def share_of(entries: Sequence[Entry], part: tuple[int, int] | None) -> list[Entry]:
    """Files are dealt out by name, so that parts agree whatever they find in them."""
    index, count = part or (0, 1)
    mine = set(sorted(entry.name for entry in entries)[index::count])
    return [entry for entry in entries if entry.name in mine or is_for_all_parts(entry)]


def schedule(entries: Sequence[Entry], capacity: Capacity) -> Schedule:
    """The largest come first."""
    room = capacity.memory - IDLE_BYTES
    small = [e for e in entries if e.pixels <= _MOST_PIXELS_FOR_ONE_WORKER and _bytes(e) <= room]
    needs = sorted(map(_bytes, small))
    concurrency = min(room // needs[len(needs) // 2], capacity.threads) if small else 1
    each = room // concurrency
    fitting = sorted((e for e in small if _bytes(e) <= each), key=lambda entry: -entry.pixels)
    whole = fitting[_best_to_spread(fitting, concurrency * capacity.processes) :]
    names = {entry.name for entry in whole}
    spread = [entry for entry in entries if entry.name not in names]
    return Schedule(whole, spread, concurrency, IDLE_BYTES + each)


def _bytes(entry: Entry) -> int:
    return entry.least_bytes + _BYTES_BY_DEPTH[-1 if entry.is_unsettled else entry.depth]


def _best_to_spread(entries: Sequence[Entry], workers: int) -> int:
    """How many of the largest would keep the other workers waiting."""
    work = [entry.pixels * _SECONDS_PER_PIXEL for entry in entries]
    alone = [_START_SECONDS + seconds for seconds in work]
    spread = itertools.accumulate((_START_SECONDS + each / workers for each in work), initial=0.0)
    left = reversed(list(itertools.accumulate(reversed(alone), initial=0.0)))
    totals = [
        before + max(longest, rest / workers)
        for before, longest, rest in zip(spread, [*alone, 0.0], left, strict=True)
    ]
    return totals.index(min(totals)) if workers > 1 else 0
