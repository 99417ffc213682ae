"""The images that the user chose, with the options that apply to it."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiledmpg.errors import InputError
from tiledmpg.image.image import Dataset, Image
from tiledmpg.image.pixels import Pixels
from tiledmpg.job.channels import Channel, channels_of, fullest, noise_sets, series_text
from tiledmpg.job.fingerprint import Fingerprint, take_fingerprint
from tiledmpg.job.record import InputForm
from tiledmpg.settings.options import Options
from tiledmpg.settings.precision import stated_dtype
from tiledmpg.settings.setups import Setup
from tiledmpg.settings.survey import channel_count
from tiledmpg.settings.tuner import Tuner
from tiledmpg.storage.faults import reading
from tiledmpg.storage.location import Location
from tiledmpg.text import some_of

_NOT_TAKEN = Fingerprint("", "", False)


@dataclass(frozen=True)
class Input:
    """Its images are interpreted and cut, and have their axes in the output's order.

    An array has no `location`.
    """

    location: Location | None
    dataset: Dataset
    options: Options
    fingerprint: Fingerprint = _NOT_TAKEN

    @functools.cached_property
    def path(self) -> str:
        """That of the image, or of several the first with the most channels."""
        return fullest(self.dataset.images)

    @property
    def image(self) -> Image:
        """The one at `path`."""
        return self.dataset.images[self.path]

    @property
    def name(self) -> str:
        """What messages and records call it."""
        return str(self.location or "an array")

    @property
    def files(self) -> list[Location]:
        """All that is read, and that no output may touch."""
        maps = self.options.maps
        own = [*filter(None, [self.location]), *self.dataset.files, *self.dataset.members]
        return [*own, *(maps.files if maps else ())]

    @property
    def pixels(self) -> list[Pixels]:
        """Those of each image, and of each level of its labels."""
        images = list(self.dataset.images.values())
        labels = (label for image in images for label in image.labels.values())
        levels = [level for label in labels for level in label.levels]
        return [image.pixels for image in images + levels]

    @property
    def nbytes(self) -> int:
        """The size of its images without compression."""
        each = (image.pixels for image in self.dataset.images.values())
        return sum(math.prod(pixels.shape) * pixels.dtype.itemsize for pixels in each)

    @functools.cached_property
    def sets(self) -> list[Mapping[str, Image]]:
        """The images that share their noise models."""
        return noise_sets(self.dataset)

    @functools.cached_property
    def channels(self) -> tuple[Channel, ...]:
        """The chosen channels of each set in turn."""
        return tuple(channels_of(self.sets, self.options))

    @functools.cached_property
    def stated_dtypes(self) -> dict[str, np.dtype[Any]]:
        """That of each image's result, by its path, unless its sample calls for floats."""
        each = ((images, stated_dtype(images.values(), self.options)) for images in self.sets)
        return {path: dtype for images, dtype in each for path in images}

    def dtype_of(self, path: str, setup: Setup) -> np.dtype[Any]:
        """That of an image's result."""
        return np.dtype(setup.dtype or self.stated_dtypes[path])

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done with its series."""
        count = len(self.dataset.images)
        alike = f"of these {count:,} series, those of one shape and type share their noise models"
        return self.dataset.notes + (alike,) * (
            self.dataset.is_collection and len(self.sets) < count
        )

    @property
    def guess(self) -> str | None:
        """What was guessed of the axes."""
        guesses = dict.fromkeys(
            image.guess for image in self.dataset.images.values() if image.guess
        )
        more = ". Other images have such a guess too" * (len(guesses) > 1)
        return next((guess + more for guess in guesses), None)

    def tuners(self) -> Iterator[Tuner]:
        """One for each set."""
        first_channel = 0
        for images in self.sets:
            yield Tuner(images, self.options, first_channel)
            first_channel += channel_count(images)

    @property
    def form(self) -> InputForm:
        """What a record says of it."""
        pixels = self.image.pixels
        return InputForm(pixels.shape, pixels.dtype.name, len(self.dataset.images))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What its readers warn of."""
        images = self.dataset.images
        where: dict[str, list[str]] = {}
        for path, image in images.items():
            for text in image.warnings:
                where.setdefault(text, []).append(series_text({path: image}))
        return tuple(
            f"series {some_of(some)}: " * (self.dataset.is_collection and len(some) < len(images))
            + text
            for text, some in where.items()
        )

    def fingerprinted(self) -> "Input":
        """With the state of its files. That is slow, and only a job needs it."""
        with reading(self.name, InputError):
            return replace(self, fingerprint=take_fingerprint(self.dataset.files))
