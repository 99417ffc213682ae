"""Cross-fade the results of neighbouring tiles."""

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Shape


def cross_fade(
    block: Array, blend: Shape, first: tuple[bool, ...], last: tuple[bool, ...]
) -> Array:
    """Reduce an overlapped block to its tile.

    Along each axis the block is: the neighbour's last 2 b results, the tile with b more on each
    side, and the next neighbour's first 2 b. `first` and `last` say where there is no neighbour.
    """
    for axis, width in enumerate(blend):
        if not width:
            continue
        along = np.moveaxis(block, axis, -1)
        span = 2 * width
        own = along[..., 0 if first[axis] else span : None if last[axis] else -span].copy()
        rising = (np.arange(span, dtype=block.dtype) + 0.5) / span
        if not first[axis]:
            own[..., :span] = _mix(along[..., :span], own[..., :span], rising)
        if not last[axis]:
            own[..., -span:] = _mix(along[..., -2 * span : -span], along[..., -span:], rising)
        block = np.moveaxis(own[..., width:-width], -1, axis)
    return block


def _mix(earlier: Array, later: Array, rising: Array) -> Array:
    """The weights sum to one exactly, so values on which the tiles agree stay as they are."""
    with np.errstate(invalid="ignore"):
        return np.where(earlier == later, later, earlier + rising * (later - earlier))
