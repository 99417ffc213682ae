"""The OME-Zarr metadata of an output. Inputs are often off the specification; this is not."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tiledmpg.core.text import Json
from tiledmpg.io.image.image import Calibration, Image

_AXIS_TYPES = {"t": "time", "c": "channel"}
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")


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
        described.append(
            {"name": letter, "type": _AXIS_TYPES.get(letter, "space")}
            | ({"unit": unit} if unit else {})
        )
    datasets = [
        {
            "path": str(number),
            "coordinateTransformations": [
                {"type": "scale", "scale": [float(level[letter].scale) for letter in axes]},
                {
                    "type": "translation",
                    "translation": [float(level[letter].translation) for letter in axes],
                },
            ],
        }
        for number, level in enumerate(levels)
    ]
    return [{"name": name, "axes": described, "datasets": datasets, "type": method}]


def omero(image: Image, dtype: np.dtype[Any], ranges: Sequence[Sequence[float]]) -> Json:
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
        channels.append(
            {
                "label": f"Channel {index}",
                "active": True,
                **given,
                "color": colour,
                "window": window,
            }
        )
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
