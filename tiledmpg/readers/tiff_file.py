"""Open a TIFF file, and hear what tifffile only logs before it reads what it can."""

import contextlib
import errno
import logging
import re
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import tifffile

from tiledmpg.storage.location import Location

_STORAGE_FAULT = re.compile(r"raised (OS|Permission|Timeout|Connection\w*)Error\(")
_NOT_FOUND = re.compile(r"failed to read '(.+)', raised FileNotFoundError")

_heard: ContextVar[list[str] | None] = ContextVar("tifffile's complaints", default=None)


@contextlib.contextmanager
def open_tiff(location: Location, **options: Any) -> Iterator[Any]:
    """A `TiffFile`.

    A local one is opened by name, so that it can find the files that it refers to.
    """
    with contextlib.ExitStack() as stack:
        file: Any = location.path if location.is_local else stack.enter_context(location.open())
        yield stack.enter_context(tifffile.TiffFile(file, **options))


@contextlib.contextmanager
def complaints(location: Location) -> Iterator[list[str]]:
    """What tifffile logs on this thread. A storage error among it is raised, whatever followed."""
    messages: list[str] = []
    token = _heard.set(messages)
    try:
        yield messages
    finally:
        _heard.reset(token)
        if fault := next((text for text in messages if _is_storage_fault(text, location)), None):
            raise OSError(errno.EIO, fault.rpartition("> ")[2])


def _is_storage_fault(complaint: str, location: Location) -> bool:
    """tifffile may take an error for "not found", when it looks for a file that another names."""
    if named := _NOT_FOUND.search(complaint):
        file = location.parent / named[1]
        return file.exists() and not file.is_folder()
    return _STORAGE_FAULT.search(complaint) is not None


def _collect(record: logging.LogRecord) -> bool:
    if (messages := _heard.get()) is not None:
        messages.append(record.getMessage())
    return messages is None


logging.getLogger("tifffile").addFilter(_collect)
