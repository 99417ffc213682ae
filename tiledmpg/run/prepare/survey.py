"""Sample each channel of some images: fit its noise, and follow its crops through time."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tiledmpg.core.boxes import box_at
from tiledmpg.core.errors import JobError
from tiledmpg.core.values import Array, is_volume
from tiledmpg.io.image.axes import Axes
from tiledmpg.io.image.image import Image
from tiledmpg.io.image.pixels import read_input
from tiledmpg.io.storage.faults import DamagedError, reading
from tiledmpg.method.noise.fit import NoiseFit, Sample, check_model, fit_noise
from tiledmpg.method.noise.line import Camera
from tiledmpg.method.noise.maps import Maps
from tiledmpg.method.noise.missing import Padding, measured_values, with_dim_counts
from tiledmpg.method.noise.model import NoiseModel, is_silent
from tiledmpg.method.noise.sample import Crop, merge_samples, spread_of
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.steps.pool.settings import Pooling
from tiledmpg.method.tune.pooling import NEAREST, REACHES, choose_pooling, would_gain
from tiledmpg.method.tune.trials import Clip
from tiledmpg.run.input.sampling import crops_of, padding_of, spread_to_sample, unreadable
from tiledmpg.run.options.groups import Options

_NOT_FITTED = NoiseFit(NoiseModel(0))
_MOST_ROUGHER = 1.1
_SHARED_FITS_BADLY = (
    "the noise model that the batch shares fits badly: {}. "
    "Denoise this file apart, or use --noise-from each"
)
_MAPS_DO_NOT_FIT = (
    "the camera's maps add a pattern to this image instead of removing one. Check that they are "
    "of the same pixels, and not flipped or turned"
)
# Each is (the pixels of one time point, the fewest clips).
_TO_CHOOSE, _TO_HINT = (2**17, 2), (2**16, 1)
_MOST_CLIPS = 16


@dataclass(frozen=True)
class Survey:
    """What a sample says of one channel. `maps` has those under each crop, if any were given."""

    crops: list[Crop]
    padding: Padding
    maps: list[Maps] | None = None
    fit: NoiseFit = _NOT_FITTED

    @property
    def pixels(self) -> list[Array]:
        """The crops' pixels, brightest first."""
        return [crop.pixels for crop in self.crops]

    @property
    def varies(self) -> bool:
        """Whether the sample shows anything."""
        return any(crop.varies for crop in self.crops)

    def sample(self) -> Sample:
        """The crops as floats, without the camera's fixed pattern."""
        values = [measured_values(crop, self.padding) for crop in self.pixels]
        if self.maps is None:
            return Sample(values, [None] * len(values))
        corrected = [
            maps.corrected(crop, self.fit.model.offset)
            for maps, crop in zip(self.maps, values, strict=True)
        ]
        return Sample(corrected, [maps.excess for maps in self.maps])

    def contrast(self) -> tuple[float, float]:
        """Display limits that show nearly all of the sample."""
        thinned = [measured_values(crop[::2, ::3], self.padding) for crop in self.pixels]
        values = np.concatenate(thinned, axis=None)
        values = values[np.isfinite(values)]
        low, high = np.quantile(values, [0.001, 0.999]).tolist() if values.size else (0.0, 1.0)
        return low, high if high > low else low + 1


def survey_channel(images: Mapping[str, Image], channel: int, options: Options) -> Survey:
    """Sample one channel, over a few fields if there are many."""
    survey = _sampled_and_fitted(images, channel, options)
    if not isinstance(options.noise.nodata, str):
        return survey
    return replace(survey, padding=with_dim_counts(survey.padding, survey.pixels, survey.fit.model))


def _sampled_and_fitted(images: Mapping[str, Image], channel: int, options: Options) -> Survey:
    paths = [path for path, image in images.items() if channel < image.axes.size("c")]
    chosen = spread_to_sample(paths)
    crops = _sample({path: images[path] for path in chosen}, channel)
    survey = Survey(crops, padding_of([crop.pixels for crop in crops], options.noise))
    if options.maps is None:
        return _fitted(survey, channel, options)
    raw = survey.sample()
    if options.maps.offset is None:
        survey = _fitted(survey, channel, options)  # a gain map needs some offset
    places = [(images[c.image].axes, c.position[1:], c.pixels.shape) for c in crops]
    maps = [options.maps.under(*place) for place in places]
    survey = _fitted(replace(survey, maps=maps), channel, options)
    if _roughness(survey.sample()) > _MOST_ROUGHER * _roughness(raw):
        found = (*survey.fit.warnings, _MAPS_DO_NOT_FIT)
        return replace(survey, fit=replace(survey.fit, warnings=found))
    return survey


def _fitted(survey: Survey, channel: int, options: Options) -> Survey:
    if options.batch.shared is not None:
        shared, free = options.batch.shared[channel], fit_noise(survey.sample(), Camera())
        if is_silent(free.model) and survey.varies:  # such as labels among the images
            return replace(survey, fit=free)
        fit = check_model(free, shared.noise, _SHARED_FITS_BADLY)
        fit = replace(fit, model=shared.noise, warnings=(*shared.warnings, *fit.warnings))
        return replace(survey, fit=fit)
    if options.noise.noise is not None:
        free = fit_noise(survey.sample(), Camera())
        return replace(survey, fit=check_model(free, options.noise.noise[channel]))
    camera = options.noise.camera(channel)
    if options.maps and camera.offset is None:
        camera = replace(camera, offset=options.maps.offset)
    return replace(survey, fit=fit_noise(survey.sample(), camera))


def _roughness(sample: Sample) -> float:
    return float(sum(np.nansum(np.diff(crop) ** 2) for crop in sample.crops))


def _sample(images: Mapping[str, Image], channel: int) -> list[Crop]:
    failures: list[DamagedError] = []
    samples = {}
    for path, image in images.items():
        # To go on without some pixels would change the result.
        with reading(f"the input {path}".strip()):
            if crops := crops_of(image, channel, len(images), failures):
                samples[path] = crops
    if not samples:
        raise unreadable(failures) from failures[0]
    return merge_samples(samples)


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
    return Timing(choose_pooling(clips, tuned, is_deep, most, shared))


def _clips(
    images: Mapping[str, Image], survey: Survey, channel: int, reach: int, size: tuple[int, int]
) -> Iterator[Clip]:
    """Brightest first. One that is damaged is left to the window that needs it."""
    pixels = min(size[0], _MOST_CLIPS * max(crop.size for crop in survey.pixels))
    for place in spread_of(survey.pixels, pixels, size[1]):
        crop = survey.crops[place]
        image, (time, *corner) = images[crop.image], crop.position
        times = slice(max(time - reach, 0), min(time + reach + 1, image.axes.size("t")))
        box = box_at(corner, crop.pixels.shape)
        full = image.axes.from_volume(box, times, slice(channel, channel + 1))
        if times.stop - times.start < 2:
            continue
        with reading("the input"), contextlib.suppress(DamagedError):
            frames = image.axes.clip_of(read_input(image.pixels, full))
            crops = [replace(crop, pixels=frame) for frame in frames]
            maps = survey.maps and [survey.maps[place]] * len(crops)
            mended = replace(survey, crops=crops, maps=maps).sample().mended(survey.fit.model)
            yield Clip(np.stack(mended), time - times.start)
