"""What ImageJ's description of a TIFF adds: calibration, the meaning of values, and channels."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from tiledmpg.core.text import Json
from tiledmpg.io.image.axes import UNNAMED
from tiledmpg.io.image.file_pixels import Rescaled
from tiledmpg.io.image.image import AxisStep, Image, channel
from tiledmpg.io.readers.tiff.tags import CENTIMETRE, pixel_sizes

_STRAIGHT_LINE, _NO_FUNCTION = 0, 20
_SIGNED = (-32768, 1)


def with_imagej_metadata(image: Image, tiff: Any, series: Any) -> Image:
    """For a file that ImageJ wrote, or that is written as it would."""
    metadata, page = tiff.imagej_metadata, series.keyframe
    names = image.names or ()
    # ImageJ calls the pages of any plain stack slices.
    if not metadata.get("hyperstack") and "spacing" not in metadata:
        names = [UNNAMED if name == "z" else name for name in names]
    steps = _steps(metadata, page)
    is_calibrated = any(step.is_known for step in steps.values())
    image = replace(
        image,
        names=names,
        steps={**image.steps, **steps} if is_calibrated else image.steps,
        channels=_channels(metadata) or image.channels,
    )
    if series.kind == "imagej" and len(tiff.pages) > series.size // page.size:
        image = image.warning("the pages that ImageJ's header does not count are left out")
    return _with_function(image, metadata)


def _steps(metadata: Json, page: Any) -> dict[str, AxisStep]:
    steps = {"t": AxisStep(metadata.get("finterval"), metadata.get("tunit", "s"))}
    if not {"unit", "spacing", "xorigin", "yorigin"} & metadata.keys():
        return steps
    sizes = pixel_sizes(page)
    if page.resolutionunit == CENTIMETRE and metadata.get("unit") == "um":
        sizes = {letter: 1e4 * size for letter, size in sizes.items()}  # as ImageJ reads it
    for letter, size in {"y": 1.0, "x": 1.0, **sizes, "z": metadata.get("spacing", 1.0)}.items():
        unit = metadata.get(f"{letter}unit", metadata.get("unit"))
        length, origin = (
            AxisStep(n, unit).length for n in (size, metadata.get(f"{letter}origin", 0))
        )
        steps[letter] = AxisStep(abs(length), unit, -origin * abs(length) + 0.0)
    return steps


def _channels(metadata: Json) -> tuple[Json, ...]:
    count, tables = metadata.get("channels", 1), metadata.get("LUTs", [])
    tables = tables if isinstance(tables, list) else [tables]
    labels = metadata.get("Labels", [])
    # Each plane has a label. They name the channels only if they repeat with them.
    is_named = count > 1 and labels and labels == labels[:count] * (len(labels) // count)
    names = labels[:count] if is_named and not re.match(r"c:\d", labels[0]) else []
    channels = [
        channel(
            names[i].partition("\n")[0] if names else None,
            tables[i][:, -1].tolist() if i < len(tables) else None,
        )
        for i in range(len(names) or len(tables))
    ]
    ranges = metadata.get("Ranges", ())
    for described, start, end in zip(channels, ranges[::2], ranges[1::2], strict=False):
        described["window"] = {"start": start, "end": end}
    return tuple(channels)


def _with_function(image: Image, metadata: Json) -> Image:
    """The function from stored values to those that ImageJ shows. It ignores one for floats."""
    kind = metadata.get("cf", _NO_FUNCTION)
    offset, slope = line = (metadata.get("c0", 0), metadata.get("c1", 1))
    if kind == _NO_FUNCTION or image.pixels.dtype.kind != "u" or (kind, *line) == (0, 0, 1):
        return image
    if kind != _STRAIGHT_LINE or metadata.get("zeroclip") or not np.isfinite(line).all():
        return image.warning(
            "ImageJ's calibration function is no straight line, and is dropped. The result has "
            "the stored values: calibrate it as the input is"
        )
    is_signed = line == _SIGNED and image.pixels.dtype == np.uint16
    pixels = Rescaled(image.pixels, offset, slope, np.int16 if is_signed else np.float32)
    channels = tuple(
        each | {"window": {end: offset + slope * v for end, v in each["window"].items()}}
        if "window" in each
        else each
        for each in image.channels
    )
    done = f"calibrated as in ImageJ, by {offset:g} + {slope:g} * value"
    return replace(image, pixels=pixels, channels=channels, conversions=(done,))
