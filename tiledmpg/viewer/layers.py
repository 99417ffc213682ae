"""Make layers, and make one look like another."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Image as ImageLayer
from napari.utils.colormaps import Colormap
from napari.utils.transforms import CompositeAffine

from tiledmpg.core.arrays import Shape
from tiledmpg.core.text import Json
from tiledmpg.io.image.calibration import unit_symbol
from tiledmpg.io.image.image import AxisStep, Calibration, Image, channel
from tiledmpg.viewer.arrays import Shown
from tiledmpg.viewer.subject import LayerFacts

_COLOURS = ("colormap", "contrast_limits", "gamma", "blending", "opacity", "projection_mode")
_PLACEMENT = ("scale", "rotate", "shear", "translate", "units", "axis_labels")
_NAMED_COLOURS = {"FFFFFF": "gray", "00FF00": "green", "FF00FF": "magenta", "00FFFF": "cyan"}


class Pane(NamedTuple):
    """A layer of the input, the letters of its axes, and its channel if it has no such axis."""

    layer: Any
    letters: str
    channel: int = 0


def pixels_of(layer: Any) -> Any:
    """Its array, at full resolution."""
    layer = getattr(layer, "__wrapped__", layer)  # napari's proxy would wrap a pyramid anew
    return layer.data[0] if layer.multiscale else layer.data


def facts_of(layer: Any) -> LayerFacts:
    """Only the window's own thread may ask a layer."""
    units = ("" if str(unit) == "pixel" else str(unit) for unit in layer.units)
    each = zip(layer.scale, units, layer.translate, strict=True)
    colour = None if layer.rgb else 255 * layer.colormap.colors[-1][:3]
    return LayerFacts(
        pixels_of(layer),
        bool(layer.rgb),
        tuple(AxisStep(abs(float(size)), unit, float(start)) for size, unit, start in each),
        tuple(layer.axis_labels),
        channel(layer.name, colour),
        layer.source.path,
    )


def file_layer(levels: Sequence[Shown], image: Image, described: Json, name: str) -> Any:
    """One channel, with the file's voxel size, and OME-Zarr's description of its colour."""
    letters = image.letters.replace("c", "")
    steps = [image.calibration.get(letter, Calibration()) for letter in letters]
    colour, window = described["color"].upper(), described["window"]
    low, high = window["start"], window["end"]
    high = high if high > low else low + 1
    layer = ImageLayer(
        _data_of(levels),
        multiscale=len(levels) > 1,
        rgb=False,
        name=name,
        axis_labels=tuple(letters),
        units=[step.unit if unit_symbol(step.unit) else "pixel" for step in steps],
        scale=[step.scale for step in steps],
        translate=[step.translation for step in steps],
        colormap=_NAMED_COLOURS.get(colour) or Colormap(["black", f"#{colour}"], name=f"#{colour}"),
        contrast_limits=(low, high),
        blending="additive" if image.axes.size("c") > 1 else "translucent",
    )
    layer.contrast_limits_range = (min(low, 0), high + 3 * (high - low))
    return layer


def layer_like(model: Any, levels: Sequence[Any], name: str) -> Any:
    """With the model's place and colours."""
    looks = {name: getattr(model, name) for name in (*_COLOURS, *_PLACEMENT)}
    layer = ImageLayer(
        _data_of(levels),
        multiscale=len(levels) > 1,
        rgb=model.rgb,
        name=name,
        affine=model.affine.affine_matrix,
        **looks,
    )
    layer.contrast_limits_range = model.contrast_limits_range
    return layer


def looks_of(layer: Any) -> list[object]:
    """What changes whenever `follow` has something to do."""
    placement = [getattr(layer, name) for name in _PLACEMENT[:4]] + [layer.affine.affine_matrix]
    colours = [layer.colormap.name, *(getattr(layer, name) for name in _COLOURS[1:])]
    return [*(np.asarray(each).tolist() for each in placement), *map(str, (*colours, layer.units))]


def follow(layer: Any, model: Any, corner: Shape) -> None:
    """Take the model's colours, and lie on its pixels from `corner` on."""
    for name in (*_COLOURS, "scale", "rotate", "shear", "units"):
        setattr(layer, name, getattr(model, name))
    layer.affine = model.affine.affine_matrix
    move(layer, model, corner)


def move(layer: Any, model: Any, corner: Shape) -> None:
    """Put a layer's first pixel on the model's at `corner`."""
    own = {name: getattr(model, name) for name in ("scale", "translate", "rotate", "shear")}
    layer.translate = CompositeAffine(**own, ndim=model.ndim)(corner[: model.ndim])


def _data_of(levels: Sequence[Any]) -> Any:
    return list(levels) if len(levels) > 1 else levels[0]
