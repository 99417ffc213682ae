"""Working memory that one tile after another reuses.

Fresh pages cost as much as a solver's pass.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tiledmpg.core.compiled.jit import kernel
from tiledmpg.core.values import Array

_ALIGNMENT = 128  # loads that cross a cache line take twice as long
_FOR_GAPS = 64 * _ALIGNMENT  # between the arrays that make up an expected size
_HEADROOM = 1.5  # for a larger tile. Pages that are never touched take no memory.


class Arena:
    """Hands out aligned, uninitialised arrays in turn.

    It grows to the most that was ever in use.
    """

    def __init__(self) -> None:
        self._memory = _aligned(0)
        self._used = self._most = 0

    def take(self, count: int, dtype: DTypeLike = np.float32) -> Array:
        """A flat array, good until `reset`, or until `keep_only` lets go of it."""
        size = count * np.dtype(dtype).itemsize
        start, self._used = self._used, self._used + -(-size // _ALIGNMENT) * _ALIGNMENT
        self._most = max(self._most, self._used)
        fits = self._used <= self._memory.size
        return (self._memory[start : start + size] if fits else _aligned(size)).view(dtype)

    def keep_only(self, size: int) -> None:
        """Let go of all but the first `size` bytes that were taken."""
        self._used = -(-size // _ALIGNMENT) * _ALIGNMENT

    def reset(self, expected: int = 0) -> None:
        """Let go of everything, and make room for at least `expected` bytes."""
        self._used, self._most = 0, max(self._most, expected + _FOR_GAPS)
        if self._memory.size < self._most:
            self._memory = _aligned(0)  # freed first, so that both are never held
            self._memory = _aligned(int(_HEADROOM * self._most))


@contextlib.contextmanager
def borrowed(idle: list[Arena]) -> Iterator[Arena]:
    """One of the `idle` arenas, or a new one, which then joins them. Threads may share the list."""
    try:
        arena = idle.pop()
    except IndexError:
        arena = Arena()
    yield arena
    idle.append(arena)


@kernel
def scratch(count: int, like: Array) -> Array:
    """Aligned zeros for a kernel, of the type of `like`. Numba's own may start within a line."""
    spare = np.zeros(count + _ALIGNMENT, like.dtype)
    start = (_ALIGNMENT - np.int64(spare.ctypes.data) % _ALIGNMENT) // like.itemsize
    return spare[start : start + count]


def _aligned(size: int) -> NDArray[np.uint8]:
    spare = np.empty(size + _ALIGNMENT, np.uint8)
    start = -spare.ctypes.data % _ALIGNMENT
    return spare[start : start + size]
