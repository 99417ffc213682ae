"""Make what was written outlast a power cut."""

import contextlib
import ctypes
import errno
import functools
import os
from typing import Any

from tiledmpg.storage.retries import with_retries

_CANNOT_FLUSH = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)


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
    """Only Linux can flush one file system."""
    return _syncfs() is not None


def flush_disk(folder: str) -> None:
    """All files and folders of the file system that holds this one."""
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
