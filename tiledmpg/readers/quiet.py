"""Silence a library's warnings, from any thread."""

import contextlib
import threading
import warnings
from collections.abc import Iterator

# The filters are the whole process's. Threads that overlap would restore each other's for good.
_FILTERS = threading.RLock()


@contextlib.contextmanager
def without_warnings(*categories: type[Warning]) -> Iterator[None]:
    """Goes around a call that is quick."""
    with _FILTERS, warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        yield
