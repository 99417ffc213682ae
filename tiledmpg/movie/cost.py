"""What `restore_clip` takes of memory and time."""

import math
from typing import NamedTuple

from tiledmpg.boxes import Shape
from tiledmpg.compiled.simd import LANES
from tiledmpg.restore.pooling import SCALES
from tiledmpg.restore.recipe import Recipe

_PIXELS_STACKED = 2**18
_FLOATS_FOR_A_PIXEL, _FLOATS_FOR_A_CELL = 5, 20  # besides the ring
_BYTES_TO_COMPACT = 5  # for the local noise
_NANOSECONDS_TO_ADD, _NANOSECONDS_TO_POOL, _NANOSECONDS_FOR_A_NEIGHBOUR = 9, 21, 2


class Extent(NamedTuple):
    """Of one tile. Its (z, y, x) shapes lie one within the other.

    Attributes:
        given: How many time points it is given, of which it returns `times`.
        block: With the whole halo.
        prepared: Without the part that only shows stripes.
        smoothed: What the solver needs of pooled pixels.
    """

    given: int
    times: int
    block: Shape
    prepared: Shape
    smoothed: Shape
    kept: Shape


def frames_stacked(recipe: Recipe, frame: Shape) -> int:
    """How many frames that are not pooled go in one stack. A small one alone is mostly overhead."""
    may_stack = frame[0] == 1 and recipe.keeps_planes_apart
    return max(_PIXELS_STACKED // math.prod(frame), 1) if may_stack else 1


def working_bytes(recipe: Recipe, tile: Extent, itemsize: int) -> int:
    """The most memory for one tile."""
    float_size = 8 if itemsize > 2 else 4
    results = (tile.times > 1) * tile.times * math.prod(tile.kept) * float_size
    results += recipe.is_compact * _BYTES_TO_COMPACT * math.prod(tile.block)
    if not recipe.pooling or not recipe.frames:
        stack = (
            min(frames_stacked(recipe, tile.block), tile.times) * tile.prepared[0],
            *tile.prepared[1:],
        )
        return 2 * results + recipe.working_bytes(tile.block, stack, itemsize)
    sides = zip(tile.prepared, recipe.pooling.cell, (0, 0, 2 * LANES), strict=True)
    pixels = math.prod(size + side - 1 + padding for size, side, padding in sides)
    cell = math.prod(recipe.pooling.cell)
    mended = float_size if recipe.mends else itemsize * recipe.hot_pixels
    in_ring = 4 * (1 + len(SCALES) / cell) + mended + 1
    each = min(tile.given, 2 * recipe.frames + 1) * in_ring
    each += 4 * (_FLOATS_FOR_A_PIXEL + _FLOATS_FOR_A_CELL / cell)
    return results + int(pixels * each) + recipe.working_bytes(tile.block, tile.smoothed, itemsize)


def seconds(recipe: Recipe, tile: Extent) -> float:
    """Roughly what one tile costs on one current core."""
    if not recipe.frames:
        return tile.times * recipe.seconds(tile.block, tile.prepared)
    neighbours = min(2 * recipe.frames, tile.given - 1)
    pooling = _NANOSECONDS_TO_POOL + _NANOSECONDS_FOR_A_NEIGHBOUR * neighbours
    each = tile.given * _NANOSECONDS_TO_ADD + tile.times * pooling
    preparing = (tile.given - tile.times) * recipe.seconds(tile.block, (0,))
    smoothing = tile.times * recipe.seconds(tile.block, tile.smoothed)
    return 1e-9 * each * math.prod(tile.prepared) + preparing + smoothing
