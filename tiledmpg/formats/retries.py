"""Ride out I/O errors that pass, as network file systems and object stores give."""

import errno
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

RETRY_DELAYS = (0.25, 1.0, 3.0)
_LASTING_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.EACCES)


def with_retries(action: Callable[[], T]) -> T:
    """Try again, a few times, after an I/O error that may pass."""
    for delay in RETRY_DELAYS:
        try:
            return action()
        except Exception as error:
            if not _may_pass(error):
                raise
        time.sleep(delay)
    return action()


def _may_pass(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno not in _LASTING_ERRORS
    return is_network_error(error)


def is_network_error(error: Exception) -> bool:
    """Whether it comes from an object store's client, whose errors are no `OSError`."""
    return type(error).__module__.split(".")[0] in ("aiohttp", "botocore", "aiobotocore")
