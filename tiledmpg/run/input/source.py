"""The images that the user chose, their channels, and the options that apply to them."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.core.text import some_of
from tiledmpg.core.values import DType
from tiledmpg.io.image.image import Dataset, Image
from tiledmpg.io.image.pixels import Pixels, native
from tiledmpg.io.storage.faults import reading
from tiledmpg.io.storage.location import Location
from tiledmpg.run.input.fingerprint import Fingerprint, take_fingerprint
from tiledmpg.run.options.groups import Options

# Each costs a second, and lengthens the record. Unfinished jobs rely on this number.
_MOST_SERIES_FITTED_APART = 100
FLOATS = np.dtype(np.float32)
_NOT_TAKEN = Fingerprint("", "", False)


class Channel(NamedTuple):
    """A channel's number and name in the input, and its `series` if that has its own noise."""

    number: int
    name: str = ""
    series: str = ""

    @property
    def title(self) -> str:
        start = f"Series {self.series}, channel" if self.series else "Channel"
        return f"{start} {self.number}"


def noise_sets(dataset: Dataset) -> list[Mapping[str, Image]]:
    """A plate's fields are one set. Each series is its own, unless there are very many."""
    if not dataset.is_collection:
        return [dataset.images]
    sets: dict[object, dict[str, Image]] = {}
    for path, image in dataset.images.items():
        kind = image.axes, image.pixels.dtype, _names(image)
        key = path if len(dataset.images) <= _MOST_SERIES_FITTED_APART else kind
        sets.setdefault(key, {})[path] = image
    return list(sets.values())


def channels_of(sets: Sequence[Mapping[str, Image]], options: Options) -> Iterator[Channel]:
    for images in sets:
        series = series_text(images) if len(sets) > 1 else ""
        for index, name in enumerate(_names(images[fullest(images)])):
            number = options.channels[index] if options.channels else index
            yield Channel(number, name, series)


def fullest(images: Mapping[str, Image]) -> str:
    """The path of the first with the most channels."""
    return max(images, key=lambda path: images[path].axes.size("c"))


def series_text(images: Mapping[str, Image]) -> str:
    """Names a set by its place in the output."""
    path, first = next(iter(images.items()))
    if len(images) > 1:
        return f"{path} and {len(images) - 1:,} like it"
    return f"{path} ({first.name})" if first.name not in ("", path) else path


def channels_text(some: Sequence[Channel], every: Sequence[Channel]) -> str:
    numbers = sorted({channel.number for channel in some})
    series = list(dict.fromkeys(channel.series for channel in some))
    within = [channel for channel in every if channel.series in series]
    if len(some) == len(every):
        return "all series" if series[0] else "all channels"
    where = f"series {some_of(series)}" if series[0] else ""
    if len(some) == len(within):
        return where
    if len(some) < sum(channel.number in numbers for channel in within):
        return some_of([f"series {each.series} channel {each.number}" for each in some])
    which = f"channel{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
    return f"{which} of {where}" if where else which


def _names(image: Image) -> tuple[str, ...]:
    return tuple(str(channel.get("label") or "") for channel in image.channels)


def channel_count(images: Mapping[str, Image]) -> int:
    """Fields of a plate may differ in how many channels they have."""
    return max(image.axes.size("c") for image in images.values())


@dataclass(frozen=True)
class Input:
    """An input whose images are interpreted and cut, with their axes in the output's order.

    An array has no `location`.
    """

    location: Location | None
    dataset: Dataset
    options: Options
    fingerprint: Fingerprint = _NOT_TAKEN

    @functools.cached_property
    def path(self) -> str:
        """The path of the image, or of several the first with the most channels."""
        return fullest(self.dataset.images)

    @property
    def image(self) -> Image:
        return self.dataset.images[self.path]

    @property
    def name(self) -> str:
        """What messages and records call it."""
        return str(self.location or "an array")

    @property
    def files(self) -> list[Location]:
        maps = self.options.maps
        own = [*filter(None, [self.location]), *self.dataset.files, *self.dataset.members]
        return [*own, *(maps.files if maps else ())]

    @property
    def pixels(self) -> list[Pixels]:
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
    def stated_dtypes(self) -> dict[str, DType]:
        """The dtype of each image's result, by its path, unless its sample calls for floats."""
        each = ((images, stated_dtype(images.values(), self.options)) for images in self.sets)
        return {path: dtype for images, dtype in each for path in images}

    @property
    def notes(self) -> tuple[str, ...]:
        count = len(self.dataset.images)
        alike = f"of these {count:,} series, those of one shape and type share their noise models"
        are_alike = self.dataset.is_collection and len(self.sets) < count
        return (*self.dataset.notes, alike) if are_alike else self.dataset.notes

    @property
    def guess(self) -> str | None:
        images = self.dataset.images.values()
        guesses = dict.fromkeys(image.guess for image in images if image.guess)
        more = ". Other images have such a guess too" if len(guesses) > 1 else ""
        return next((guess + more for guess in guesses), None)

    @property
    def warnings(self) -> tuple[str, ...]:
        images = self.dataset.images
        where: dict[str, list[str]] = {}
        for path, image in images.items():
            for text in image.warnings:
                where.setdefault(text, []).append(series_text({path: image}))
        is_collection = self.dataset.is_collection
        return tuple(
            f"series {some_of(some)}: {text}" if is_collection and len(some) < len(images) else text
            for text, some in where.items()
        )

    def fingerprinted(self) -> "Input":
        with reading(self.name, InputError):
            return replace(self, fingerprint=take_fingerprint(self.dataset.files))


def stated_dtype(images: Iterable[Image], options: Options) -> DType:
    """The type that was asked for by name, or else one that holds every input."""
    asked, shared = options.output.dtype, options.batch.shared_dtype
    if asked not in (None, "input"):
        return native(asked)
    if asked is None and shared not in (None, FLOATS.name):
        return native(shared)
    return native(np.result_type(*{image.pixels.dtype for image in images}))
