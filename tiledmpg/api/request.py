"""An input on disk, opened and narrowed down, with the options that apply to it."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiledmpg.aliases import Json, PathLike
from tiledmpg.api.map_files import MAP_NAMES, CameraMaps, read_maps
from tiledmpg.api.messages import fit_warnings
from tiledmpg.api.noise_file import read_noise_file
from tiledmpg.api.options import Options
from tiledmpg.api.settings import result_dtype
from tiledmpg.api.survey import Survey, survey_channel
from tiledmpg.axes import Axes
from tiledmpg.errors import InputError
from tiledmpg.formats.image import Dataset, Image
from tiledmpg.formats.location import Location, locate
from tiledmpg.formats.opening import open_dataset
from tiledmpg.formats.overrides import with_axes, with_spacing
from tiledmpg.formats.selection import Region, axes_of, channel_indices, parse_region, select
from tiledmpg.restore.design import Wishes

_PER_CHANNEL = ("noise", "gain", "offset", "read_noise")


@dataclass(frozen=True)
class Request:
    """`selection` records what was chosen from the input."""

    source: Location
    dataset: Dataset
    options: Options
    selection: Json

    @property
    def stored_axes(self) -> Axes:
        """The image's axes in the input's own order, which the user's lists follow."""
        letters, axes = self.selection["axes"], axes_of(self.image)
        return Axes(letters, tuple(map(axes.size, letters)))

    @classmethod
    def open(
        cls,
        source: PathLike,
        wishes: Wishes,
        *,
        keep_plain_order: bool = False,
        axes: str | None = None,
        series: int | str | None = None,
        channels: Sequence[int | str] | int | str | None = None,
        region: Region | None = None,
        **given: Any,
    ) -> "Request":
        """Read the input's metadata, and check everything against it.

        `given` has the camera's maps, and the rest is for `Options.parse`.
        """
        location = locate(source)
        dataset = open_dataset(location, series)
        images = {path: with_axes(image, axes) for path, image in dataset.images.items()}
        first = max(images.values(), key=lambda image: axes_of(image).size("c"))
        chosen = _chosen_indices(first, channels, region)
        if chosen and len({axes_of(image) for image in images.values()}) > 1:
            raise InputError(
                "The plate's fields differ in shape. Choose one with --series to select from it."
            )

        if isinstance(given.get("noise"), str | os.PathLike):
            given["noise"] = read_noise_file(given["noise"])
        for name in _PER_CHANNEL:
            given[name] = _for_chosen_channels(
                given.get(name), chosen.get("c"), axes_of(first).size("c")
            )
        given["maps"] = _camera_maps(
            {name: given.pop(name, None) for name in MAP_NAMES}, images, chosen
        )
        # Values for each axis follow the input's own order of axes, whatever the output's is.
        options = Options.parse(axes_of(select(first, chosen, sort_axes=False)), wishes, **given)
        sort_axes = not (keep_plain_order and dataset.is_plain_zarr)
        images = {
            path: select(with_spacing(image, options.spacing), chosen, sort_axes=sort_axes)
            for path, image in images.items()
        }
        selection = {
            "axes": first.axes,
            "series": None if series is None else str(series),
            "channels": list(chosen["c"]) if "c" in chosen else None,
            "region": {a: [kept[0], kept[-1] + 1] for a, kept in chosen.items() if a != "c"}
            or None,
        }
        return cls(location, replace(dataset, images=images), options, selection)

    @property
    def image(self) -> Image:
        """The image, or a plate's field with the most channels."""
        return max(self.dataset.images.values(), key=lambda image: axes_of(image).size("c"))

    @property
    def files(self) -> list[Location]:
        """All that is read, and that no output may touch."""
        maps = self.options.maps
        return [self.source, *self.dataset.files, *(maps.files if maps else ())]

    @property
    def channel_numbers(self) -> tuple[int, ...]:
        """The number that each chosen channel has in the input."""
        return tuple(self.selection["channels"] or range(axes_of(self.image).size("c")))

    @property
    def dtype(self) -> np.dtype[Any]:
        """The result's dtype."""
        return result_dtype(self.dataset.images, self.options)

    def surveys(self) -> list[Survey]:
        """Sample each channel, and fit its noise or check the model that was given."""
        return [
            survey_channel(self.dataset.images, channel, self.options)
            for channel in range(len(self.channel_numbers))
        ]

    def notices(self, surveys: Sequence[Survey]) -> list[str]:
        """What the user should know of the noise models."""
        return fit_warnings(surveys, self.options, self.channel_numbers)

    def describe(self) -> Json:
        """All that the user chose, as it reads back from JSON."""
        described: Json = json.loads(json.dumps({**self.selection, **self.options.describe()}))
        return described

    def close(self) -> None:
        """Let go of the input's files."""
        for image in self.dataset.images.values():
            image.pixels.close()


def _chosen_indices(
    image: Image, channels: Sequence[int | str] | int | str | None, region: Region | None
) -> dict[str, Sequence[int]]:
    """What to keep of each axis that is not kept whole."""
    chosen: dict[str, Sequence[int]] = dict(parse_region(region, axes_of(image)))
    if channels is not None:
        listed = [channels] if isinstance(channels, int | str) else channels
        indices = channel_indices(image, listed)
        if "c" in axes_of(image).letters:
            chosen["c"] = indices
    return chosen


def _camera_maps(
    given: Mapping[str, Any], images: Mapping[str, Image], chosen: Mapping[str, Sequence[int]]
) -> CameraMaps | None:
    """The maps of the input's whole frame, cut to the region."""
    if all(value is None for value in given.values()):
        return None
    frame, *others = {tuple(map(axes_of(image).size, "yx")) for image in images.values()}
    if others:
        raise InputError(
            "The plate's fields differ in shape, so no maps fit all. Choose one with --series."
        )
    kept = [chosen.get(letter, range(size)) for letter, size in zip("yx", frame, strict=True)]
    return read_maps(given, frame, tuple(slice(span[0], span[-1] + 1) for span in kept))


def _for_chosen_channels(value: Any, chosen: Sequence[int] | None, total: int) -> Any:
    """From a list that covers all of the input's channels, the chosen ones."""
    if chosen is not None and isinstance(value, list | tuple) and len(value) == total:
        return [value[index] for index in chosen]
    return value
