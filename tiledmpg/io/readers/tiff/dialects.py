"""What ImageJ and the makers of microscopes and scanners add to a TIFF."""

import html
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tiledmpg.core.values import Json
from tiledmpg.io.image.axes import POSITION, UNNAMED, axes_meaning
from tiledmpg.io.image.file_pixels import Rescaled
from tiledmpg.io.image.image import AxisStep, Image, Position, channel, with_times
from tiledmpg.io.readers.tiff.tags import CENTIMETRE, pixel_sizes

_STRAIGHT_LINE, _NO_FUNCTION = 0, 20
_SIGNED = (-32768, 1)


def with_dialect(image: Image, tiff: Any, series: Any) -> Image:
    """Add what the file's own kind of metadata says."""
    for flag, add in _DIALECTS.items():
        if getattr(tiff, flag):
            return add(image, tiff, series)
    return image


def _zeiss_lsm(image: Image, tiff: Any, series: Any) -> Image:
    if series.keyframe.is_reduced:
        return image
    info = tiff.lsm_metadata
    steps = {
        a.lower(): AxisStep(1e6 * info[f"VoxelSize{a}"], "um")
        for a in "ZYX"
        if info[f"Dimension{a}"] > 1
    }
    steps["t"] = AxisStep(info.get("TimeIntervall"), "s")
    colours = info.get("ChannelColors") or {}
    pairs = zip(colours.get("ColorNames", ()), colours.get("Colors", ()), strict=False)
    channels = tuple(channel(name, rgb[:3] if any(rgb[:3]) else None) for name, rgb in pairs)
    image = replace(image, steps=steps, channels=channels)
    origin = np.array([info.get(f"Origin{a}", 0.0) for a in "XYZ"])
    tiles, stages = (
        np.reshape(info.get(key, np.zeros(3)), (-1, 3))[: max(info.get(f"Dimension{count}", 1), 1)]
        for key, count in (("TilePositions", "M"), ("Positions", "P"))
    )
    places = (origin + tiles[:, None] + stages[None]).reshape(-1, 3) * 1e6
    positions = [Position("", dict(zip("xyz", xyz, strict=True))) for xyz in places.tolist()]
    if "t" in (image.names or ()) and not axes_meaning(POSITION, image.names):
        image = with_times(image, info.get("TimeStamps", ()), "s")
    return image.at(positions[0]) if len(positions) == 1 else replace(image, positions=positions)


def _qptiff(image: Image, tiff: Any, series: Any) -> Image:
    def field(page: Any, tag: str) -> str:
        found = re.search(f"<{tag}>([^<]*)</{tag}>", page.aspage().description)
        return html.unescape(found[1]).strip() if found else ""

    channels = []
    for page in series if "c" in (image.names or ()) else ():
        rgb = re.fullmatch(r"(\d+), *(\d+), *(\d+)", field(page, "Color"))
        name = field(page, "Biomarker") or field(page, "Name")
        channels.append(channel(name, rgb and map(int, rgb.groups())))
    return replace(image, channels=tuple(channels))


def _metamorph_stack(image: Image, tiff: Any, series: Any) -> Image:
    info = tiff.stk_metadata
    unit = info.get("CalibrationUnits") or "um"
    steps = {"z": AxisStep(abs(float(np.median(info.get("ZDistance", 0)))), "um")}
    if info.get("SpatialCalibration"):
        steps |= {a.lower(): AxisStep(info.get(f"{a}Calibration"), unit) for a in "YX"}
    image = replace(image, steps={**image.steps, **steps})
    is_movie = "t" in (image.names or ())
    return with_times(image, info.get("TimeCreated", ()), "ms") if is_movie else image


def _metamorph_series(image: Image, tiff: Any, series: Any) -> Image:
    info = tiff.metaseries_metadata.get("PlaneInfo", {})
    image = replace(image, channels=(channel(info.get("_IllumSetting_")),))
    if not info.get("spatial-calibration-state"):
        return image
    unit, steps = info.get("spatial-calibration-units"), {}
    for letter in "yx":
        start = info.get(f"stage-position-{letter}", 0)
        steps[letter] = AxisStep(info.get(f"spatial-calibration-{letter}"), unit, start, "um")
    return replace(image, steps=steps)


def _fluoview(image: Image, tiff: Any, series: Any) -> Image:
    dimensions = tiff.fluoview_metadata["Dimensions"]
    steps = {
        {"time": "t"}.get(name.lower(), name.lower()): AxisStep(size, unit)
        for name, count, _, size, unit in dimensions
        if count > 1 and name.lower() in ("x", "y", "z", "t", "time")
    }
    return replace(image, steps=steps)


def _gel(image: Image, tiff: Any, series: Any) -> Image:
    return image.warning("the scanner's scale of values is dropped; they are kept as stored")


def _imagej(image: Image, tiff: Any, series: Any) -> Image:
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
        length = AxisStep(size, unit).length
        origin = AxisStep(metadata.get(f"{letter}origin", 0), unit).length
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


_DIALECTS: dict[str, Callable[[Image, Any, Any], Image]] = {
    "is_lsm": _zeiss_lsm,
    "is_imagej": _imagej,
    "is_qpi": _qptiff,
    "is_stk": _metamorph_stack,
    "is_metaseries": _metamorph_series,
    "is_fluoview": _fluoview,
    "is_mdgel": _gel,
}
