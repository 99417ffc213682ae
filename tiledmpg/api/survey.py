"""Sample each channel of some images, and fit its noise."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.api.options import Options
from tiledmpg.boxes import Box
from tiledmpg.errors import JobError, NoiseWarning
from tiledmpg.formats.faults import DamagedError
from tiledmpg.formats.image import Image
from tiledmpg.formats.reading import read_input, unreadable_text
from tiledmpg.formats.selection import axes_of
from tiledmpg.noise.fit import NoiseFit, check_model, fit_noise
from tiledmpg.noise.missing import Padding, detect_padding, measured_values
from tiledmpg.noise.sample import Crop, Position, merge_samples, take_sample

_FIELDS_SAMPLED = 8


@dataclass(frozen=True)
class Survey:
    """What a sample says of one channel."""

    crops: list[Crop]
    padding: Padding
    fit: NoiseFit

    @property
    def pixels(self) -> list[Array]:
        """The crops' pixels, brightest first."""
        return [crop.pixels for crop in self.crops]

    def with_model_checked(self) -> "Survey":
        """Hold a model that the user gave against the sample."""
        return replace(self, fit=check_model(self.pixels, self.padding, self.fit.model))

    def contrast(self) -> tuple[float, float]:
        """Display limits that show nearly all of the sample."""
        values = np.concatenate(
            [measured_values(crop[::2, ::3], self.padding).ravel() for crop in self.pixels]
        )
        values = values[np.isfinite(values)]
        low, high = np.quantile(values, [0.001, 0.999]).tolist() if values.size else (0.0, 1.0)
        return low, high if high > low else low + 1


def survey_channel(images: Mapping[str, Image], channel: int, options: Options) -> Survey:
    """Sample one channel, over a few fields if there are many."""
    paths = [path for path, image in images.items() if channel < axes_of(image).size("c")]
    chosen = paths[:: math.ceil(len(paths) / _FIELDS_SAMPLED)]
    crops = merge_samples({path: _sample(images[path], channel, len(chosen)) for path in chosen})
    pixels = [crop.pixels for crop in crops]
    nodata = options.nodata
    padding = detect_padding(pixels) if isinstance(nodata, str) else Padding(nodata)
    if options.noise is not None:
        return Survey(crops, padding, NoiseFit(options.noise[channel]))
    return Survey(crops, padding, fit_noise(pixels, padding, options.cameras[channel]))


def by_channel(messages: Sequence[Sequence[str]], numbers: Sequence[int]) -> list[str]:
    """The messages of all channels, each with its channel's number if there are several."""
    return [
        f"channel {number}: {text}" if len(numbers) > 1 else text
        for number, texts in zip(numbers, messages, strict=True)
        for text in texts
    ]


def warn(messages: Sequence[str], stacklevel: int = 3) -> None:
    """Pass notices on to the caller of a public function."""
    for message in messages:
        warnings.warn(message, NoiseWarning, stacklevel=stacklevel)


def _sample(image: Image, channel: int, shared_by: int) -> list[Crop]:
    axes = axes_of(image)
    failures: list[DamagedError] = []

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

    try:
        crops = take_sample(read, axes.size("t"), axes.volume_shape, hints, shared_by)
    except OSError as error:  # to go on without these pixels would change the result
        raise JobError(unreadable_text("the input", error)) from error
    if not crops:
        raise JobError(
            f"No sampled region of the input can be read ({failures[0]}). Repair the input."
        ) from failures[0]
    return crops
