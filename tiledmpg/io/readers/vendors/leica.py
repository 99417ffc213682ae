"""Leica LIF as input. Its pixels are uncompressed, and its XML gives the stride of each axis."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple
from xml.etree.ElementTree import Element

import liffile
import numpy as np
import PIL.ImageColor

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import DType, Json
from tiledmpg.io.image.axes import NotDepth
from tiledmpg.io.image.file_pixels import RawPixels, Stacked
from tiledmpg.io.image.image import AxisStep, Dataset, Image, Position, channel
from tiledmpg.io.image.limits import MOST_PLANES, check_limit
from tiledmpg.io.image.series import Listed, Wanted, choose_series, holding
from tiledmpg.io.storage.faults import damaged
from tiledmpg.io.storage.location import Location

_NAMES = {1: "x", 2: "y", 3: "z", 4: "t", 5: "emission", 6: "angle", 7: "frame", 8: "frame"}
_NAMES |= {9: "excitation", 10: "tile", 11: "loop"}
_DESCRIPTION = "Data/Image/ImageDescription"
_RED_GREEN_BLUE = ["1", "2", "3"]
_WEB_COLOURS = {"green": "lime", "gray": "white", "grey": "white"}


class _Axis(NamedTuple):
    name: str
    size: int
    stride: int
    origin: float
    step: float
    unit: str


def read_lif(location: Location, wanted: Wanted) -> Dataset:
    """One image of a project, or one tile of it."""
    with liffile.LifFile(location.path) as file:
        found = list(_images(file.xml_element.find("Element"), ""))
        blocks = {name: (each.offset, each.size) for name, each in file.memory_blocks.items()}

    def read(index: int) -> Dataset:
        name, element = found[index]
        memory = element.find("Memory")
        block = None if memory is None else blocks.get(memory.get("MemoryBlockID", ""))
        if block is None or sum(block) > location.size():
            raise damaged(location, f"it lacks the pixels of {name!r}")
        return Dataset({"": _read_image(location, name, element, *block)}, [location])

    return choose_series([_listed(*each) for each in found], wanted, read)


def _images(parent: Element | None, folder: str) -> Iterator[tuple[str, Element]]:
    """The library's own list keeps only one of the images that share a name."""
    if parent is None:
        return
    if not folder and parent.find(_DESCRIPTION) is not None:
        yield parent.get("Name", ""), parent
    for child in parent.iterfind("Children/Element"):
        path = folder + child.get("Name", "")
        if child.find(_DESCRIPTION) is not None:
            yield path, child
        yield from _images(child, f"{path}/")


def _axes(element: Element) -> list[_Axis]:
    axes = []
    for each in element.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription"):
        if (size := int(each.attrib["NumberOfElements"])) > 1:
            name = _NAMES.get(int(each.attrib["DimID"]), NotDepth("dimension"))
            origin, length = (float(each.get(key) or 0) for key in ("Origin", "Length"))
            stride, unit = int(each.attrib["BytesInc"]), each.get("Unit", "")
            axes.append(_Axis(name, size, stride, origin, length / (size - 1), unit))
    return sorted(axes, key=lambda axis: -axis.stride)


def _channels(element: Element) -> list[Element]:
    """Colours are tagged, and often stored from blue to red."""
    listed = element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    if _is_rgb(listed):
        listed.sort(key=lambda each: each.get("ChannelTag", ""))
    return listed


def _is_rgb(channels: list[Element]) -> bool:
    return sorted(each.get("ChannelTag", "") for each in channels) == _RED_GREEN_BLUE


def _listed(name: str, element: Element) -> Listed:
    count, axes = len(_channels(element)), _axes(element)
    sized = [("c", count)] * (count > 1) + [(axis.name, axis.size) for axis in axes]
    return Listed(name, tuple(n for _, n in sized), [a for a, _ in sized], _positions(element))


def _read_image(location: Location, name: str, element: Element, start: int, size: int) -> Image:
    axes, channels, listed = _axes(element), _channels(element), _listed(name, element)
    if len(dtypes := set(map(_dtype, channels))) != 1:
        raise InputError(f"The channels of {name!r} differ in type. Export them from LAS X.")
    shape, strides = tuple(a.size for a in axes), tuple(a.stride for a in axes)
    dtype, offsets = dtypes.pop(), [int(each.attrib["BytesInc"]) for each in channels]
    parts = [RawPixels(location, start + offset, shape, dtype, strides) for offset in offsets]
    image = Image(
        Stacked((len(parts),) * (len(parts) > 1), parts),
        listed.names,
        {a.name: _step(a) for a in axes if a.name in ("t", "z", "y", "x")},
        name,
        () if _is_rgb(channels) else _described(element, channels),
        is_rgb=_is_rgb(channels),
        entries={a.name: _wavelengths(a) for a in axes if a.name in ("emission", "excitation")},
        positions=listed.positions,
    )
    if "tile" not in (listed.names or ()) and listed.positions:
        image = replace(image, positions=()).at(listed.positions[0])
    # An acquisition that was stopped has a block that ends before its axes do.
    check_limit(len(parts) * math.prod(shape[:-2]), MOST_PLANES, "planes")
    ends = np.array(offsets) + dtype.itemsize + sum((a.size - 1) * a.stride for a in axes[-2:])
    for axis in axes[:-2]:
        ends = np.add.outer(ends, np.arange(axis.size) * axis.stride)
    if not (held := ends <= size).any():
        raise damaged(location, f"it lacks the pixels of {name!r}")
    return holding(image, held if len(parts) > 1 else held[0])


def _dtype(described: Element) -> DType:
    size = next(n for n in (1, 2, 4, 8) if 8 * n >= int(described.attrib["Resolution"]))
    return np.dtype(f"<{'f' if described.get('DataType') == '1' else 'u'}{size}")


def _step(axis: _Axis) -> AxisStep:
    """A stack may run downwards."""
    factor, unit = (1e6, "um") if axis.unit == "m" else (1, axis.unit)
    return AxisStep(abs(axis.step) * factor, unit, round(axis.origin * factor, 6) + 0.0)


def _wavelengths(axis: _Axis) -> list[str]:
    values = axis.origin + axis.step * np.arange(axis.size)
    return [f"{1e9 * value:.4g} nm" if axis.unit == "m" else f"{value:g}" for value in values]


def _positions(element: Element) -> list[Position]:
    """The positions of the tiles, or else the stage's. Both are in metres."""
    tiles = element.findall("Data/Image/Attachment[@Name='TileScanInfo']/Tile")
    places = [(each, "Pos") for each in tiles]
    places = places or [(each, "StagePos") for each in element.findall("Data//*[@StagePosX]")[:1]]
    return [
        Position("", {a.lower(): 1e6 * float(each.get(key + a) or 0) for a in "YX"})
        for each, key in places
    ]


def _described(element: Element, channels: list[Element]) -> tuple[Json, ...]:
    """A channel is named by its dye, or else by its lookup table."""
    dyes = [each.findtext("ChannelProperty[Key='DyeName']/Value") for each in channels]
    dyes = dyes if any(dyes) else _dyes_of_detectors(element)
    dyes, described = dyes if len(dyes) == len(channels) else [None] * len(channels), []
    for dye, each in zip(dyes, channels, strict=True):
        table = each.get("LUTName", "")
        colour = _WEB_COLOURS.get(table.lower(), table.lower())
        rgb = PIL.ImageColor.getrgb(colour) if colour in PIL.ImageColor.colormap else None
        described.append(channel((dye or "").removeprefix("Leica/") or table, rgb))
    return tuple(described)


def _dyes_of_detectors(element: Element) -> list[str | None]:
    """Each active detector of each sequential scan gives a channel."""
    hardware = "Data/Image/Attachment[@Name='HardwareSetting']"
    scans = element.findall(f"{hardware}//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    dyes = []
    for scan in scans or element.findall(f"{hardware}/ATLConfocalSettingDefinition"):
        bands = {band.get("Channel"): band.get("DyeName") for band in scan.iter("MultiBand")}
        active = scan.iterfind("DetectorList/Detector[@IsActive='1']")
        dyes += [bands.get(detector.get("Channel")) for detector in active]
    return dyes
