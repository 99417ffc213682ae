"""A dither that keeps the intensity of every area, and has no pattern.

A smooth, dim result lies between the same two counts over wide areas, and rounding to the nearest
moves it all one way. Here the fractions of each square of the image are added up along a path, and
each full count goes to the pixel that completes it. The path finishes each quarter of any part
before the next, so every such part keeps its total within a count. It takes the quarters in a
shuffled order, since a regular one would draw a checkerboard.
"""

import functools
from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.restore.dither_kernels import SIDE, dither_planes

_PATHS = 64


def dither(
    values: Array, raw: Array, corner: Sequence[int], levels: tuple[float, float], seed: int
) -> None:
    """Dither a contiguous (t, z, y, x) box that starts at `corner` of its image.

    Values below the first of the `levels` become whole. Squares whose mean is below the second get
    the total that they have in `raw`, which rounding and clipping would change.
    """
    spans = [np.arange(at, at + size) for at, size in zip(corner[:2], values.shape, strict=False)]
    for at, size in zip(corner[2:], values.shape[2:], strict=True):
        spans.append(np.arange(at // SIDE, (at + size - 1) // SIDE + 1))
    keys = functools.reduce(_hashed, np.ix_(*spans), np.array(seed))
    below, raw_below = levels
    is_dim = raw_below > 0 and not values.min() >= raw_below  # NaN hides the least
    before = corner[2] % SIDE, corner[3] % SIDE
    for frame, given, own_keys in zip(values, raw, keys, strict=True):
        given = np.array(given, frame.dtype, order="C") if is_dim else frame
        own_levels = np.float32(below), np.float32(raw_below * is_dim)
        dither_planes(frame, given, own_levels, before, own_keys, _paths())


@functools.cache
def _paths() -> Array:
    """Orders in which to visit the pixels of a square."""
    ranks = np.zeros((_PATHS, 1, 1), np.int64)
    while (side := ranks.shape[1]) < SIDE:
        lots = _hashed(np.array(side), np.arange(4 * ranks.size)).reshape(*ranks.shape, 4)
        finer = 4 * ranks[..., None] + lots.argsort(kind="stable")
        ranks = finer.reshape(*ranks.shape, 2, 2).swapaxes(2, 3).reshape(-1, 2 * side, 2 * side)
    return ranks.reshape(_PATHS, -1).argsort().astype(np.uint16)


def _hashed(key: Array, number: Array) -> Array:
    """32 bits that look random, by SplitMix64. NumPy's generators may change between releases."""
    mixed = (key.astype(np.uint64) << 32) + number.astype(np.uint64) + 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ mixed >> shift) * factor
    return np.asarray(mixed >> 32, np.int64)
