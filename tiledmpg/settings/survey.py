"""Sample each channel of some images, and fit its noise or check the model given."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box
from tiledmpg.errors import JobError
from tiledmpg.image.image import Image
from tiledmpg.image.reading import read_input
from tiledmpg.noise.fit import NoiseFit, Sample, check_model, fit_noise
from tiledmpg.noise.line import Camera
from tiledmpg.noise.maps import Maps
from tiledmpg.noise.missing import Padding, detect_padding, measured_values, with_dim_counts
from tiledmpg.noise.model import NoiseModel, is_silent
from tiledmpg.noise.sample import Crop, Position, merge_samples, take_sample
from tiledmpg.settings.options import Options
from tiledmpg.storage.faults import DamagedError, reading

T = TypeVar("T")

_IMAGES_SAMPLED = 8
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
        values = np.concatenate(
            [measured_values(crop[::2, ::3], self.padding).ravel() for crop in self.pixels]
        )
        values = values[np.isfinite(values)]
        low, high = np.quantile(values, [0.001, 0.999]).tolist() if values.size else (0.0, 1.0)
        return low, high if high > low else low + 1


def channel_count(images: Mapping[str, Image]) -> int:
    """Fields of a plate may differ in how many channels they have."""
    return max(image.axes.size("c") for image in images.values())


def spread_to_sample(images: Sequence[T], most: int = _IMAGES_SAMPLED) -> list[T]:
    """A few from all along, in no fixed rhythm: conditions often take turns."""
    count = min(len(images), most)
    ends = [len(images) * number // count for number in range(count + 1)]
    stretches = (images[start:stop] for start, stop in itertools.pairwise(ends))
    return [each[int(number * 0.618 % 1 * len(each))] for number, each in enumerate(stretches)]


def survey_channel(images: Mapping[str, Image], channel: int, options: Options) -> Survey:
    """Sample one channel, over a few fields if there are many."""
    survey = _sampled_and_fitted(images, channel, options)
    if not isinstance(options.nodata, str):
        return survey
    return replace(survey, padding=with_dim_counts(survey.padding, survey.pixels, survey.fit.model))


def _sampled_and_fitted(images: Mapping[str, Image], channel: int, options: Options) -> Survey:
    paths = [path for path, image in images.items() if channel < image.axes.size("c")]
    chosen = spread_to_sample(paths)
    crops = _sample({path: images[path] for path in chosen}, channel)
    survey = Survey(crops, padding_of([crop.pixels for crop in crops], options))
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


def padding_of(crops: Sequence[Array], options: Options) -> Padding:
    """What the user gave, or else what the crops show."""
    return detect_padding(crops) if isinstance(options.nodata, str) else Padding(options.nodata)


def _fitted(survey: Survey, channel: int, options: Options) -> Survey:
    if options.shared is not None:
        shared, free = options.shared[channel], fit_noise(survey.sample(), Camera())
        if is_silent(free.model) and survey.varies:  # such as labels among the images
            return replace(survey, fit=free)
        fit = check_model(free, shared.noise, _SHARED_FITS_BADLY)
        fit = replace(fit, model=shared.noise, warnings=(*shared.warnings, *fit.warnings))
        return replace(survey, fit=fit)
    if options.noise is not None:
        free = fit_noise(survey.sample(), Camera())
        return replace(survey, fit=check_model(free, options.noise[channel]))
    camera = options.camera(channel)
    if options.maps and camera.offset is None:
        camera = replace(camera, offset=options.maps.offset)
    return replace(survey, fit=fit_noise(survey.sample(), camera))


def _roughness(sample: Sample) -> float:
    return float(sum(np.nansum(np.diff(crop) ** 2) for crop in sample.crops))


def unreadable(failures: Sequence[DamagedError]) -> JobError:
    """The error for an input of which no crop could be had."""
    return JobError(
        f"No sampled region of the input can be read ({failures[0]}). Repair the input."
    )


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


def crops_of(
    image: Image, channel: int, shared_by: int, failures: list[DamagedError]
) -> list[Crop]:
    """One image's part of a sample that is `shared_by` several. Damage is added to `failures`."""
    axes = image.axes

    def read(frame: int, box: Box) -> Array | None:
        full = axes.from_volume(box, slice(frame, frame + 1), slice(channel, channel + 1))
        try:
            return axes.volume_of(read_input(image.pixels, full))
        except DamagedError as error:  # the window that needs it will name the region
            failures.append(error)
            return None

    def hints() -> Iterator[Position]:
        for corner in image.hints():
            at = dict(zip(axes.letters, corner, strict=True))
            yield at.get("t", 0), *axes.to_volume(corner, 0)

    return take_sample(read, axes.size("t"), axes.volume_shape, hints, shared_by)
