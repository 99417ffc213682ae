"""Pass a tile through a recipe's steps, and add up what that costs."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledmpg.core.boxes import corner_of, grown, relative_to, shape_of, summed, whole
from tiledmpg.core.values import Array, Box, Shape, constant_of, float_type
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.steps.base import Aligned, Cost, Extent, Frame, Step, Tile, margins_of
from tiledmpg.method.steps.pool.step import PoolFrames

_PIXELS_STACKED = 2**18
_LEAST_BYTES, _NANOSECONDS_TO_COPY = 8, 2  # for each pixel, even without any step


def denoise_tile(tile: Tile, recipe: Recipe) -> Array:
    """The result for `tile.raw[tile.keep]`, as floats."""
    wanted, (count, *shape) = tile.keep[1:], shape_of(tile.keep)
    keep = _in_whole_squares(tile, recipe.square)
    tile = replace(tile, keep=(tile.keep[0], *keep))
    steps = recipe.steps
    if (planes := _planes_stacked(steps, (count, *tile.raw.shape[1:]))) > 1:
        steps.insert(1, _Stack(planes))
    aligned = recipe.aligned(summed(tile.origin, corner_of(keep)), shape_of(keep))
    frames = _frames(tile, recipe)
    for step, margin in zip(steps, margins_of(steps, aligned)[1:], strict=True):
        frames = step.run(frames, margin)

    def result_of(frame: Frame) -> Array:
        result = frame.cut_to(frame.keep).result.reshape(-1, *shape_of(keep))
        return result[:, *relative_to(wanted, corner_of(keep))]

    if count == 1:  # which spares a copy
        return result_of(next(frames))
    result, done = np.empty((count, *shape), float_type(tile.raw)), 0
    for part in map(result_of, frames):
        result[done : (done := done + len(part))] = part
    return result


def tile_cost(recipe: Recipe, block: Shape, kept: Shape, aligned: Aligned, itemsize: int) -> Cost:
    """The sum over the steps, for a (t, z, y, x) `block` of which the shape `kept` is denoised."""
    steps = recipe.steps
    planes = _planes_stacked(steps, (kept[0], *block[1:]))
    widened = np.add(kept[1:], np.multiply(2, recipe.widening(aligned)))

    def with_halo(halo: Shape) -> Shape:
        z, y, x = np.minimum(widened + np.multiply(2, halo), block[1:]).tolist()
        return z * planes, y, x

    shape, frames = with_halo(block[1:]), min(block[0], kept[0] + 2 * recipe.frames) / planes
    extent, costs = Extent(shape, frames, shape, kept[0] / planes, itemsize), [Cost()]
    for step, margin in zip(steps, margins_of(steps, aligned)[1:], strict=True):
        left = tuple(map(min, extent.left, with_halo(step.halo_left(margin))))
        costs.append(step.cost(extent := extent._replace(shape=extent.left, left=left)))
        extent = extent._replace(frames=extent.times) if isinstance(step, PoolFrames) else extent
    memory, seconds = map(sum, zip(*costs, strict=True))
    results = math.prod(kept) * extent.float_size if kept[0] > 1 else 0
    memory = max(memory, _LEAST_BYTES * extent.pixels) + results
    return Cost(memory, seconds + extent.seconds(_NANOSECONDS_TO_COPY))


def stays_constant(pixels: Array, recipe: Recipe) -> bool:
    """Whether pixels are all the same, and would come back so."""
    return (value := constant_of(pixels)) is not None and recipe.keeps(value)


def _frames(tile: Tile, recipe: Recipe) -> Iterator[Frame]:
    """The time points that are wanted, and any that they are pooled with."""
    is_pooled = recipe.frames and not stays_constant(tile.raw, recipe)
    (times,) = grown(tile.keep[:1], [recipe.frames if is_pooled else 0], tile.raw.shape[:1])
    for time in range(times.start, times.stop):
        yield Frame.of(tile, time, not is_pooled and stays_constant(tile.raw[time], recipe))


def _in_whole_squares(tile: Tile, square: Shape) -> Box:
    """The (z, y, x) box that is kept, with all that is rounded together with it."""
    sides = zip(tile.keep[1:], tile.origin, square, tile.raw.shape[1:], strict=True)
    return tuple(
        slice(max(s.start - (at + s.start) % side, 0), min(s.stop + -(at + s.stop) % side, size))
        for s, at, side, size in sides
    )


def _planes_stacked(steps: Sequence[Step], clip: Shape) -> int:
    """How many mended frames go in one stack. A small one alone is mostly overhead."""
    count = min(_PIXELS_STACKED // math.prod(clip[1:]), clip[0])
    may_stack = count > 1 and clip[1] == 1 and steps[1:]
    return count if may_stack and not any(step.mixes_planes for step in steps[1:]) else 1


@dataclass(frozen=True)
class _Stack(Step):
    """Joins up to so many frames of one plane each. It changes no bit."""

    planes: int

    def run(self, frames: Iterator[Frame], margin: Shape) -> Iterator[Frame]:
        for is_constant, alike in itertools.groupby(frames, lambda frame: frame.is_constant):
            while some := list(itertools.islice(alike, 1 if is_constant else self.planes)):
                first, missing = some[0], None
                if any(each.missing is not None for each in some):
                    none = np.zeros(first.pixels.shape, bool)
                    masks = [none if each.missing is None else each.missing for each in some]
                    missing = np.concatenate(masks)
                pixels = np.concatenate([each.pixels for each in some])
                yield replace(
                    first.with_pixels(pixels, missing, whole(pixels.shape)),
                    times=slice(first.times.start, some[-1].times.stop),
                    keep=(slice(0, len(some)), *first.keep[1:]),
                )
