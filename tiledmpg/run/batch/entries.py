"""Look into each file before any is denoised, and decide who does which.

Choosing a file's settings takes one core for about a second. So small files go whole, each to one
worker. A large one is cut into windows for all of them, as a single job is.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

from tiledmpg.core.errors import failure_text
from tiledmpg.core.text import some_of
from tiledmpg.engine.plan import COPIES_OF_A_CHUNK, IDLE_BYTES, check_chunks_fit
from tiledmpg.engine.pools.pool import Capacity
from tiledmpg.io.image.image import Image
from tiledmpg.io.storage.faults import is_storage_fault
from tiledmpg.io.storage.location import Location
from tiledmpg.method.tune.search import SharedChannel
from tiledmpg.run.input.selecting import opened_input
from tiledmpg.run.input.unnamed_axis import putting_off
from tiledmpg.run.messages import announce_guess
from tiledmpg.run.options.groups import Request
from tiledmpg.run.options.maps import MapSources

_OPENED_AT_ONCE = 4  # on a network disk, opening is mostly waiting
_MAP_BYTES_PER_PIXEL = 48  # while dark frames are summed
_MOST_PIXELS_FOR_ONE_WORKER = 2**30  # about a minute. It must be the same for all parts.
_START_SECONDS, _SECONDS_PER_PIXEL = 1.0, 5e-8
_BYTES_BY_DEPTH = (100_000_000, 200_000_000, 200_000_000)  # the sample, its trials, a small tile


@dataclass(frozen=True)
class Entry:
    """An input, the name of its output, and what it holds; or why it cannot be opened.

    Attributes:
        least_bytes: What reading any of it takes.
        may_pass: The error is its storage's, so another part may not have met it.
        files: The files and folders that hold its pixels.
        members: All the files that open the same dataset, if there are several.
        is_unsettled: Only its pixels can tell what an axis is. Until then it counts as frames.
        shared: Its channels' settings, if the batch shares them; and with them `shared_dtype`.
    """

    name: str
    source: Location
    pixels: int = 0
    channels: int = 0
    depth: int = 0
    least_bytes: int = 0
    guess: str | None = None
    error: str | None = None
    may_pass: bool = False
    files: Sequence[Location] = ()
    members: Sequence[Location] = ()
    dtypes: frozenset[str] = frozenset()
    is_unsettled: bool = False
    shared: tuple[SharedChannel, ...] | None = None
    shared_dtype: str | None = None


def look_into(named: Mapping[str, Location], request: Request, capacity: Capacity) -> list[Entry]:
    """An entry for each input; but only for the first of several files that open one dataset."""
    opened: set[Location] = set()

    def look(name: str) -> Entry | None:
        """An entry, unless the file is of a dataset that is open: it would open all again."""
        if named[name] in opened:
            return None
        entry = entry_of(name, named[name], request, capacity)
        opened.update(entry.members)
        return entry

    first, *rest = named
    entries = [look(first)]
    threads = ThreadPoolExecutor(_OPENED_AT_ONCE)
    try:
        entries += threads.map(look, rest)
    finally:
        threads.shutdown(cancel_futures=True)
    datasets: dict[str, list[str]] = {}
    head_of: dict[Location, str] = {}
    kept = []
    for (name, source), entry in zip(named.items(), entries, strict=True):
        # Which were passed over depends on the threads' timing, and the result must not.
        if source not in head_of:
            kept.append(entry := entry or entry_of(name, source, request, capacity))
            head_of |= dict.fromkeys(entry.members, name)
        datasets.setdefault(head_of.get(source, name), []).append(source.name)
    for name, files in datasets.items():
        if len(files) > 1:
            announce_guess(f"{some_of(files)} are one dataset, which is written to {name}")
    return kept


def entry_of(name: str, source: Location, request: Request, capacity: Capacity) -> Entry:
    """Reads metadata only."""
    members: Sequence[Location] = ()
    unsettled: list[Image] = []
    try:
        without_maps = replace(request, maps=MapSources())
        with opened_input(source, without_maps, depth_test=putting_off(unsettled)) as found:
            images, axes, guess = found.dataset.images.values(), found.image.axes, found.guess
        members = found.dataset.members if source in found.dataset.members else ()
        check_chunks_fit(found.pixels, capacity)
    except Exception as error:
        may_pass = is_storage_fault(error.__cause__ or error)
        return Entry(name, source, error=failure_text(error), may_pass=may_pass, members=members)
    chunk = max(each.pixels.chunk_bytes for each in images)
    maps = _MAP_BYTES_PER_PIXEL * axes.size("y") * axes.size("x") if request.maps.given else 0
    return Entry(
        name,
        source,
        pixels=sum(math.prod(each.pixels.shape) for each in images),
        channels=axes.size("c"),
        depth=axes.depth,
        least_bytes=COPIES_OF_A_CHUNK * chunk + maps,
        guess=None if unsettled else guess,
        dtypes=frozenset(each.pixels.dtype.name for each in images),
        is_unsettled=bool(unsettled),
        files=found.dataset.files,
        members=members,
    )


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
