"""Open a TIFF file, and hear what tifffile only logs before it reads what it can."""

import contextlib
import errno
import logging
import math
import operator
import re
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import tifffile

from tiledmpg.io.storage.faults import damaged
from tiledmpg.io.storage.location import Location

_STORAGE_FAULT = re.compile(r"raised (OS|Permission|Timeout|Connection\w*)Error\(")
_DAMAGE = re.compile(
    r"invalid page offset|corrupted|missing|failed to read|invalid offset", re.IGNORECASE
)
# These have readers of their own.
_AS_STORED: dict[str, Any] = {
    f"is_{kind}": False for kind in ("ome", "mmstack", "ndtiff", "scanimage")
}

_heard: ContextVar[list[str] | None] = ContextVar("tifffile's complaints", default=None)


@contextlib.contextmanager
def open_tiff(location: Location, **options: Any) -> Iterator[Any]:
    """A `TiffFile` that looks at no other file."""
    with contextlib.ExitStack() as stack:
        file: Any = location.path if location.is_local else stack.enter_context(location.open())
        tiff = stack.enter_context(tifffile.TiffFile(file, **_AS_STORED | options))
        if has_unlisted_pages(tiff):
            tiff.filehandle.seek(0)
            inferring: dict[str, Any] = _AS_STORED | {"is_scanimage": True}
            tiff = stack.enter_context(tifffile.TiffFile(file, **inferring))
        yield tiff


def has_unlisted_pages(tiff: Any) -> bool:
    """Old ScanImage wrote past the 2 GB that its offsets reach. tifffile infers those pages."""
    is_large = not tiff.is_bigtiff and tiff.filehandle.size >= 2**31
    return bool(is_large and len(tiff.pages[:1]) and tiff.pages.first.is_scanimage)


@contextlib.contextmanager
def complaints() -> Iterator[list[str]]:
    """What tifffile logs on this thread. A storage error among it is raised, whatever followed."""
    messages: list[str] = []
    token = _heard.set(messages)
    try:
        yield messages
    finally:
        _heard.reset(token)
        if fault := next(filter(_STORAGE_FAULT.search, messages), None):
            raise OSError(errno.EIO, fault.rpartition("> ")[2])


def page_at(tiff: Any, offset: int) -> Any:
    """A page by where it lies, which takes no walk through those before it."""
    tiff.filehandle.seek(offset)
    return tifffile.TiffPage(tiff, 0)


def check_no_damage(location: Location, heard: list[str]) -> None:
    """Refuse a file that tifffile has complained of."""
    if damage := next(filter(_DAMAGE.search, heard), None):
        raise damaged(location, damage.rpartition("> ")[2])


def check_is_inside(location: Location, page: Any) -> None:
    """Refuse a page that lacks some of its tiles or strips."""
    if min(len(page.dataoffsets), len(page.databytecounts)) < math.prod(page.keyframe.chunked):
        raise damaged(location, f"it lacks parts of its claimed shape {page.shape}")
    # Tiles may be left out on purpose. A strip without bytes was never written.
    if not page.keyframe.is_tiled and not (all(page.dataoffsets) and all(page.databytecounts)):
        raise damaged(location, "some of its rows were never written")
    ends = map(operator.add, page.dataoffsets, page.databytecounts)
    if max(ends, default=0) > page.parent.filehandle.size:
        raise damaged(location, "some pixels lie past its end")


def _collect(record: logging.LogRecord) -> bool:
    if (messages := _heard.get()) is not None:
        messages.append(record.getMessage())
    return messages is None


logging.getLogger("tifffile").addFilter(_collect)
