"""Denoise a sample's crops, which are already mended, as recipes are tried on them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from zict import LRU

from tiledmpg.core.arrays import Array
from tiledmpg.core.compiled.arena import Arena, borrowed
from tiledmpg.method.chain import denoise_tile, stays_constant
from tiledmpg.method.crops import are_like_planes, for_each
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.steps.base import Frame, Pilot, Step, Tile
from tiledmpg.method.steps.tv.step import AdaptiveTV

T = TypeVar("T")

_PILOTS_KEPT = 3  # a search steps past its best, and then comes back to it


class Clip(NamedTuple):
    """A mended (z, y, x) crop at the time point `own`, among the same place at others."""

    frames: Array
    own: int

    def with_own(self, pixels: Array) -> "Clip":
        """With other pixels at its own time point."""
        frames = self.frames.copy()
        frames[self.own] = pixels
        return Clip(frames, self.own)


def denoise_crops(crops: Sequence[Array], recipe: Recipe) -> list[Array]:
    """The result for each (z, y, x) crop."""
    is_stacked = recipe.adaptation is not None and are_like_planes(crops)
    if is_stacked:
        halves = np.array_split(np.concatenate(crops), min(len(crops), 2))
        crops, recipe = halves, recipe.plane_by_plane
    results = denoise_clips([Clip(crop[None], 0) for crop in crops], recipe)
    return [plane[None] for stack in results for plane in stack] if is_stacked else results


def denoise_clips(clips: Sequence[Clip], recipe: Recipe) -> list[Array]:
    """The result at each clip's own time point."""

    def denoise(clip: Clip, arena: Arena) -> Array:
        tile = Tile.of(clip.frames, arena)
        tile = replace(tile, keep=(slice(clip.own, clip.own + 1), *tile.keep[1:]))
        return np.asarray(denoise_tile(tile, recipe.for_trials)[0])

    return _with_arenas(denoise, clips, max(clip.frames[0].size for clip in clips), [])


class CropTrials:
    """Tries adaptive recipes on the same crops. Those with the same solver share a pilot."""

    def __init__(self, crops: Sequence[Array]) -> None:
        self._crops, self._arenas = crops, list[Arena]()
        self._solved: LRU[tuple[Step, ...], dict[int, Frame]] = LRU(_PILOTS_KEPT, {})

    def __call__(self, recipe: Recipe) -> list[Array]:
        """The result for each crop."""
        steps = (recipe := recipe.for_trials).steps
        end = 1 + next(at for at, step in enumerate(steps) if isinstance(step, AdaptiveTV))
        solved = self._solved.setdefault(tuple(steps[:end]), {}) if recipe.refinement else {}

        def denoise(number: int, arena: Arena) -> Array:
            tile = Tile.of((crop := self._crops[number])[None], arena)
            if number in solved:
                arena.reset()
                frame = _copied(solved[number], tile)
            else:
                frame = _after(steps[:end], Frame.of(tile, 0, stays_constant(crop, recipe)))
                solved[number] = _copied(frame, replace(tile, arena=Arena()))
            return _after(steps[end:], frame).result

        largest = max(crop.size for crop in self._crops)
        return _with_arenas(denoise, range(len(self._crops)), largest, self._arenas)


def _with_arenas(
    denoise: Callable[[T, Arena], Array], items: Sequence[T], pixels: int, idle: list[Arena]
) -> list[Array]:
    """`for_each`, where each call has one of the `idle` arenas to itself."""

    def call(item: T) -> Array:
        with borrowed(idle) as arena:
            return denoise(item, arena)

    return for_each(call, items, pixels)


def _after(steps: Sequence[Step], frame: Frame) -> Frame:
    for step in steps:
        (frame,) = step.run(iter([frame]), (0, 0, 0))
    return frame


def _copied(frame: Frame, tile: Tile) -> Frame:
    """A frame of this tile, with a copy of its pilot in the tile's arena."""
    if frame.pilot is None:
        return frame
    noisy, estimate = (tile.arena.take(each.size).reshape(each.shape) for each in frame.pilot[:2])
    noisy[...], estimate[...], columns = frame.pilot
    return replace(frame, tile=tile, pilot=Pilot(noisy, estimate, columns))
