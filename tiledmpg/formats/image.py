"""What a reader returns: images with their metadata, whatever the format."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from tiledmpg.aliases import Json
from tiledmpg.boxes import Shape
from tiledmpg.errors import InputError
from tiledmpg.formats.location import Location
from tiledmpg.formats.pixels import Pixels

_SIDE_IMAGE = re.compile(r"(^| - |\[)(label|macro|thumbnail|overview|preview)( image)?\]?$", re.I)
_MOST_SERIES_LISTED = 12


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
    """One image.

    Attributes:
        axes: Letters from `tczyx`, if the file says.
        calibration: By letter, for the axes that have one.
        channels: OME-Zarr's `omero.channels`, or as much of it as is known.
        display: The rest of `omero`.
        attributes: The user's own, which are carried over as they are.
        companions: Tables and all else beside the image, by name.
        hints: Yields corners of places that likely hold signal.
    """

    pixels: Pixels
    axes: str | None = None
    calibration: Mapping[str, Calibration] = field(default_factory=dict)
    name: str = ""
    channels: tuple[Json, ...] = ()
    display: Json = field(default_factory=dict)
    is_rgb: bool = False
    attributes: Json = field(default_factory=dict)
    labels: Mapping[str, Label] = field(default_factory=dict)
    companions: Mapping[str, Location] = field(default_factory=dict)
    hints: Callable[[], Iterable[Shape]] = tuple

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis, by letter. The axes must be known."""
        return dict(zip(self.axes or "", self.pixels.shape, strict=True))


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


def calibration(scale: object, unit: str | None, translation: float = 0.0) -> Calibration | None:
    """A calibration, if `scale` is a usable number. Files often store 0 or nothing for unknown."""
    try:
        size = float(scale)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return Calibration(size, translation, unit) if math.isfinite(size) and size > 0 else None


def known(calibrations: Mapping[str, Calibration | None]) -> dict[str, Calibration]:
    """Only the calibrations that are there."""
    return {letter: value for letter, value in calibrations.items() if value is not None}


def channel(label: object = None, rgb: Iterable[float] | None = None) -> Json:
    """A channel's description, from its name and its colour in 0 to 255."""
    described = {"label": str(label)} if label else {}
    if rgb is not None:
        described["color"] = "".join(f"{min(max(round(part), 0), 255):02X}" for part in rgb)
    return described


def choose_series(names: Sequence[str], shapes: Sequence[object], wanted: int | str | None) -> int:
    """The series that the user named, or else the only one that is not a slide's side image."""
    if wanted is None:
        main = [index for index, name in enumerate(names) if not _SIDE_IMAGE.search(name)]
        if len(names) == 1 or len(main) == 1:
            return main[0] if main else 0
        problem = f"The input holds {len(names)} series"
    elif isinstance(wanted, str) and not wanted.isdecimal() and names.count(wanted) == 1:
        return names.index(wanted)
    elif str(wanted).isdecimal() and int(wanted) < len(names):
        return int(wanted)
    else:
        problem = f"There is no single series {wanted!r}"
    listed = [
        f"{i}: {name!r} {shape}" for i, (name, shape) in enumerate(zip(names, shapes, strict=True))
    ]
    more = "; ..." if len(listed) > _MOST_SERIES_LISTED else ""
    raise InputError(
        f"{problem}. Choose one with --series: {'; '.join(listed[:_MOST_SERIES_LISTED])}{more}"
    )


def single_series(wanted: int | str | None, image: Image, files: Sequence[Location]) -> Dataset:
    """The dataset of a format that holds one image."""
    choose_series([image.name], [image.pixels.shape], wanted)
    return Dataset({"": image}, files)
