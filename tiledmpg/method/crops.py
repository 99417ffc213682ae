"""Share the work on a sample's crops between two threads. More would only wait for the GIL."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

from tiledmpg.core.boxes import map_in_threads
from tiledmpg.core.values import Array, T

S = TypeVar("S")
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
    return map_in_threads(function, items, THREADS.get() if pixels >= _FEWEST_PIXELS else 1)


def are_like_planes(crops: Sequence[Array]) -> bool:
    """Whether crops can go in one stack, which costs less."""
    return {crop.shape for crop in crops} == {(1, *crops[0].shape[1:])}


def in_two_stacks(planes: Sequence[Array]) -> list[Array]:
    return np.array_split(np.concatenate(planes), min(len(planes), 2))
