"""What OME-XML says of an image: its axes, voxel size, position and channels."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Json
from tiledmpg.io.image.axes import UNNAMED, NotDepth
from tiledmpg.io.image.image import AxisStep, Image, channel, with_times
from tiledmpg.io.image.limits import MOST_CHANNELS, MOST_METADATA_BYTES, MOST_PLANES, check_limit

_NO_MEANING = ("other", "sequence")


class Axis(NamedTuple):
    """An axis that counts planes. A "modulo" annotation splits one of z, c and t in two."""

    name: str
    size: int
    entries: tuple[str, ...] = ()


def parse_xml(text: str | bytes) -> Element:
    """Parse metadata. Entities are refused, since a few of them can expand without bound."""
    check_limit(len(text), MOST_METADATA_BYTES, "bytes of XML metadata")
    if b"<!ENTITY" in (text.encode() if isinstance(text, str) else text.replace(b"\0", b"")):
        raise InputError("The input's XML metadata declares entities. Export the image again.")
    try:
        return ElementTree.fromstring(text)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(
            f"The input's XML metadata is damaged ({error}). Export it again."
        ) from error


def whole_number(element: Element, name: str, default: int, least: int = 0) -> int:
    """An attribute that counts something."""
    text = element.get(name, str(default)).strip()
    if not text.isdecimal() or len(text) > 18 or int(text) < least:
        raise InputError(f"The input's OME-XML has {name}={text!r:.40}. Export the image again.")
    return int(text)


def samples_of(pixels: Element) -> int:
    """How many samples each pixel of a plane has."""
    first = pixels.find("{*}Channel")
    return 1 if first is None else whole_number(first, "SamplesPerPixel", 1, least=1)


def plane_counts(pixels: Element) -> dict[str, int]:
    """How many planes there are along Z, C and T, from the slowest to the fastest."""
    order = pixels.get("DimensionOrder", "XYZCT")[:1:-1]
    if sorted(order) != sorted("ZCT"):
        raise InputError("The input's OME-XML has no valid DimensionOrder. Export the image again.")
    counts = {letter: whole_number(pixels, f"Size{letter}", 1, least=1) for letter in order}
    counts["C"] = max(counts["C"] // samples_of(pixels), 1)
    check_limit(math.prod(counts.values()), MOST_PLANES, "planes, by the size in its OME-XML")
    return counts


def modulo_annotations(root: Element) -> dict[str | None, Element]:
    annotations = root.iterfind("{*}StructuredAnnotations/{*}XMLAnnotation")
    return {a.get("ID"): a for a in annotations if a.get("Namespace", "").endswith("modulo")}


def plane_axes(image: Element, pixels: Element, modulos: dict[str | None, Element]) -> list[Axis]:
    referred = [modulos.get(each.get("ID")) for each in image.iterfind(".//{*}AnnotationRef")]
    axes = []
    for letter, size in plane_counts(pixels).items():
        found = (a.find(f".//{{*}}ModuloAlong{letter}") for a in referred if a is not None)
        along = next((each for each in found if each is not None), None)
        inner = Axis("", 1) if along is None else _modulo_axis(along, size)
        axes += [Axis(letter.lower(), size // inner.size), inner]
    return [axis for axis in axes if axis.size > 1]


def _modulo_axis(along: Element, planes: int) -> Axis:
    values = [label.text or "" for label in along.iterfind("{*}Label")]
    start, step = _number(along.get("Start")), _number(along.get("Step")) or 1
    steps = (_number(along.get("End")) - start) / step
    size = len(values) or (round(steps) + 1 if 0 <= steps <= planes else 0)
    if not size or planes % size:
        raise InputError(
            f"The input's OME-XML splits {planes:,} planes by a modulo annotation that does not "
            "divide them. Export the image again."
        )
    values = values or [f"{start + i * step:g}" for i in range(min(size, MOST_CHANNELS))]
    kind = along.get("Type", "other")
    kind = along.get("TypeDescription", kind) if kind == "other" else kind
    unit = along.get("Unit")
    entries = tuple(f"{value} {unit}" if unit else f"{kind} {value}" for value in values)
    return Axis(UNNAMED if kind in _NO_MEANING else NotDepth(kind), size, entries)


def with_description(image: Image, element: Element) -> Image:
    """An image with the name, steps, stage position and channels of its Image element."""
    if (pixels := element.find("{*}Pixels")) is None:
        return image
    planes = pixels.findall("{*}Plane")
    first = min(planes, key=_indices, default=Element("Plane"))
    label = element.find("{*}StageLabel")
    steps = {"t": AxisStep(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))}
    for letter in "ZYX":
        stage, key = first, f"Position{letter}"
        if key not in first.attrib and label is not None:
            stage, key = label, letter
        steps[letter.lower()] = AxisStep(
            pixels.get(f"PhysicalSize{letter}"),
            pixels.get(f"PhysicalSize{letter}Unit", "µm"),
            _number(stage.get(key)),
            stage.get(f"{key}Unit", "reference frame"),
        )
    if not steps["x"].is_known:  # then the TIFF's own tags may know
        steps |= {a: steps[a]._replace(size=s.size, unit=s.unit) for a, s in image.steps.items()}
    channels = tuple(_channels(pixels))
    image = replace(image, name=element.get("Name", ""), steps=steps, channels=channels)
    timed = (plane for plane in planes if _indices(plane)[1:] == (0, 0) and plane.get("DeltaT"))
    times = [_number(plane.get("DeltaT")) for plane in sorted(timed, key=_indices)]
    return with_times(image, times, first.get("DeltaTUnit", "s"))


def _channels(pixels: Element) -> Iterator[Json]:
    for element in pixels.iterfind("{*}Channel"):
        packed = element.get("Color")
        rgb = None if packed is None else (int(_number(packed)) % 2**32).to_bytes(4, "big")[:3]
        yield channel(element.get("Name") or element.get("Fluor"), rgb)


def _indices(plane: Element) -> tuple[float, ...]:
    return tuple(_number(plane.get(f"The{letter}")) for letter in "TZC")


def _number(text: str | None) -> float:
    """0 for what is absent, or no finite number."""
    return value if math.isfinite(value := AxisStep(text, None).length) else 0.0
