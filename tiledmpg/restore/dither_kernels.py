"""The dither of `dither.py`, in one pass."""

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.compiled.jit import kernel

_THRESHOLD_UNIT = np.float32(2.0**-16)


@kernel
def dither_planes(
    values: Array, below: np.float32, before: tuple[int, int], keys: Array, patterns: Array
) -> None:
    """Make each value that lies `below` a level whole.

    Each square of a plane has one of the `keys`. The planes start `before` pixels into the first.
    """
    side = patterns.shape[1]
    for z in range(values.shape[0]):
        for y in range(values.shape[1]):
            down, within = divmod(y + before[0], side)
            for across in range(keys.shape[2]):
                key, left = keys[z, down, across], across * side - before[1]
                start, turn = max(left, 0), np.uint16(key & 0xFFFF)
                row = values[z, y, start : left + side]
                pattern = patterns[(key >> 16) % len(patterns), within ^ (key >> 24) % side]
                thresholds = pattern[start - left :]
                for x in range(row.size):
                    value, whole = row[x], np.floor(row[x])
                    threshold = np.float32(np.uint16(thresholds[x] + turn)) * _THRESHOLD_UNIT
                    dithered = whole + np.float32(value - whole > threshold)
                    row[x] = dithered if value < below else value
