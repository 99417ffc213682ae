"""Zeiss CZI as input. Each scene is an image, with its mosaic tiles composed."""

import collections
import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from pylibCZIrw import czi

from tiledmpg.core.boxes import shape_of
from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array, Box, Json
from tiledmpg.io.image.file_pixels import OpenedOnDemand, plane_indices
from tiledmpg.io.image.image import AxisStep, Dataset, Image, Position, channel, with_times
from tiledmpg.io.image.limits import MOST_PLANES, check_limit
from tiledmpg.io.image.series import Listed, Wanted, choose_series, holding, unbroken
from tiledmpg.io.readers.ome_xml import parse_xml
from tiledmpg.io.storage.faults import decoding
from tiledmpg.io.storage.location import Location

_NAMES = {
    "B": "series",
    "V": "view",
    "R": "angle",
    "T": "t",
    "C": "c",
    "I": "illumination",
    "H": "phase",
    "Z": "z",
}
_DTYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
_DTYPES |= {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}
_USUAL_SUBBLOCK = 2048
_DIMENSIONS = "Metadata/Information/Image/Dimensions"


@dataclass
class _Scene:
    """What its subblocks of full resolution show. The library's own bounds all start at 0."""

    number: int | None
    tiles: collections.Counter[tuple[int, ...]] = field(default_factory=collections.Counter)
    areas: set[tuple[int, int, int, int]] = field(default_factory=set)
    pixel_types: set[str] = field(default_factory=set)

    @functools.cached_property
    def indices(self) -> dict[str, list[int]]:
        columns = zip(_NAMES, zip(*self.tiles, strict=True), strict=True)
        return {
            name: sorted(set(each) if name == "C" else unbroken(each)) for name, each in columns
        }

    @functools.cached_property
    def area(self) -> tuple[int, int, int, int]:
        """Left, top, width and height."""
        lefts, tops, rights, bottoms = zip(*self.areas, strict=True)
        return min(lefts), min(tops), max(rights) - min(lefts), max(bottoms) - min(tops)

    @property
    def leading(self) -> dict[str, int]:
        """The size of each dimension that has several entries."""
        return {name: len(each) for name, each in self.indices.items() if len(each) > 1}

    @property
    def listed(self) -> Listed:
        plane = (self.area[3], self.area[2], 3)[: 2 + min(self.pixel_types).startswith("Bgr")]
        names = [*map(_NAMES.get, self.leading), *"yxs"[: len(plane)]]
        return Listed(f"scene {self.number or 0}", (*self.leading.values(), *plane), names)


class CziPixels(OpenedOnDemand):
    def __init__(self, location: Location, scene: _Scene) -> None:
        self._location, self._scene, self._corner = location, scene.number, scene.area[:2]
        self._indices = {name: scene.indices[name] for name in scene.leading}
        self._first = {name: each[0] for name, each in scene.indices.items()}
        self._pixel_type, shape = min(scene.pixel_types), scene.listed.shape
        leading = len(self._indices)
        chunks = [1] * leading + [min(size, _USUAL_SUBBLOCK) for size in shape[leading:]]
        super().__init__(shape, _DTYPES[self._pixel_type], chunks)

    def open(self) -> Any:
        return czi.CziReader(self._location.path)

    def read(self, box: Box, out: Array) -> None:
        rows, columns, *colours = box[len(self._indices) :]
        height, width = shape_of((rows, columns))
        roi = (self._corner[0] + columns.start, self._corner[1] + rows.start, width, height)
        for index, place in plane_indices(box, len(self._indices)):
            pairs = zip(self._indices.items(), index, strict=True)
            plane = self._first | {name: each[i] for (name, each), i in pairs}
            with decoding():
                pixels = self.opened.read(
                    roi=roi, plane=plane, scene=self._scene, pixel_type=self._pixel_type
                )
            out[place] = pixels[..., ::-1][..., colours[0]] if colours else pixels[..., 0]


def read_czi(location: Location, wanted: Wanted) -> Dataset:
    """One scene of a CZI file, or one view of it."""
    with czi.open_czi(location.path) as file:
        scenes, metadata = _scenes(file), parse_xml(file.raw_metadata or "<none/>")
    if not scenes:
        raise InputError(
            f"{location.name} holds no pixels at their stated size. Export it from ZEN."
        )

    def read(index: int) -> Dataset:
        scene = scenes[index]
        if len(scene.pixel_types) > 1 or not scene.pixel_types <= _DTYPES.keys():
            raise InputError(
                f"{location.name} has pixels of the types {sorted(scene.pixel_types)}, which is "
                "unsupported. Export its channels separately from ZEN."
            )
        names = scene.listed.names or ()
        image = Image(CziPixels(location, scene), names, is_rgb="s" in names)
        image = with_czi_metadata(image, metadata, scene.number, scene.area, scene.indices["C"])
        return Dataset({"": _with_gaps(image, scene)}, [location])

    return choose_series([scene.listed for scene in scenes], wanted, read)


def _scenes(file: Any) -> list[_Scene]:
    scenes: dict[int | None, _Scene] = {}

    def note(_: int, block: Any) -> bool:
        area, place = block.logicalRect, block.coordinate.to_dict()
        if (area.w, area.h) == (block.physicalSize.w, block.physicalSize.h):
            number = place.get("S")
            scene = scenes.get(number) or scenes.setdefault(number, _Scene(number))
            scene.tiles[tuple(place.get(name, 0) for name in _NAMES)] += 1
            scene.areas.add((area.x, area.y, area.x + area.w, area.y + area.h))
            scene.pixel_types.add(block.pixelType.name)
        return True

    file.enumerate_subblocks(note)
    return sorted(scenes.values(), key=lambda scene: scene.number or 0)


def _with_gaps(image: Image, scene: _Scene) -> Image:
    """The library gives zeros wherever there is no subblock."""
    shape = [len(each) for each in scene.indices.values()]
    check_limit(math.prod(shape), MOST_PLANES, "planes")
    held = np.zeros(shape, bool)
    columns = zip(scene.indices.values(), zip(*scene.tiles, strict=True), strict=True)
    held[tuple(np.searchsorted(each, column) for each, column in columns)] = True
    if len(set(scene.tiles.values())) > 1:
        lost = "some planes have fewer tiles than others, and are zero in their place"
        image = image.warning(lost)
    return holding(image, held.reshape(tuple(scene.leading.values())))


def with_czi_metadata(
    image: Image, root: Element, scene: int | None, area: Sequence[int], channels: Sequence[int]
) -> Image:
    """`area` is the scene's left, top, width and height, and `channels` are their numbers."""
    sizes = {
        each.get("Id", "").lower(): 1e6 * float(each.findtext("Value") or 0)
        for each in root.iterfind("Metadata/Scaling/Items/Distance")
    }
    steps = {letter: AxisStep(sizes.get(letter), "um") for letter in "zyx"}
    steps["t"] = AxisStep(root.findtext(f"{_DIMENSIONS}/T/Positions/Interval/Increment"), "s")
    image = replace(image, steps=steps, channels=_channels(root, channels))
    if "t" in (image.names or ()):
        times = root.findtext(f"{_DIMENSIONS}/T/Positions/List/Offsets", "").split()
        image = with_times(image, list(map(float, times)), "s")
    return image.at(_position(root, scene, area, sizes))


def _position(root: Element, number: int | None, area: Sequence[int], sizes: Json) -> Position:
    """A scene has the stage's place at its centre. Without one, the pixels' own numbers count."""
    scene = root.find(f"{_DIMENSIONS}/S/Scenes/Scene[@Index='{number or 0}']")
    scene = Element("Scene") if scene is None else scene
    stage = scene.find("Positions/Position")
    centre = scene.findtext("CenterPosition", "").split(",")
    if len(centre) != 2 and stage is not None:
        centre = [stage.get(letter, "0") for letter in "XY"]
    start = {}
    for axis, letter in enumerate("xy"):
        size, first, count = sizes.get(letter, 0), area[axis], area[axis + 2]
        start[letter] = float(centre[axis]) - size * (count - 1) / 2 if centre[1:] else size * first
    start["z"] = float(root.findtext(f"{_DIMENSIONS}/Z/Positions/Interval/Start") or 0)
    return Position(scene.get("Name", ""), start)


def _channels(root: Element, numbers: Sequence[int]) -> tuple[Json, ...]:
    listed = root.findall(f"{_DIMENSIONS}/Channels/Channel")
    shown = {
        each.get("Id"): each for each in root.iterfind("Metadata/DisplaySetting/Channels/Channel")
    }
    if len(listed) > max(numbers):
        listed = [listed[number] for number in numbers]
    channels = []
    for each in listed:
        display = shown.get(each.get("Id"), each)
        stated = each.findtext("Color") or display.findtext("Color", "")
        colour = re.search("[0-9A-Fa-f]{6}$", stated)
        name = each.get("Name") or display.get("Name")
        channels.append(channel(name, colour and bytes.fromhex(colour[0])))
    return tuple(channels)
