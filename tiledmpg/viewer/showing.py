"""Add a file's layers, or a written result's, to the viewer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.utils.notifications import show_info

from tiledmpg.io.image.image import Image
from tiledmpg.viewer.arrays import pyramid_of
from tiledmpg.viewer.jobs import CHANNELS_SHOWN, Opened
from tiledmpg.viewer.layers import Pane, file_layer, layer_like
from tiledmpg.viewer.sight import camera_of


def show_file(viewer: Any, found: Opened, name: str) -> list[Pane]:
    """A layer for each channel."""
    image, panes = found.levels[0], []
    letters = image.letters.replace("c", "")
    for channel, described in enumerate(found.channels):
        levels = pyramid_of(found.levels, letters, channel)
        title = f"{name} {described['label']}" if len(found.channels) > 1 else name
        layer = file_layer(levels, image, described, title)
        layer.visible, layer.metadata["tiledmpg"] = channel < CHANNELS_SHOWN, {"channel": channel}
        viewer.add_layer(layer)
        panes.append(Pane(layer, letters, channel))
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
    for model, letters, channel in panes:
        layer = layer_like(model, pyramid_of(levels, letters, channel), f"{model.name} denoised")
        layer.visible, layer.metadata["tiledmpg"] = channel < CHANNELS_SHOWN, {"channel": channel}
        place = viewer.layers.index(model) + 1 if model in viewer.layers else len(viewer.layers)
        viewer.layers.insert(place, layer)
        if model.blending == "additive":
            model.visible = False
        layers.append(layer)
    return layers
