"""Make layers, make one look like another, and add those of a file or a result to the viewer."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Image as ImageLayer
from napari.utils.colormaps import Colormap
from napari.utils.notifications import show_info
from napari.utils.transforms import CompositeAffine

from tiledmpg.core.values import Json, Shape
from tiledmpg.io.image.calibration import unit_symbol
from tiledmpg.io.image.image import AxisStep, Calibration, Image, channel
from tiledmpg.viewer.arrays import Shown, pyramid_of
from tiledmpg.viewer.jobs import CHANNELS_SHOWN, Opened
from tiledmpg.viewer.subject import LayerFacts

_COLOURS = ("colormap", "contrast_limits", "gamma", "blending", "opacity", "projection_mode")
_PLACEMENT = ("scale", "rotate", "shear", "translate", "units", "axis_labels")
_NAMED_COLOURS = {"FFFFFF": "gray", "00FF00": "green", "FF00FF": "magenta", "00FFFF": "cyan"}


def camera_of(viewer: Any) -> Any:
    """The viewer's camera, which moved in napari 0.9."""
    return viewer.scene.camera if hasattr(viewer, "scene") else viewer.camera


class Pane(NamedTuple):
    """A layer of the input, the letters of its axes, and its channel if it has no such axis."""

    layer: Any
    letters: str
    channel: int = 0


def pixels_of(layer: Any) -> Any:
    layer = getattr(layer, "__wrapped__", layer)  # napari's proxy would wrap a pyramid anew
    return layer.data[0] if layer.multiscale else layer.data


def facts_of(layer: Any) -> LayerFacts:
    """A layer's facts. Only the window's own thread may ask a layer."""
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


def show_file(viewer: Any, found: Opened, name: str) -> list[Pane]:
    """A layer for each channel."""
    image, panes = found.levels[0], []
    letters = image.letters.replace("c", "")
    for number, described in enumerate(found.channels):
        levels = pyramid_of(found.levels, letters, number)
        title = f"{name} {described['label']}" if len(found.channels) > 1 else name
        layer = file_layer(levels, image, described, title)
        layer.visible, layer.metadata["tiledmpg"] = number < CHANNELS_SHOWN, {"channel": number}
        viewer.add_layer(layer)
        panes.append(Pane(layer, letters, number))
    plane = tuple(slice(None) if letter in "yx" else 0 for letter in letters)
    if levels[-1][plane].is_blank:
        camera = camera_of(viewer)
        camera.center = np.mean(layer.extent.world, 0)[-2:]
        camera.zoom = 1 / viewer.dims.range[-1].step
        show_info(f"{name} is large and has no pyramid, so it shows only when you zoom in.")
    return panes


def show_result(viewer: Any, panes: Sequence[Pane], levels: Sequence[Image]) -> list[Any]:
    """A layer for each channel, above its input and like it."""
    layers = []
    for model, letters, number in panes:
        layer = layer_like(model, pyramid_of(levels, letters, number), f"{model.name} denoised")
        layer.visible, layer.metadata["tiledmpg"] = number < CHANNELS_SHOWN, {"channel": number}
        place = viewer.layers.index(model) + 1 if model in viewer.layers else len(viewer.layers)
        viewer.layers.insert(place, layer)
        if model.blending == "additive":
            model.visible = False
        layers.append(layer)
    return layers
