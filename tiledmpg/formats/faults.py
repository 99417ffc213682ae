"""Whose fault a failed read is: the storage's, the input's, or else our own."""

import contextlib
import traceback
from collections.abc import Iterator

from tiledmpg.errors import error_text

# Bad pixels do not cause these. Wrong calls do.
PROGRAMMING_ERRORS = (AttributeError, ImportError, NameError, TypeError)


class UnreadableError(OSError):
    """The storage does not give some of a box. Other boxes may be sound."""

    advice = "Check that its storage is reachable, and that you may read it."


class DamagedError(UnreadableError):
    """The bytes were read, and are not what their format demands. Trying again cannot help."""

    advice = "Repair the input."


class SourceGoneError(OSError):
    """Files that must be there are not, as when a mount drops."""


def is_storage_fault(error: BaseException) -> bool:
    """Libraries also report damage as an `OSError`, but without the system's number."""
    is_numbered = isinstance(error, OSError) and error.errno is not None
    return is_numbered or isinstance(error, ConnectionError | SourceGoneError | TimeoutError)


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
