"""Follow a sample's crops through time, and settle a channel's pooling."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tiledmpg.core.arrays import is_volume
from tiledmpg.core.errors import JobError
from tiledmpg.io.image.axes import Axes
from tiledmpg.io.image.image import Image
from tiledmpg.io.image.pixels import read_input
from tiledmpg.io.storage.faults import DamagedError, reading
from tiledmpg.method.noise.sample import spread_of
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.steps.pool.settings import Pooling
from tiledmpg.method.tune.pooling import NEAREST, REACHES, choose_pooling, would_gain
from tiledmpg.method.tune.trials import Clip
from tiledmpg.run.options.groups import Options
from tiledmpg.run.prepare.survey import Survey

# Each is (the pixels of one time point, the fewest clips).
_TO_CHOOSE, _TO_HINT = (2**17, 2), (2**16, 1)
_MOST_CLIPS = 16


class Timing(NamedTuple):
    """The fields of a `Recipe` that concern time."""

    pooling: Pooling | None = None
    could_pool: bool = False


def settle_timing(
    images: Mapping[str, Image],
    survey: Survey,
    channel: int,
    axes: Axes,
    tuned: Recipe,
    options: Options,
) -> Timing:
    """Pooling for images with these `axes`, if it was asked for; else whether to suggest it."""
    most, is_deep = axes.size("t") - 1, is_volume(axes.volume_shape[0])
    if not most or tuned.adaptation is None:
        return Timing()
    if not options.method.over_time:
        # A hint is not worth a failure. The window that needs those pixels will report it.
        with contextlib.suppress(JobError):
            clips = tuple(_clips(images, survey, channel, NEAREST, _TO_HINT))
            return Timing(could_pool=would_gain(clips, tuned, is_deep))
        return Timing()
    clips = tuple(_clips(images, survey, channel, max(REACHES[is_deep]), _TO_CHOOSE))
    shared = options.batch.shared[channel].pooling if options.batch.shared else None
    reach = shared.frames if shared else None
    return Timing(choose_pooling(clips, tuned, is_deep, most, reach))


def _clips(
    images: Mapping[str, Image], survey: Survey, channel: int, reach: int, size: tuple[int, int]
) -> Iterator[Clip]:
    """Brightest first. One that is damaged is left to the window that needs it."""
    pixels = min(size[0], _MOST_CLIPS * max(crop.size for crop in survey.pixels))
    for place in spread_of(survey.pixels, pixels, size[1]):
        crop = survey.crops[place]
        image, (time, *corner) = images[crop.image], crop.position
        times = slice(max(time - reach, 0), min(time + reach + 1, image.axes.size("t")))
        box = [slice(at, at + side) for at, side in zip(corner, crop.pixels.shape, strict=True)]
        full = image.axes.from_volume(box, times, slice(channel, channel + 1))
        if times.stop - times.start < 2:
            continue
        with reading("the input"), contextlib.suppress(DamagedError):
            frames = image.axes.clip_of(read_input(image.pixels, full))
            crops = [replace(crop, pixels=frame) for frame in frames]
            maps = survey.maps and [survey.maps[place]] * len(crops)
            mended = replace(survey, crops=crops, maps=maps).sample().mended(survey.fit.model)
            yield Clip(np.stack(mended), time - times.start)
