"""Look into each file before any is denoised, so that the batch can be planned."""

import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from tiledmpg.errors import failure_text
from tiledmpg.job.messages import announce_guess
from tiledmpg.job.selecting import opened_input
from tiledmpg.settings.map_files import MAP_NAMES
from tiledmpg.settings.tuning import SharedChannel
from tiledmpg.storage.faults import is_storage_fault
from tiledmpg.storage.location import Location
from tiledmpg.text import some_of

_OPENED_AT_ONCE = 4  # on a network disk, opening is mostly waiting
_COPIES_OF_A_CHUNK = 3
_MAP_BYTES_PER_PIXEL = 48  # while dark frames are summed


@dataclass(frozen=True)
class Entry:
    """An input, the name of its output, and what it holds; or why it cannot be opened.

    Attributes:
        least_bytes: What reading any of it takes.
        may_pass: The error is its storage's, so another part may not have met it.
        whole: The same for all the files of one dataset, if it is one of several such.
        shared: Its channels' settings, if the batch shares them.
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
    whole: int | None = None
    shared: tuple[SharedChannel, ...] | None = None


def look_into(named: Mapping[str, Location], given: Mapping[str, Any]) -> list[Entry]:
    """One for each input; but only for the first of several files that each open one dataset."""
    threads = ThreadPoolExecutor(_OPENED_AT_ONCE)
    try:
        entries = list(threads.map(lambda name: _entry(name, named[name], given), named))
    finally:
        threads.shutdown(cancel_futures=True)
    datasets: dict[object, list[Entry]] = {}
    for entry in entries:
        datasets.setdefault(entry.whole or entry.name, []).append(entry)
    for first, *others in datasets.values():
        if others:
            files = some_of([entry.source.name for entry in (first, *others)])
            announce_guess(f"{files} are one dataset, which is written to {first.name}")
    return [first for first, *_ in datasets.values()]


def _entry(name: str, source: Location, given: Mapping[str, Any]) -> Entry:
    """Reads metadata only."""
    try:
        with opened_input(source, {**given, **dict.fromkeys(MAP_NAMES)}) as found:
            images, axes, guess = found.dataset.images.values(), found.image.axes, found.guess
    except Exception as error:
        may_pass = is_storage_fault(error.__cause__ or error)
        return Entry(name, source, error=failure_text(error), may_pass=may_pass)
    chunk = max(math.prod(each.pixels.chunks) * each.pixels.dtype.itemsize for each in images)
    has_maps = any(given.get(each) is not None for each in MAP_NAMES)
    maps = has_maps * _MAP_BYTES_PER_PIXEL * axes.size("y") * axes.size("x")
    files = frozenset(found.dataset.files)
    return Entry(
        name,
        source,
        pixels=sum(math.prod(each.pixels.shape) for each in images),
        channels=axes.size("c"),
        depth=axes.depth,
        least_bytes=_COPIES_OF_A_CHUNK * chunk + maps,
        guess=guess,
        whole=hash((files, axes)) if source in files and len(files) > 1 else None,
    )
