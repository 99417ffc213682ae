"""Images with their metadata, whatever the format."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.core.values import Json, Shape
from tiledmpg.io.image.axes import Axes
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.storage.location import Location

_NO_UNITS = ("", "none", "pixel", "pixels", "px", "a.u.", "unit")
UNEVEN = "the time points are unevenly spaced, so their times are dropped"

_JITTER = 0.25  # of the mean step


class AxisStep(NamedTuple):
    """A pixel's size along an axis and its unit, as a file writes them, and the first's position.

    `start_unit` is that of the position, where the file gives it one of its own.
    """

    size: Any
    unit: Any
    start: float = 0.0
    start_unit: str | None = None

    @property
    def length(self) -> float:
        """The size as a number, or NaN. Instruments write the decimal comma of their locale."""
        try:
            return float(self.size.replace(",", ".") if isinstance(self.size, str) else self.size)
        except (TypeError, ValueError):
            return math.nan

    @property
    def is_known(self) -> bool:
        """Files often store 0 or nothing for a size that they do not know."""
        return 0 < self.length < math.inf

    @property
    def has_unit(self) -> bool:
        """Files have many ways to say that they have none."""
        return str(self.unit).strip().lower() not in _NO_UNITS


class Calibration(NamedTuple):
    """The size of a pixel along one axis, the position of the first, and their unit."""

    scale: float = 1.0
    translation: float = 0.0
    unit: str | None = None


class Position(NamedTuple):
    """A place on the stage: its name if it has one, and its micrometres by letter."""

    name: str = ""
    start: Mapping[str, float] = {}


@dataclass(frozen=True)
class Label:
    """A label image: each stored level, and its attributes."""

    levels: tuple["Image", ...]
    description: Json
    attributes: Json


@dataclass(frozen=True)
class Image:
    """One image. A reader fills in the fields up to `hints`, and `interpret` decides the rest.

    Attributes:
        names: Of the axes, as the file has them. `axes.py` says how they are understood.
        steps: By the file's name for each axis, or by its position.
        channels: OME-Zarr's `omero.channels`, or as much of it as is known.
        display: The rest of `omero`.
        attributes: The user's own, which are carried over as they are.
        companions: Tables and all else beside the image, by name.
        has_ome_units: Its units are named as an output's are, so even unknown ones can be kept.
        entries: What each entry is called, for an axis such as "wavelength", by the axis's name.
        positions: One for each entry of the axes that count positions.
        held: Of the shape of `pixels`, and false in the planes that the file lacks, if it does.
        is_cut_short: A part at either end was not recorded whole, and is cut off.
        conversions: What is done to the stored values, beyond decoding. The record holds these.
        warnings: What the user must know, such as what the output will lack.
        hints: Yields corners of places that likely hold signal.
        letters: From `tczyx`, one for each axis.
        calibration: By letter, for the axes that have one.
        guess: Tells the user what was guessed of the axes, and how to correct it.
        guessed: The letters of the axes that nothing names.
    """

    pixels: Pixels
    names: Sequence[object] | None = None
    steps: Mapping[Any, AxisStep] = field(default_factory=dict)
    name: str = ""
    channels: tuple[Json, ...] = ()
    display: Json = field(default_factory=dict)
    is_rgb: bool = False
    attributes: Json = field(default_factory=dict)
    labels: Mapping[str, Label] = field(default_factory=dict)
    companions: Mapping[str, Location] = field(default_factory=dict)
    has_ome_units: bool = False
    entries: Mapping[Any, Sequence[str]] = field(default_factory=dict)
    positions: Sequence[Position] = ()
    held: Pixels | None = None
    is_cut_short: bool = False
    conversions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    hints: Callable[[], Iterable[Shape]] = tuple

    letters: str = ""
    calibration: Mapping[str, Calibration] = field(default_factory=dict)
    guess: str | None = None
    guessed: str = ""

    @functools.cached_property
    def axes(self) -> Axes:
        assert self.letters, "the image has not been interpreted"
        return Axes(self.letters, self.pixels.shape)

    def warning(self, *texts: str) -> "Image":
        warnings = tuple(dict.fromkeys((*self.warnings, *texts)))
        return self if warnings == self.warnings else replace(self, warnings=warnings)

    def rearranged(self, change: Callable[[Pixels], Pixels]) -> "Image":
        held = self.held and change(self.held)
        return replace(self, pixels=change(self.pixels), held=held, hints=tuple)

    def at(self, position: Position) -> "Image":
        """The image with a name and a place. Its steps must be held by small letters."""
        steps = dict(self.steps)
        for letter, start in position.start.items():
            step = steps.get(letter, AxisStep(None, None))
            steps[letter] = step._replace(start=start, start_unit="um")
        return replace(self, steps=steps, name=position.name or self.name)


class Group(NamedTuple):
    """A plate or a well: its OME metadata, the user's attributes, and any tables."""

    ome: Json
    attributes: Json
    companions: Mapping[str, Location]


@dataclass(frozen=True)
class Dataset:
    """One image at the path "", series at "0", "1" and so on, or a plate's fields and groups.

    `files` are the files and folders that hold the pixels. `notes` tell what was left out.
    `members` are all the files of a dataset that each of them opens, whichever series is chosen.
    """

    images: Mapping[str, Image]
    files: Sequence[Location]
    groups: Mapping[str, Group] = field(default_factory=dict)
    is_plain_zarr: bool = False
    notes: tuple[str, ...] = ()
    members: Sequence[Location] = ()

    @property
    def is_collection(self) -> bool:
        """Whether it is several series, which need have nothing in common."""
        return len(self.images) > 1 and not self.groups

    def with_first(self, change: Callable[[Image], Image]) -> "Dataset":
        path, first = next(iter(self.images.items()))
        return replace(self, images={**self.images, path: change(first)})

    def close(self) -> None:
        for image in self.images.values():
            image.pixels.close()


def channel(label: object = None, rgb: Iterable[float] | None = None) -> Json:
    """A channel's description, from its name and its colour in 0 to 255."""
    described = {"label": str(label)} if label else {}
    if rgb is not None:
        described["color"] = "".join(f"{min(max(round(part), 0), 255):02X}" for part in rgb)
    return described


RGB = (channel("red", (255, 0, 0)), channel("green", (0, 255, 0)), channel("blue", (0, 0, 255)))


def with_times(image: Image, times: Sequence[float], unit: str) -> Image:
    """An image with the times' mean step, unless it has one. Times all alike say nothing."""
    steps = np.diff(np.asarray(times, float))
    if image.steps.get("t", AxisStep(None, None)).is_known or not (len(steps) and steps.mean() > 0):
        return image
    if np.abs(steps - steps.mean()).max() > _JITTER * steps.mean():
        return image.warning(UNEVEN)
    return replace(image, steps={**image.steps, "t": AxisStep(float(f"{steps.mean():.6g}"), unit)})
