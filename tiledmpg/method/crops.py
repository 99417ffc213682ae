"""Share the work on a sample's crops between two threads. More would only wait for the GIL."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

from tiledmpg.core.values import Array

S = TypeVar("S")
T = TypeVar("T")
THREADS = ContextVar("threads for a sample", default=2)
_FEWEST_PIXELS = 2**16  # NumPy holds the GIL for most of the time that less would take


@contextlib.contextmanager
def sampling_on_this_thread() -> Iterator[None]:
    token = THREADS.set(1)
    try:
        yield
    finally:
        THREADS.reset(token)


def for_each(function: Callable[[S], T], items: Sequence[S], pixels: int) -> list[T]:
    """A function's result for each, in order. The largest has so many pixels."""
    if THREADS.get() == 1 or pixels < _FEWEST_PIXELS:
        return list(map(function, items))
    with ThreadPoolExecutor(THREADS.get()) as pool:
        return list(pool.map(function, items))


def are_like_planes(crops: Sequence[Array]) -> bool:
    """Whether they can go in one stack, which costs less."""
    return {crop.shape for crop in crops} == {(1, *crops[0].shape[1:])}
