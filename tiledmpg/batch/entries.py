"""Look into each file before any is denoised, so that the batch can be planned."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tiledmpg.errors import failure_text
from tiledmpg.image.axes import THIN_STACK
from tiledmpg.job.input import opened_input
from tiledmpg.settings.map_files import MAP_NAMES
from tiledmpg.storage.faults import is_storage_fault
from tiledmpg.storage.location import Location

_COPIES_OF_A_CHUNK = 3
_MAP_BYTES_PER_PIXEL = 48  # while dark frames are summed


@dataclass(frozen=True)
class Entry:
    """An input, the name of its output, and what it holds; or why it cannot be opened.

    Attributes:
        depth: 0 for planes, 1 for thin stacks, and 2 for volumes.
        least_bytes: What reading any of it takes.
        may_pass: The error is its storage's, so another part may not have met it.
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


def look_into(name: str, source: Location, given: Mapping[str, Any]) -> Entry:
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
    planes = axes.volume_shape[0]
    return Entry(
        name,
        source,
        pixels=sum(math.prod(each.pixels.shape) for each in images),
        channels=axes.size("c"),
        depth=(planes > 1) + (planes > THIN_STACK),
        least_bytes=_COPIES_OF_A_CHUNK * chunk + maps,
        guess=guess,
    )
