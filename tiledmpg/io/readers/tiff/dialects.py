"""What the makers of microscopes and scanners add to a TIFF."""

import html
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tiledmpg.io.image.axes import POSITION, axes_meaning
from tiledmpg.io.image.image import AxisStep, Image, Position, channel
from tiledmpg.io.readers.tiff.imagej import with_imagej_metadata
from tiledmpg.io.readers.timing import with_times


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
    unit = info.get("spatial-calibration-units")
    steps = {
        a: AxisStep(
            info.get(f"spatial-calibration-{a}"), unit, info.get(f"stage-position-{a}", 0), "um"
        )
        for a in "yx"
    }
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


_DIALECTS: dict[str, Callable[[Image, Any, Any], Image]] = {
    "is_lsm": _zeiss_lsm,
    "is_imagej": with_imagej_metadata,
    "is_qpi": _qptiff,
    "is_stk": _metamorph_stack,
    "is_metaseries": _metamorph_series,
    "is_fluoview": _fluoview,
    "is_mdgel": _gel,
}
