"""The system calls behind a local `Location`, each retried."""

import contextlib
import ctypes
import errno
import functools
import os
from collections.abc import Iterator
from typing import Any

from tiledmpg.io.storage.faults import retried, with_retries

NOT_FOUND = (FileNotFoundError, NotADirectoryError)
BUFFER_BYTES = 2**13  # given a size, Python does not ask whether a file is a terminal
_CANNOT_FLUSH = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)


@retried
def status_of(path: str, *, follow_links: bool = True) -> os.stat_result | None:
    try:
        return os.stat(path, follow_symlinks=follow_links)
    except NOT_FOUND:
        return None


@retried
def names_in(path: str) -> list[str]:
    """What a folder holds, sorted; nothing if there is no such folder."""
    try:
        return sorted(os.listdir(path))
    except NOT_FOUND:
        return []


def upwards(path: str) -> Iterator[str]:
    """A path, and then each folder above it."""
    yield path
    if (parent := os.path.dirname(path)) != path:
        yield from upwards(parent)


def make_folder(path: str) -> None:
    """Make a folder with all that is above it, durably."""
    if status_of(path) is None:
        make_folder(os.path.dirname(path))
        add_folder(path)
        flush_folder(os.path.dirname(path))


@retried
def add_folder(path: str) -> None:
    """Make a folder whose parent is there."""
    with contextlib.suppress(FileExistsError):
        os.mkdir(path)


@retried
def write_draft(path: str, data: Any) -> None:
    """Write a file that is not yet flushed or in its place."""
    with open(path, "wb", buffering=BUFFER_BYTES) as file:
        file.write(data)


def move(draft: str, path: str) -> None:
    """Rename, in place of any file of that name."""
    with_retries(lambda: os.replace(draft, path), was_there=False)


def flush_file(path: str) -> None:
    """A failed flush may have lost the data, so it is never tried again."""
    descriptor = with_retries(lambda: os.open(path, os.O_RDWR), was_there=False)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_FLUSH:
            raise
    finally:
        os.close(descriptor)


def flush_folder(path: str) -> None:
    """Many file systems cannot. A file that is lost for it is missed on resume, and made again."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def can_flush_disk() -> bool:
    """Whether one file system can be flushed, as only on Linux."""
    return _syncfs() is not None


def flush_disk(folder: str) -> None:
    descriptor = with_retries(lambda: os.open(folder, os.O_RDONLY), was_there=False)
    try:
        if _syncfs()(descriptor) and (number := ctypes.get_errno()) not in _CANNOT_FLUSH:
            raise OSError(number, os.strerror(number))
    finally:
        os.close(descriptor)


@functools.cache
def _syncfs() -> Any:
    with contextlib.suppress(AttributeError, OSError, TypeError):
        return ctypes.CDLL(None, use_errno=True).syncfs
    return None
