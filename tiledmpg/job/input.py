"""An input on disk, narrowed down to what the user chose, with the options that apply to it."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiledmpg.aliases import PathLike
from tiledmpg.errors import InputError
from tiledmpg.image.axes import Axes
from tiledmpg.image.calibration import with_spacing
from tiledmpg.image.gaps import check_no_gaps
from tiledmpg.image.image import Dataset, Image
from tiledmpg.image.interpret import interpret
from tiledmpg.image.selection import Region, channel_indices, parse_region, select
from tiledmpg.image.series import single_series
from tiledmpg.job.channels import Channel, channels_of, fullest, noise_sets, series_text
from tiledmpg.job.fingerprint import Fingerprint, take_fingerprint
from tiledmpg.job.record import InputForm
from tiledmpg.readers.opening import open_dataset
from tiledmpg.settings.map_files import with_maps
from tiledmpg.settings.noise_file import read_noise_file
from tiledmpg.settings.options import PER_CHANNEL, Options
from tiledmpg.settings.over_time import check_is_movie
from tiledmpg.settings.setups import Tuner, result_dtype
from tiledmpg.settings.survey import channel_count
from tiledmpg.storage.faults import reading
from tiledmpg.storage.location import Location, locate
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
        return [*filter(None, [self.location]), *self.dataset.files, *(maps.files if maps else ())]

    @functools.cached_property
    def sets(self) -> list[Mapping[str, Image]]:
        """The images that share their noise models."""
        return noise_sets(self.dataset)

    @functools.cached_property
    def channels(self) -> tuple[Channel, ...]:
        """The chosen channels of each set in turn."""
        return tuple(channels_of(self.sets, self.options))

    @functools.cached_property
    def dtypes(self) -> dict[str, np.dtype[Any]]:
        """That of each image's result, by its path."""
        each = ((images, result_dtype(images, self.options)) for images in self.sets)
        return {path: dtype for images, dtype in each for path in images}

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
        guesses = _once([image.guess] for image in self.dataset.images.values() if image.guess)
        return (
            guesses[0] + ". Other images have such a guess too" * (len(guesses) > 1)
            if guesses
            else None
        )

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


@contextlib.contextmanager
def opened_input(
    source: PathLike | Location | Image,
    given: Mapping[str, Any],
    output: Callable[[Dataset], str] = lambda _: "ome-zarr",
) -> Iterator[Input]:
    """Open and select, for the kind of `output` that the dataset gives. An image is an array's."""
    if isinstance(source, Image):
        location, dataset = None, single_series(given.get("series"), source, [])
        dataset = replace(dataset, is_plain_zarr=not dataset.is_collection)
    else:
        dataset = open_dataset(location := locate(source), given.get("series"))
    with contextlib.closing(dataset):
        yield select_input(location, dataset, given, output(dataset))


def select_input(
    location: Location | None, dataset: Dataset, given: Mapping[str, Any], output: str = "ome-zarr"
) -> Input:
    """Check a public function's arguments against a dataset, for a kind of output."""
    images, choices = {}, {}
    for path, image in dataset.images.items():
        with _naming(dataset, path):
            images[path] = interpret(image, given.get("axes"))
            choices[path] = _chosen_indices(
                images[path], given.get("channels"), given.get("region")
            )
    first, chosen = images[fullest(images)], choices[fullest(images)]
    if not all(each.items() <= chosen.items() for each in choices.values()):
        raise InputError(
            "The channels or the region lie at other places in each of the input's images. "
            "Give numbers, and both ends of each range; or choose one image with --series."
        )
    # Values for each axis follow the input's own order of axes, whatever the output's is.
    axes = _axes_for_options([select(first, chosen, sort_axes=False), *images.values()])
    options = replace(
        Options.checked(_for_chosen_channels(given, chosen.get("c"), first.axes.size("c")), axes),
        axes=first.letters,
        series=None if given.get("series") is None else str(given["series"]),
        channels=tuple(chosen["c"]) if "c" in chosen else None,
        region={a: (kept[0], kept[-1] + 1) for a, kept in chosen.items() if a != "c"} or None,
        conversions=_once(image.conversions for image in images.values()),
        output=output,
    )
    options = with_maps(options, given, images.values(), chosen)
    for path, image in images.items():
        spacing = options.spacing and {a: options.spacing[a] for a in image.axes.spatial}
        images[path] = select(
            with_spacing(image, spacing), choices[path], sort_axes=output != "zarr"
        )
        with _naming(dataset, path):
            check_no_gaps(images[path])
    check_is_movie(images.values(), options)
    return Input(location, replace(dataset, images=images), options)


@contextlib.contextmanager
def _naming(dataset: Dataset, path: str) -> Iterator[None]:
    """A refusal within says which of several images it is for."""
    try:
        yield
    except InputError as error:
        if not path:
            raise
        kind = "series" if dataset.is_collection else "field"
        raise InputError(
            f"In {kind} {series_text({path: dataset.images[path]})}: {error}"
        ) from error


def _axes_for_options(images: Sequence[Image]) -> Axes:
    """The channels of the first, and the spatial axes of whichever has most."""
    spatial = max((image.axes.spatial for image in images), key=len)
    return Axes(f"c{spatial}", (images[0].axes.size("c"), *[1] * len(spatial)))


def _once(texts: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text for each in texts for text in each))


def _chosen_indices(
    image: Image, channels: Sequence[int | str] | int | str | None, region: Region | None
) -> dict[str, Sequence[int]]:
    """What to keep of each axis that is not kept whole."""
    chosen: dict[str, Sequence[int]] = dict(parse_region(region, image.axes))
    if channels is not None:
        listed = [channels] if isinstance(channels, int | str) else channels
        indices = channel_indices(image, listed)
        if "c" in image.axes.letters:
            chosen["c"] = indices
    return chosen


def _for_chosen_channels(
    given: Mapping[str, Any], chosen: Sequence[int] | None, total: int
) -> dict[str, Any]:
    """Lists and noise files may cover all of the input's channels."""
    narrowed = dict(given)
    if isinstance(given.get("noise"), str | os.PathLike):
        narrowed["noise"] = read_noise_file(given["noise"])
    for name in PER_CHANNEL:
        value = narrowed.get(name)
        if chosen is not None and isinstance(value, list | tuple) and len(value) == total:
            narrowed[name] = [value[index] for index in chosen]
    return narrowed
