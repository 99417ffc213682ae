"""Read names, colours and voxel sizes from OME-XML."""

from xml.etree import ElementTree

from tiledmpg.aliases import Json
from tiledmpg.errors import InputError
from tiledmpg.formats.image import Calibration, calibration, channel, known
from tiledmpg.formats.limits import MOST_METADATA_BYTES, check_limit
from tiledmpg.formats.units import converted, unit_name


def parse_xml(text: str | bytes) -> ElementTree.Element:
    """Parse metadata. Entities are refused, since a few of them can expand without bound."""
    check_limit(len(text), MOST_METADATA_BYTES, "bytes of XML metadata")
    if b"<!ENTITY" in (text.encode() if isinstance(text, str) else text.replace(b"\0", b"")):
        raise InputError("The input's XML metadata declares entities. Export the image again.")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(
            f"The input's XML metadata is damaged ({error}). Export it again."
        ) from error


def image_elements(text: str | bytes) -> list[ElementTree.Element]:
    """One element for each series."""
    return parse_xml(text).findall("{*}Image")


def read_calibration(image: ElementTree.Element) -> dict[str, Calibration]:
    """Voxel size, time step, and the stage position of the first plane."""
    if (pixels := image.find("{*}Pixels")) is None:
        return {}
    plane = pixels.find("{*}Plane")
    time_unit = unit_name(pixels.get("TimeIncrementUnit", "s"))
    found = {"t": calibration(pixels.get("TimeIncrement"), time_unit)}
    for letter in "ZYX":
        unit = unit_name(pixels.get(f"PhysicalSize{letter}Unit", "µm"))
        given = {} if plane is None else plane.attrib
        stage_unit = unit_name(given.get(f"Position{letter}Unit"))
        position = converted(float(given.get(f"Position{letter}", 0)), stage_unit, unit) or 0.0
        found[letter.lower()] = calibration(pixels.get(f"PhysicalSize{letter}"), unit, position)
    return known(found)


def read_channels(image: ElementTree.Element) -> tuple[Json, ...]:
    """The name and colour of each channel."""
    return tuple(
        channel(element.get("Name"), _rgb(element.get("Color")))
        for element in image.iterfind("{*}Pixels/{*}Channel")
    )


def _rgb(packed: str | None) -> bytes | None:
    return None if packed is None else (int(packed) % 2**32).to_bytes(4, "big")[:3]
