"""The OME-Zarr metadata and the OME-XML of an output. Unlike many inputs, they follow the specs."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from tiledmpg.core.values import DType, Json
from tiledmpg.io.image.calibration import unit_symbol
from tiledmpg.io.image.image import Calibration, Image

_AXIS_TYPES = {"t": "time", "c": "channel"}
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")
PROVENANCE = "tiledmpg/provenance"
TYPES = {name: name for name in ("uint8", "uint16", "uint32", "int8", "int16", "int32")}
TYPES |= {"float32": "float", "float64": "double"}

_NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_NOT_IN_XML = re.compile("[^\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def attributes(version: str, ome: Json, own: Json) -> Json:
    """A group's attributes: 0.5 nests its part under "ome", and 0.4 marks each entry."""
    if version == "0.5":
        entries = {k: _versioned(v, version if k == "plate" else None) for k, v in ome.items()}
        return {**own, "ome": {"version": version, **entries}}
    return {**own, **{key: _versioned(value, version) for key, value in ome.items()}}


def _versioned(entry: Any, version: str | None) -> Any:
    if isinstance(entry, list):
        return [_versioned(item, version) for item in entry]
    if not isinstance(entry, dict):
        return entry
    rest = {key: value for key, value in entry.items() if key != "version"}
    return {**rest, "version": version} if version else rest


def multiscales(
    name: str, axes: str, levels: Sequence[Mapping[str, Calibration]], method: str
) -> list[Json]:
    """The axes, and the scale and translation of each level."""
    described = []
    for letter in axes:
        unit = levels[0][letter].unit
        axis = {"name": letter, "type": _AXIS_TYPES.get(letter, "space")}
        described.append(axis | {"unit": unit} if unit else axis)
    datasets = []
    for number, level in enumerate(levels):
        transforms = [
            {"type": kind, kind: [float(getattr(level[letter], kind)) for letter in axes]}
            for kind in ("scale", "translation")
        ]
        datasets.append({"path": str(number), "coordinateTransformations": transforms})
    return [{"name": name, "axes": described, "datasets": datasets, "type": method}]


def omero(image: Image, dtype: DType, ranges: Sequence[Sequence[float]]) -> Json:
    """Each channel's name, colour and contrast. `ranges` stand in where the input gives none."""
    channels = []
    limits = None if dtype.kind == "f" else np.iinfo(dtype)
    for index, (given, (start, end)) in enumerate(zip(image.channels, ranges, strict=False)):
        low, high = (limits.min, limits.max) if limits else (start, end)
        usual = {"min": low, "max": high, "start": start, "end": end}
        stated = given.get("window") or {}
        window = {key: _number(stated.get(key, value), value) for key, value in usual.items()}
        colour = str(given.get("color", "")).lstrip("#")
        if not re.fullmatch("[0-9A-Fa-f]{6}", colour):
            colour = "FFFFFF" if len(ranges) == 1 else _COLOURS[index % len(_COLOURS)]
        usual_look = {"label": f"Channel {index}", "active": True}
        channels.append({**usual_look, **given, "color": colour, "window": window})
    display = dict(image.display)
    if isinstance(shown := display.get("rdefs"), dict):
        last = {f"default{letter.upper()}": image.axes.sizes.get(letter, 1) - 1 for letter in "tz"}
        display["rdefs"] = shown | {
            key: int(min(_number(shown[key], 0), last[key])) for key in last if key in shown
        }
    return {**display, "channels": channels}


def _number(value: Any, otherwise: float) -> float:
    try:
        return float(value) if math.isfinite(float(value)) else float(otherwise)
    except (TypeError, ValueError):
        return float(otherwise)


class Described(NamedTuple):
    """An image, the dtype that it is stored in, and whether each pixel holds its three colours."""

    image: Image
    dtype: DType
    is_rgb: bool = False

    @property
    def planes(self) -> int:
        """How many pages it takes in a TIFF."""
        size = self.image.axes.size
        return size("t") * size("z") * (1 if self.is_rgb else size("c"))


def ome_xml(images: Sequence[Described], provenance: str | None = None) -> str:
    """OME-XML: with a `provenance` for a TIFF whose pages hold the images, else for Zarr.

    It must be stored as UTF-8. Bio-Formats cannot read character references such as `&#181;`.
    """
    root, first_page = ElementTree.Element("OME", xmlns=_NAMESPACE, Creator="tiledmpg"), 0
    for number, each in enumerate(images):
        element = _add(root, "Image", ID=f"Image:{number}", Name=each.image.name or None)
        _add_pixels(element, number, each, None if provenance is None else first_page)
        first_page += each.planes
        if provenance is not None:
            _add(element, "AnnotationRef", ID="Annotation:0")
    if provenance is not None:
        annotations = _add(root, "StructuredAnnotations")
        comment = _add(annotations, "CommentAnnotation", ID="Annotation:0", Namespace=PROVENANCE)
        _add(comment, "Value").text = provenance
    return f'<?xml version="1.0" encoding="UTF-8"?>{ElementTree.tostring(root, "unicode")}'


def _add_pixels(
    parent: ElementTree.Element, number: int, described: Described, first_page: int | None
) -> None:
    image, dtype, is_rgb = described
    steps, position = _calibration_attributes(image)
    pixels = _add(
        parent,
        "Pixels",
        ID=f"Pixels:{number}",
        DimensionOrder="XYZCT",
        Type=TYPES[dtype.name],
        Interleaved=str(is_rgb).lower(),
        **{f"Size{letter.upper()}": image.axes.size(letter) for letter in "xyzct"},
        **steps,
    )
    channels: Sequence[Json] = [{}] if is_rgb else image.channels
    for index, channel in enumerate(channels):
        _add(
            pixels,
            "Channel",
            ID=f"Channel:{number}:{index}",
            SamplesPerPixel=3 if is_rgb else 1,
            Name=channel.get("label"),
            Color=_packed_colour(str(channel.get("color"))),
        )
    if first_page is None:
        _add(pixels, "MetadataOnly")
    else:
        _add(pixels, "TiffData", IFD=first_page, PlaneCount=described.planes)
    if position:
        _add(pixels, "Plane", TheZ=0, TheC=0, TheT=0, **position)


def _add(parent: ElementTree.Element, tag: str, **attributes: object) -> ElementTree.Element:
    texts = {key: _plain(str(value)) for key, value in attributes.items() if value is not None}
    return ElementTree.SubElement(parent, tag, texts)


def _plain(text: str) -> str:
    """Only a character reference could keep a tab or a line break in an attribute."""
    return _NOT_IN_XML.sub("\ufffd", re.sub("[\t\n\r]", " ", text))


def _calibration_attributes(image: Image) -> tuple[Json, Json]:
    steps: Json = {}
    position: Json = {}
    for letter, (scale, translation, unit) in image.calibration.items():
        if letter == "c" or not (symbol := unit_symbol(unit)):
            continue
        name = "TimeIncrement" if letter == "t" else f"PhysicalSize{letter.upper()}"
        steps |= {name: scale, f"{name}Unit": symbol}
        if translation and letter != "t":
            name = f"Position{letter.upper()}"
            position |= {name: translation, f"{name}Unit": symbol}
    return steps, position


def _packed_colour(colour: str) -> int | None:
    if not re.fullmatch("[0-9A-Fa-f]{6}", colour):
        return None
    return int.from_bytes(bytes.fromhex(f"{colour}FF"), "big", signed=True)
