"""An input on disk, narrowed down to what the user chose, with the options that apply to it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiledmpg.errors import InputError
from tiledmpg.image.calibration import with_spacing
from tiledmpg.image.gaps import check_no_gaps
from tiledmpg.image.image import Dataset, Image
from tiledmpg.image.interpret import interpret
from tiledmpg.image.selection import Region, channel_indices, parse_region, select
from tiledmpg.job.fingerprint import Fingerprint, take_fingerprint
from tiledmpg.job.record import InputForm
from tiledmpg.settings.map_files import with_maps
from tiledmpg.settings.noise_file import read_noise_file
from tiledmpg.settings.options import PER_CHANNEL, Options
from tiledmpg.settings.over_time import check_is_movie
from tiledmpg.settings.setups import result_dtype
from tiledmpg.storage.faults import reading
from tiledmpg.storage.location import Location

_NOT_TAKEN = Fingerprint("", "", False)


@dataclass(frozen=True)
class Input:
    """Its images are interpreted and cut, and have their axes in the output's order."""

    location: Location
    dataset: Dataset
    options: Options
    fingerprint: Fingerprint = _NOT_TAKEN

    @property
    def image(self) -> Image:
        """The image, or a plate's field with the most channels."""
        return _fullest(self.dataset.images)

    @property
    def files(self) -> list[Location]:
        """All that is read, and that no output may touch."""
        maps = self.options.maps
        return [self.location, *self.dataset.files, *(maps.files if maps else ())]

    @property
    def channel_numbers(self) -> tuple[int, ...]:
        """The number that each chosen channel has in the input."""
        return self.options.channels or tuple(range(self.image.axes.size("c")))

    @property
    def dtype(self) -> np.dtype[Any]:
        """The result's dtype."""
        return result_dtype(self.dataset.images, self.options)

    @property
    def form(self) -> InputForm:
        """What a record says of it."""
        pixels = self.image.pixels
        return InputForm(pixels.shape, pixels.dtype.name, len(self.dataset.images))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What its readers warn of."""
        return _once(image.warnings for image in self.dataset.images.values())

    def fingerprinted(self) -> "Input":
        """With the state of its files. That is slow, and only a job needs it."""
        with reading(self.location, InputError):
            return replace(self, fingerprint=take_fingerprint(self.dataset.files))


def select_input(
    location: Location, dataset: Dataset, given: Mapping[str, Any], output: str = "ome-zarr"
) -> Input:
    """Check a public function's arguments against a dataset, for a kind of output."""
    images = {path: interpret(image, given.get("axes")) for path, image in dataset.images.items()}
    first = _fullest(images)
    chosen = _chosen_indices(first, given.get("channels"), given.get("region"))
    if chosen and len({image.axes for image in images.values()}) > 1:
        raise InputError(
            "The plate's fields differ in shape. Choose one with --series to select from it."
        )
    # Values for each axis follow the input's own order of axes, whatever the output's is.
    axes = select(first, chosen, sort_axes=False).axes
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
    images = {
        path: select(with_spacing(image, options.spacing), chosen, sort_axes=output != "zarr")
        for path, image in images.items()
    }
    for image in images.values():
        check_no_gaps(image)
    check_is_movie(images.values(), options)
    return Input(location, replace(dataset, images=images), options)


def _once(texts: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text for each in texts for text in each))


def _fullest(images: Mapping[str, Image]) -> Image:
    return max(images.values(), key=lambda image: image.axes.size("c"))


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
