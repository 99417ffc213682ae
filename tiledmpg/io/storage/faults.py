"""Failed reads: whether one may pass, and whether the storage, the input or we are at fault."""

import contextlib
import errno
import functools
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec

from tiledmpg.core.errors import HOW_TO_REPORT, InputError, JobError, error_text
from tiledmpg.core.values import T

# Bad pixels do not cause these. Wrong calls do.
PROGRAMMING_ERRORS = (AttributeError, ImportError, NameError, TypeError)
# The filters are the whole process's. Threads that overlap would restore each other's for good.
_FILTERS = threading.RLock()
P = ParamSpec("P")

RETRY_DELAYS = (0.25, 1.0, 3.0)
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


class UnreadableError(OSError):
    """The storage does not give some of a box. Other boxes may be sound."""

    advice = "Check that its storage is reachable, and that you may read it."


class DamagedError(UnreadableError):
    """The bytes were read, and are not what their format demands. Trying again cannot help."""

    advice = "Repair the input."


class RefusedError(PermissionError):
    """A server says "forbidden". That may pass, as when a token is renewed."""


class HiddenAbsenceError(UnreadableError):
    """A server refuses a file, as it does all that it lacks. Trying again cannot help."""

    advice = (
        'Its server also answers "forbidden" for files that it lacks, so this one may be just '
        "empty. Get the right to list the input; or, if you may read all of it, give "
        "--forbidden-is-absent."
    )


class SourceGoneError(OSError):
    """Files that must be there are not, as when a mount drops."""


def is_storage_fault(error: BaseException) -> bool:
    """Libraries also report damage as an `OSError`, but without the system's number."""
    is_numbered = isinstance(error, OSError) and error.errno is not None
    kinds = ConnectionError | HiddenAbsenceError | SourceGoneError | TimeoutError
    return is_numbered or isinstance(error, kinds)


@contextlib.contextmanager
def decoding() -> Iterator[None]:
    """Goes around a library's call that decodes the input. Only there is the input to blame."""
    try:
        yield
    except (DamagedError, MemoryError, *PROGRAMMING_ERRORS):
        raise
    except Exception as error:  # each codec has errors of its own
        if is_storage_fault(error):
            raise
        raise DamagedError(error_text(error)) from error


def modules_passed(error: BaseException) -> list[str]:
    """The modules that an exception came through, with the one that raised it last."""
    frames = traceback.walk_tb(error.__traceback__)
    return [str(frame.f_globals.get("__name__")) for frame, _ in frames]


def unreadable_text(what: object, error: OSError) -> str:
    """What failed, why, and what to do about it."""
    advice = error.advice if isinstance(error, UnreadableError) else UnreadableError.advice
    return f"Cannot read {what} ({error}). {advice}"


@contextlib.contextmanager
def reading(what: object, raised: type[Exception] = JobError) -> Iterator[None]:
    """Goes around reads that nothing can do without."""
    try:
        yield
    except OSError as error:
        raise raised(unreadable_text(what, error)) from error


def damaged(file: Any, detail: str) -> InputError:
    """The refusal of a `Location` whose structure shows that it is not whole."""
    return InputError(f"{file.name} is truncated or damaged: {detail}. Copy or export it again.")


def refusal_text(name: str, error: Exception) -> str:
    """A library's own complaint is damage. Where our code trips, either side may be at fault."""
    cause = str(error) if isinstance(error, DamagedError) else error_text(error)
    raiser = modules_passed(error)[-1]
    is_ours = raiser.startswith("tiledmpg") or isinstance(error, PROGRAMMING_ERRORS)
    if isinstance(error, DamagedError) or not is_ours:
        return (
            f"{name} is truncated, damaged or of an unsupported kind ({cause}). "
            "Copy or export it again."
        )
    return (
        f"Cannot make sense of {name} ({cause}). If other programs fail on it too, copy or export "
        f"it again. If not, this is a fault in tiledmpg. {HOW_TO_REPORT}"
    )


@contextlib.contextmanager
def without_warnings(*categories: type[Warning]) -> Iterator[None]:
    """Goes around a call that is quick."""
    with _FILTERS, warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        yield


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
    kinds = DamagedError | HiddenAbsenceError | IsADirectoryError | NotADirectoryError
    return (
        isinstance(error, kinds)
        or (isinstance(error, PermissionError) and not isinstance(error, RefusedError))
        or error.errno in _LASTING_NUMBERS
        or hasattr(error, _SPENT)
    )
