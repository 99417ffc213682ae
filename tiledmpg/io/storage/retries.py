"""Ride out I/O errors that pass, as network file systems and object stores give."""

import errno
import functools
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from tiledmpg.io.storage.faults import DamagedError, HiddenAbsenceError, RefusedError

T = TypeVar("T")
P = ParamSpec("P")

RETRY_DELAYS = (0.25, 1.0, 3.0)
_LASTING_TYPES = (DamagedError, HiddenAbsenceError, IsADirectoryError, NotADirectoryError)
_LASTING_NUMBERS = (
    errno.EDQUOT,
    errno.EFBIG,
    errno.EINVAL,
    errno.ELOOP,
    errno.ENAMETOOLONG,
    errno.ENOSPC,
    errno.EROFS,
)
_SPENT = "_has_outlasted_retries"


def with_retries(action: Callable[[], T], *, was_there: bool = True) -> T:
    """Try again, a few times, after an I/O error that may pass.

    "Not found" may pass too, for a file that `was_there`. Calls can be nested: an error that has
    outlasted the inner retries is not tried again.
    """
    delays = iter(RETRY_DELAYS)
    while True:
        try:
            return action()
        except OSError as error:
            if _is_lasting(error) or (isinstance(error, FileNotFoundError) and not was_there):
                raise
            if (delay := next(delays, None)) is None:
                setattr(error, _SPENT, True)
                raise
        time.sleep(delay)


def retried(function: Callable[P, T]) -> Callable[P, T]:
    """`with_retries`, as a decorator."""

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        return with_retries(functools.partial(function, *arguments, **options))

    return call


def _is_lasting(error: OSError) -> bool:
    return (
        isinstance(error, _LASTING_TYPES)
        or (isinstance(error, PermissionError) and not isinstance(error, RefusedError))
        or error.errno in _LASTING_NUMBERS
        or hasattr(error, _SPENT)
    )
