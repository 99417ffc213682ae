"""What the user chose in the widget, as a job's source and request. Nothing here needs Qt."""

import contextlib
import itertools
import shlex
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.core.boxes import pieces, whole
from tiledmpg.core.errors import InputError, JobError
from tiledmpg.core.values import Box, Json
from tiledmpg.io.image.axes import LETTERS, LIKELY_TIME, UNNAMED, meaning_of
from tiledmpg.io.image.image import AxisStep, Image
from tiledmpg.io.readers.arrays import read_in_memory
from tiledmpg.io.storage.locate import locate
from tiledmpg.io.storage.location import Location
from tiledmpg.run.input.selecting import opened_input, zarr_kind
from tiledmpg.run.options.groups import Request
from tiledmpg.viewer.arrays import Shown

_USUAL_NAMES = {2: (), 3: (UNNAMED,), 4: (LIKELY_TIME, UNNAMED), 5: (LIKELY_TIME, "c", UNNAMED)}
_MOST_PIXELS_COMPARED, _MOST_CHANNELS_COMPARED = 2**26, 64
_SIDE_COMPARED, _SIDE_IN_MEMORY = 256, 8192


class LayerFacts(NamedTuple):
    """A layer, as far as another thread needs it. Its steps and labels lack any RGB axis."""

    data: Any
    is_rgb: bool
    steps: tuple[AxisStep, ...]
    labels: tuple[str, ...]
    channel: Json
    path: str | None


@dataclass(frozen=True)
class Subject:
    """A file or an array, its request, and for a layer the letters of that layer's axes."""

    source: Location | Image
    request: Request
    letters: str = ""
    is_lazy_array: bool = False

    def command(self, target: str) -> str:
        """The line that writes the same pixels."""
        if not isinstance(self.source, Location):
            raise InputError(
                "A command needs a file, and this layer is not just as one that tiledmpg reads. "
                "Choose the file instead, or save the layer and choose that."
            )
        words = ["tiledmpg", "denoise", str(self.source), str(locate(target))]
        chosen = (item for group in self.request.groups.values() for item in vars(group).items())
        usual = {name: v for group in Request().groups.values() for name, v in vars(group).items()}
        for name, value in (item for item in chosen if item[1] != usual[item[0]]):
            flag = f"--{name.replace('_', '-')}"
            if isinstance(value, bool):
                words.append(flag)
            else:
                text = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
                words += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
        return shlex.join(words)


def subject_of(choice: LayerFacts | str, request: Request) -> Subject:
    """A layer's file is preferred to its array: that knows its axes, and its job can resume."""
    if isinstance(choice, str):
        return Subject(locate(choice), request)
    with contextlib.suppress(InputError, JobError, OSError):
        if choice.path and (found := _in_its_file(choice, locate(choice.path), request)):
            return found
    return _as_array(choice, request)


def _as_array(layer: LayerFacts, request: Request) -> Subject:
    """A layer as an array. Its axes are the user's, or its labels, or else a guess."""
    named = "".join(map(meaning_of, layer.labels))
    is_named = len(set(named)) == len(layer.labels) and {"y", "x"} <= set(named) <= set(LETTERS)
    names = named if is_named else (*_USUAL_NAMES.get(len(layer.labels), ()), "y", "x")
    axes = request.selection.axes
    names = axes.lower() if axes else (*names, *("c" if layer.is_rgb else ""))
    image = replace(
        read_in_memory(layer.data)[1],
        names=names,
        steps=dict(enumerate(layer.steps)),
        channels=() if "c" in names else (layer.channel,),
        is_rgb=layer.is_rgb,
    )
    request, letters = request.updated(series=None), ""
    if len(names) == len(layer.data.shape):
        with opened_input(image, request, zarr_kind) as found:
            letters = found.image.letters
    if len(letters) != len(layer.data.shape):
        raise InputError(
            f"The layer has the shape {tuple(layer.data.shape)}. Give Axes a letter from tczyx "
            "for each."
        )
    return Subject(image, request, letters, not isinstance(layer.data, np.ndarray))


def _in_its_file(layer: LayerFacts, file: Location, request: Request) -> Subject | None:
    """Readers order and split the axes in several ways, and the layer may have been changed."""
    with opened_input(file, request, lambda _: "zarr") as found:
        if len(found.dataset.images) > 1:
            return None
        image = found.image
        for letters, channel in _arrangements(image, layer):
            if _has_the_pixels(Shown.of(image, letters, channel or 0), layer.data):
                more: Json = {} if channel is None else {"channels": (channel,)}
                sizes = {a: abs(step.size) for a, step in zip(letters, layer.steps, strict=False)}
                if "x" not in image.calibration and len({sizes.get(a) for a in "zyx"} - {None}) > 1:
                    more["spacing"] = [sizes.get(letter, 1.0) for letter in image.axes.spatial]
                return Subject(file, request.updated(**more), letters)
    return None


def _arrangements(image: Image, layer: LayerFacts) -> Iterator[tuple[str, int | None]]:
    """The orders of axes with the layer's shape, each with the channel if it shows only one."""
    size, in_order = image.axes.size, "".join(sorted(image.letters, key=LETTERS.index))
    orders = (image.letters, in_order, in_order.replace("c", "") + ("c" if "c" in in_order else ""))
    for order, is_split, is_squeezed in itertools.product(orders, (False, True), (False, True)):
        dropped = [a for a in order if (a == "c" and is_split) or (size(a) == 1 and is_squeezed)]
        letters = "".join(letter for letter in order if letter not in dropped)
        if tuple(map(size, letters)) != tuple(layer.data.shape):
            continue
        if "c" in letters or size("c") == 1:
            yield letters, None
        else:
            yield from ((letters, c) for c in range(min(size("c"), _MOST_CHANNELS_COMPARED)))


def _has_the_pixels(stored: Shown, data: Any) -> bool:
    """A large lazy layer is compared in its middle, which must show something, and two corners."""

    def is_equal(box: Box) -> bool:
        return bool(np.array_equal(stored[box], data[box], equal_nan=True))

    def sides(longest: int) -> list[int]:
        return [min(n, longest) if n >= sorted(stored.shape)[-2] else 1 for n in stored.shape]

    if isinstance(data, np.ndarray) or stored.size <= _MOST_PIXELS_COMPARED:
        piece = stored.shape if stored.size <= _MOST_PIXELS_COMPARED else sides(_SIDE_IN_MEMORY)
        return all(map(is_equal, pieces(whole(stored.shape), piece)))
    pairs = list(zip(stored.shape, sides(_SIDE_COMPARED), strict=True))
    middle, *corners = (
        tuple(slice((n - side) * halves // 2, (n - side) * halves // 2 + side) for n, side in pairs)
        for halves in (1, 0, 2)
    )
    return bool(np.ptp(np.asarray(data[middle])) != 0) and all(map(is_equal, (middle, *corners)))
