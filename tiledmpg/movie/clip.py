"""Denoise one (t, z, y, x) tile by a recipe, which may pool time points."""

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape, grown, shape_of
from tiledmpg.compiled.arena import Arena
from tiledmpg.movie.cost import frames_stacked
from tiledmpg.movie.pooler import Pooler
from tiledmpg.noise.maps import Maps
from tiledmpg.restore.prepare import float_type, prepare
from tiledmpg.restore.recipe import Recipe
from tiledmpg.restore.tile import (
    alignment,
    restore_tile,
    seen_from,
    smooth,
    stays_constant,
    subtract,
)


def restore_clip(
    clip: Array,
    recipe: Recipe,
    origin: Shape,
    keep: Box,
    arena: Arena,
    maps: Maps | None = None,
) -> Array:
    """`restore_tile` for `clip[keep]`. `origin` is where its frames start along z, y and x."""
    times, kept = range(len(clip))[keep[0]], keep[1:]
    if not recipe.frames:
        if min(len(times), frames_stacked(recipe, clip.shape[1:])) > 1:
            return _restore_stacked(clip[keep[0]], recipe, origin, kept, arena, maps)
        alone = [restore_tile(clip[t], recipe, origin, kept, arena, maps) for t in times]
        return alone[0][None] if len(alone) == 1 else np.stack(alone)
    if stays_constant(clip, recipe):
        return clip[keep].astype(float_type(clip))
    aligned = alignment(recipe, origin, kept)
    solved = grown(kept, recipe.solved_margins(aligned), clip.shape[1:])
    start, kept = seen_from(solved, origin, kept)
    smoothed = grown(kept, recipe.smoothing_reach(aligned), shape_of(solved))
    pooler = Pooler(recipe, start, shape_of(solved), len(clip))
    result, added = np.empty(shape_of(keep), float_type(clip)), max(times[0] - recipe.frames, 0)
    for time, frame in zip(times, result, strict=True):
        while added <= min(time + recipe.frames, len(clip) - 1):
            pooler.add(added, *prepare(clip[added], recipe, origin, solved, maps))
            added += 1
        pooled = pooler.pooled(time, smoothed, kept)
        place = seen_from(smoothed, start, kept)
        smoothed_frame = smooth(pooled.pixels, pooled.missing, recipe, *place, arena, pooled.ratios)
        with np.errstate(over="ignore", invalid="ignore"):
            frame[:] = subtract(smoothed_frame, pooled.surplus)
    return result


def _restore_stacked(
    clip: Array, recipe: Recipe, origin: Shape, keep: Box, arena: Arena, maps: Maps | None
) -> Array:
    """`restore_tile` for each frame, with many in one call."""
    result = np.empty((len(clip), *shape_of(keep)), float_type(clip))
    solved = grown(keep, recipe.solved_margins(alignment(recipe, origin, keep)), clip.shape[1:])
    start, kept = seen_from(solved, origin, keep)
    varied = []
    for time, frame in enumerate(clip):
        if stays_constant(frame, recipe):
            result[time] = frame[keep]
        else:
            varied.append(time)
    step = frames_stacked(recipe, clip.shape[1:])
    for times in (varied[first : first + step] for first in range(0, len(varied), step)):
        frames, masks = zip(
            *(prepare(clip[t], recipe, origin, solved, maps) for t in times), strict=True
        )
        missing = None
        if any(mask is not None for mask in masks):
            none = np.zeros(shape_of(solved), bool)
            missing = np.concatenate([none if mask is None else mask for mask in masks])
        planes = (slice(0, len(times)), *kept[1:])
        stack = np.concatenate(frames)
        result[times, 0] = smooth(stack, missing, recipe.plane_by_plane, start, planes, arena)
    return result
