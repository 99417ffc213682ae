"""Read names, colours and voxel sizes from OME-XML."""

from xml.etree import ElementTree

from tiledmpg.aliases import Json
from tiledmpg.errors import InputError
from tiledmpg.image.image import Step, channel
from tiledmpg.image.limits import MOST_METADATA_BYTES, check_limit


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


def read_steps(image: ElementTree.Element) -> dict[str, Step]:
    """Voxel size, time step, and the stage position of the first plane."""
    if (pixels := image.find("{*}Pixels")) is None:
        return {}
    plane = pixels.find("{*}Plane")
    stage = {} if plane is None else plane.attrib
    steps = {"t": Step(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))}
    for letter in "ZYX":
        steps[letter] = Step(
            pixels.get(f"PhysicalSize{letter}"),
            pixels.get(f"PhysicalSize{letter}Unit", "µm"),
            float(stage.get(f"Position{letter}", 0)),
            stage.get(f"Position{letter}Unit", "reference frame"),
        )
    return steps


def read_channels(image: ElementTree.Element) -> tuple[Json, ...]:
    """The name and colour of each channel."""
    return tuple(
        channel(element.get("Name"), _rgb(element.get("Color")))
        for element in image.iterfind("{*}Pixels/{*}Channel")
    )


def _rgb(packed: str | None) -> bytes | None:
    return None if packed is None else (int(packed) % 2**32).to_bytes(4, "big")[:3]
