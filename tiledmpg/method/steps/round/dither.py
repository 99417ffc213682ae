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

from tiledmpg.core.compiled.jit import inline, kernel
from tiledmpg.core.values import Array

_PATHS = 64
SIDE = 32

_BITS = 20  # of a fraction. Integers add up to the same in any order.
_ONE = 2**_BITS
_MOST_DOUBLINGS = 10


def dither(
    values: Array,
    raw: Array,
    times: Sequence[int],
    corner: Sequence[int],
    levels: tuple[float, float],
    seed: int,
) -> None:
    """Dither a contiguous (t, z, y, x) box, which has these `times` and `corner` in its image.

    Values below the first of the `levels` become whole. Squares whose mean is below the second get
    the total that they have in `raw`, which rounding and clipping would change.
    """
    spans = [np.array(times), corner[0] + np.arange(values.shape[1])]
    for at, size in zip(corner[1:], values.shape[2:], strict=True):
        spans.append(np.arange(at // SIDE, (at + size - 1) // SIDE + 1))
    keys = functools.reduce(_hashed, np.ix_(*spans), np.array(seed))
    below, raw_below = levels
    is_dim = raw_below > 0 and not values.min() >= raw_below  # NaN hides the least
    before = corner[1] % SIDE, corner[2] % SIDE
    for frame, given, own_keys in zip(values, raw, keys, strict=True):
        given = np.array(given, frame.dtype, order="C") if is_dim else frame
        own_levels = np.float32(below), np.float32(raw_below * is_dim)
        dither_planes(frame, given, own_levels, before, own_keys, _paths())


def dither_in_numpy(square: Array, key: int) -> Array:
    """What `dither_planes` makes of a whole square that keeps its own total."""
    order = _paths()[(key >> 26) % _PATHS] ^ (key >> 16) % SIDE**2
    whole = np.floor(square.ravel())
    fractions = np.trunc((square.ravel() - whole)[order].astype(float) * _ONE) / _ONE
    whole[order] += np.diff(np.floor(key % 2**16 / 2**16 + np.cumsum(fractions)), prepend=0)
    return np.asarray(whole.reshape(square.shape))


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


@kernel
def dither_planes(
    values: Array,
    raw: Array,
    levels: tuple[np.float32, np.float32],
    before: tuple[int, int],
    keys: Array,
    paths: Array,
) -> None:
    """Make whole what lies below the first level. A square below the second gets its `raw` total.

    Each square of a plane has one of the `keys`. The planes start `before` pixels into the first.
    """
    fractions = np.empty((SIDE, SIDE), np.int32)
    flat = fractions.reshape(SIDE * SIDE)
    for z in range(keys.shape[0]):
        for down in range(keys.shape[1]):
            for across in range(keys.shape[2]):
                top, left = down * SIDE - before[0], across * SIDE - before[1]
                y, x = max(top, 0), max(left, 0)
                box = (y, min(top + SIDE, values.shape[1]), x, min(left + SIDE, values.shape[2]))
                lacking = _lacking(values[z], raw[z], box, levels[1])
                flat[:] = 0
                if _split(values[z], box, levels[0], fractions, (y - top, x - left)):
                    _make_up(flat, lacking)
                    _carry(flat, paths, keys[z, down, across])
                    _add(values[z], box, fractions, (y - top, x - left))


@inline
def _lacking(plane: Array, raw: Array, box: tuple[int, int, int, int], level: np.float32) -> float:
    """What a square below a level lacks of its raw total. Its negatives are clipped first."""
    if level <= 0:
        return 0.0
    total = given = moved = 0.0
    for y in range(box[0], box[1]):
        for x in range(box[2], box[3]):
            if plane[y, x] != raw[y, x] and np.isfinite(plane[y, x]):
                total, given = total + max(plane[y, x], 0), given + raw[y, x]
                moved += 1
    if total >= level * moved:
        return 0.0
    for y in range(box[0], box[1]):
        for x in range(box[2], box[3]):
            if plane[y, x] < 0 and plane[y, x] != raw[y, x]:
                plane[y, x] = 0
    return given - total


@inline
def _split(
    plane: Array,
    box: tuple[int, int, int, int],
    level: np.float32,
    fractions: Array,
    start: tuple[int, int],
) -> bool:
    """Move the fractions of the values below a level out of a square. Say if it has any."""
    found = np.int32(0)
    for y in range(box[1] - box[0]):
        row, out = plane[box[0] + y, box[2] : box[3]], fractions[start[0] + y, start[1] :]
        for x in range(row.size):
            value = row[x]
            whole = np.floor(value) if value < level else value
            out[x] = np.int32((value - whole) * np.float32(_ONE)) if value > whole else np.int32(0)
            row[x] = whole
            found |= out[x]
    return bool(found)


@inline
def _make_up(fractions: Array, lacking: float) -> None:
    """Change the fractions' total. Each stays between 0 and 1, so no pixel moves by a count."""
    for _ in range(_MOST_DOUBLINGS if lacking else 0):
        room = 0.0
        for fraction in fractions:
            room += fraction * (1 - fraction / _ONE) / _ONE
        share = min(max(lacking / room, -1.0), 1.0) if room else 0.0
        for at, fraction in enumerate(fractions):
            fractions[at] += np.int32(share * fraction * (1 - fraction / _ONE))
        lacking -= share * room
        if abs(share) < 1:
            return


@inline
def _carry(fractions: Array, paths: Array, key: int) -> None:
    """Add up the fractions along a path. The pixel at which a count is full gets it."""
    path, mirror = paths[(key >> 26) % len(paths)], np.uint16((key >> 16) % SIDE**2)
    carried = np.int32((key % 2**16) << (_BITS - 16))
    for step in path:
        at = np.uint16(step ^ mirror)
        total = np.int32(carried + fractions[at])
        fractions[at], carried = total >> _BITS, np.int32(total & (_ONE - 1))


@inline
def _add(
    plane: Array, box: tuple[int, int, int, int], counts: Array, start: tuple[int, int]
) -> None:
    for y in range(box[1] - box[0]):
        row, more = plane[box[0] + y, box[2] : box[3]], counts[start[0] + y, start[1] :]
        for x in range(row.size):
            row[x] += np.float32(more[x])
