"""Share the work on a sample's crops between two threads. More would only wait for the GIL."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

from tiledmpg.aliases import Array

T = TypeVar("T")

THREADS = ContextVar("threads for a sample", default=2)
_FEWEST_PIXELS = 2**16  # NumPy holds the GIL for most of the time that less would take


@contextlib.contextmanager
def sampling_on_this_thread() -> Iterator[None]:
    """For when all other cores have work of their own."""
    token = THREADS.set(1)
    try:
        yield
    finally:
        THREADS.reset(token)


def for_crops(function: Callable[[Array], T], crops: Sequence[Array]) -> list[T]:
    """A function's result for each, in order."""
    if THREADS.get() == 1 or all(crop.size < _FEWEST_PIXELS for crop in crops):
        return list(map(function, crops))
    with ThreadPoolExecutor(THREADS.get()) as pool:
        return list(pool.map(function, crops))
