"""Split a NumPy index into the pixels that it needs, and what is then done with those."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from tiledmpg.core.arrays import Shape

_KINDS = "Index with integers, slices, ..., None, and at most one list of integers or of booleans."


def split_index(key: Any, shape: Shape) -> tuple[list[Sequence[int]], tuple[Any, ...]]:
    """The rising indices along each axis, and the key that arranges an array of just those."""
    items = list(key) if isinstance(key, tuple) else [key]
    used = sum(item is not None and item is not Ellipsis for item in items)
    if sum(item is Ellipsis for item in items) > 1:
        raise IndexError("An index can have only one ellipsis.")
    if used > len(shape):
        raise IndexError(f"The image has {len(shape)} axes, and {used} were indexed.")
    chosen: list[Sequence[int]] = []
    rest = []
    for item in items:
        if item is Ellipsis:
            chosen += map(range, shape[len(chosen) :][: len(shape) - used])
        elif item is not None:
            indices, item = _along(item, shape[len(chosen)])
            chosen.append(indices)
        rest.append(item)
    if sum(isinstance(item, np.ndarray) for item in rest) > 1:
        raise IndexError(_KINDS)
    return [*chosen, *map(range, shape[len(chosen) :])], tuple(rest)


def _along(item: Any, size: int) -> tuple[Sequence[int], Any]:
    if isinstance(item, slice):
        indices = range(size)[item]
        order = slice(None, None, 1 if indices.step > 0 else -1)
        return indices[order], order
    values = np.asarray(item)
    if values.dtype.kind == "b" and values.shape == (size,):
        values = np.flatnonzero(values)
    elif values.size and values.dtype.kind not in "iu":
        raise IndexError(_KINDS)
    if values.size and not -size <= int(values.min()) <= int(values.max()) < size:
        raise IndexError(f"The index {item!r:.60} lies outside an axis of {size}.")
    if not values.ndim:
        return [operator.index(item) % size], 0
    unique, places = np.unique(values.astype(np.int64) % size, return_inverse=True)
    return unique.tolist(), places.reshape(values.shape)
