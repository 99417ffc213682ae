"""Images with their metadata, whatever the format."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from tiledmpg.aliases import Json
from tiledmpg.boxes import Shape
from tiledmpg.image.axes import Axes
from tiledmpg.image.pixels import Pixels
from tiledmpg.storage.location import Location

Origin = Literal["read", "given", "guessed"]

# For `Image.names`: an axis whose meaning the file leaves open, and one that counts files.
UNNAMED, ACROSS_FILES = "(unnamed)", "(files)"


class Step(NamedTuple):
    """A pixel's size along an axis and its unit, as a file writes them, and the first's position.

    `start_unit` is that of the position, where the file gives it one of its own.
    """

    size: Any
    unit: Any
    start: float = 0.0
    start_unit: str | None = None

    @property
    def is_known(self) -> bool:
        """Files often store 0 or nothing for a size that they do not know."""
        try:
            return 0 < float(self.size) < math.inf
        except (TypeError, ValueError):
            return False


class Calibration(NamedTuple):
    """The size of a pixel along one axis, the position of the first, and their unit."""

    scale: float = 1.0
    translation: float = 0.0
    unit: str | None = None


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
        names: Of the axes, as the file has them.
        steps: By the file's name for each axis, or by its position.
        channels: OME-Zarr's `omero.channels`, or as much of it as is known.
        display: The rest of `omero`.
        attributes: The user's own, which are carried over as they are.
        companions: Tables and all else beside the image, by name.
        has_ome_units: Its units are named as an output's are, so even unknown ones can be kept.
        hints: Yields corners of places that likely hold signal.
        letters: From `tczyx`, one for each axis.
        calibration: By letter, for the axes that have one.
    """

    pixels: Pixels
    names: Sequence[object] | None = None
    steps: Mapping[Any, Step] = field(default_factory=dict)
    name: str = ""
    channels: tuple[Json, ...] = ()
    display: Json = field(default_factory=dict)
    is_rgb: bool = False
    attributes: Json = field(default_factory=dict)
    labels: Mapping[str, Label] = field(default_factory=dict)
    companions: Mapping[str, Location] = field(default_factory=dict)
    has_ome_units: bool = False
    hints: Callable[[], Iterable[Shape]] = tuple

    letters: str = ""
    calibration: Mapping[str, Calibration] = field(default_factory=dict)
    axes_origin: Origin = "guessed"
    unit_origin: Origin = "guessed"

    @property
    def axes(self) -> Axes:
        """The letters with the shape."""
        assert self.letters, "the image has not been interpreted"
        return Axes(self.letters, self.pixels.shape)


class Group(NamedTuple):
    """A plate or a well: its OME metadata, the user's attributes, and any tables."""

    ome: Json
    attributes: Json
    companions: Mapping[str, Location]


@dataclass(frozen=True)
class Dataset:
    """One image at the path "", or the fields of a plate and the groups above them.

    `files` are the files and folders that hold the pixels.
    """

    images: Mapping[str, Image]
    files: Sequence[Location]
    groups: Mapping[str, Group] = field(default_factory=dict)
    is_plain_zarr: bool = False

    def close(self) -> None:
        """Let go of the files."""
        for image in self.images.values():
            image.pixels.close()


def channel(label: object = None, rgb: Iterable[float] | None = None) -> Json:
    """A channel's description, from its name and its colour in 0 to 255."""
    described = {"label": str(label)} if label else {}
    if rgb is not None:
        described["color"] = "".join(f"{min(max(round(part), 0), 255):02X}" for part in rgb)
    return described
