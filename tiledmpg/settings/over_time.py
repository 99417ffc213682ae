"""Follow a sample's crops through time, and settle a channel's pooling."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tiledmpg.errors import InputError, JobError
from tiledmpg.image.axes import THIN_STACK, Axes
from tiledmpg.image.image import Image
from tiledmpg.image.reading import read_input
from tiledmpg.movie.trials import NEAREST, REACHES, Clip, choose_pooling, would_gain
from tiledmpg.noise.sample import spread_of
from tiledmpg.restore.pooling import Pooling
from tiledmpg.restore.recipe import Recipe
from tiledmpg.settings.options import Options
from tiledmpg.settings.survey import Survey
from tiledmpg.storage.faults import DamagedError, reading

# Each is (the pixels of one time point, the fewest clips).
_TO_CHOOSE, _TO_HINT = (2**17, 2), (2**16, 1)
_MOST_CLIPS = 16
_NAME_THE_AXES = "If one of its axes is time, name them all with --axes, such as tyx or tzyx."


class Timing(NamedTuple):
    """The fields of a `Recipe` that concern time."""

    pooling: Pooling | None = None
    could_pool: bool = False


def check_is_movie(images: Iterable[Image], options: Options) -> None:
    """Refuse to pool where there is nothing to pool."""
    axes = max((image.axes for image in images), key=lambda axes: axes.size("t"))
    if options.over_time and axes.size("t") == 1:
        was_cut = "t" in (options.region or {})
        lack = "only one time point" if "t" in axes.letters else "no time axis"
        fix = "Widen --region." if was_cut else _NAME_THE_AXES
        raise InputError(
            f"over_time needs a movie, and this image ({axes.letters}) has {lack}. {fix}"
        )


def settle_timing(
    images: Mapping[str, Image],
    survey: Survey,
    channel: int,
    axes: Axes,
    tuned: Recipe,
    options: Options,
) -> Timing:
    """Pooling for images with these `axes`, if it was asked for; else whether to suggest it."""
    most, is_deep = axes.size("t") - 1, axes.volume_shape[0] > THIN_STACK
    if not most or tuned.adaptation is None:
        return Timing()
    if not options.over_time:
        # A hint is not worth a failure. The window that needs those pixels will report it.
        with contextlib.suppress(JobError):
            clips = tuple(_clips(images, survey, channel, NEAREST, _TO_HINT))
            return Timing(could_pool=would_gain(clips, tuned, is_deep))
        return Timing()
    clips = tuple(_clips(images, survey, channel, max(REACHES[is_deep]), _TO_CHOOSE))
    shared = options.shared[channel].pooling if options.shared else None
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
