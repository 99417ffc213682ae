"""The dither of `dither.py`, one square at a time."""

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.compiled.jit import inline, kernel

SIDE = 32

_BITS = 20  # of a fraction. Integers add up to the same in any order.
_ONE = 2**_BITS
_MOST_DOUBLINGS = 10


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
