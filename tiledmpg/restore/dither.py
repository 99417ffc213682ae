"""A dither that keeps the intensity of every area, and has no pattern.

A smooth, dim result lies between the same two counts over wide areas, and rounding to the nearest
moves it all one way. Thresholds that are spread evenly within each square, of any size, do not.
Bayer's matrix has those, but draws a checkerboard. Here its entries are shuffled at every scale,
anew for each square of the image. A threshold depends only on its place, so tiles agree.
"""

import functools
from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.restore.dither_kernels import dither_planes

_SIDE, _PATTERNS = 64, 16
_THRESHOLDS = 2**16


def dither(values: Array, corner: Sequence[int], below: float, seed: int) -> None:
    """Make whole what lies `below` a level, in a contiguous (t, z, y, x) box at `corner`."""
    spans = [np.arange(at, at + size) for at, size in zip(corner[:2], values.shape, strict=False)]
    for at, size in zip(corner[2:], values.shape[2:], strict=True):
        spans.append(np.arange(at // _SIDE, (at + size - 1) // _SIDE + 1))
    keys = functools.reduce(_hashed, np.ix_(*spans), np.array(seed))
    dither_planes(
        values.reshape(-1, *values.shape[2:]),
        np.float32(below),
        (corner[2] % _SIDE, corner[3] % _SIDE),
        keys.reshape(-1, *keys.shape[2:]),
        _patterns(),
    )


@functools.cache
def _patterns() -> Array:
    """Squares of thresholds. Each quarter of any part has every fourth of that part's ranks."""
    ranks = np.zeros((_PATTERNS, 1, 1), np.int64)
    while (side := ranks.shape[1]) < _SIDE:
        lots = _hashed(np.array(side), np.arange(4 * ranks.size)).reshape(*ranks.shape, 4)
        # The finest quarters get the leading digit, so that neighbours differ most.
        finer = ranks[..., None] + side**2 * lots.argsort(kind="stable")
        ranks = finer.reshape(*ranks.shape, 2, 2).swapaxes(2, 3).reshape(-1, 2 * side, 2 * side)
    return (ranks * (_THRESHOLDS // _SIDE**2)).astype(np.uint16)


def _hashed(key: Array, number: Array) -> Array:
    """32 bits that look random, by SplitMix64. NumPy's generators may change between releases."""
    mixed = (key.astype(np.uint64) << 32) + number.astype(np.uint64) + 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ mixed >> shift) * factor
    return np.asarray(mixed >> 32, np.int64)
