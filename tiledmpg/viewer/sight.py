"""Which part of a layer to denoise: what is in view, and never more than takes a few seconds."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.core.arrays import Box, Shape, cells_under, scaled, shape_of, whole

_SMALL_IMAGE = 2**22  # is done whole, so that it can be leafed through and turned in 3D
_MOST_IN_A_PLANE, _MOST_IN_A_SLAB = 2**23, 2**24
_SHARE_WHEN_ZOOMED_OUT = 4  # single pixels cannot be seen then, so a small patch will do


class Sight(NamedTuple):
    """A box of whole cells, and whether it lacks some of what is in view."""

    box: Box
    is_cut: bool = False


def camera_of(viewer: Any) -> Any:
    """It moved in napari 0.9."""
    return viewer.scene.camera if hasattr(viewer, "scene") else viewer.camera


def in_view(viewer: Any, layer: Any, shape: Shape) -> Box | None:
    """The pixels that the canvas shows; in 3D, all. None if it shows none of them."""
    dims, camera = viewer.dims, camera_of(viewer)
    shown = [axis - (dims.ndim - layer.ndim) for axis in dims.displayed]
    size = viewer.canvas.size if hasattr(viewer, "canvas") else viewer.window.geometry()[:1:-1]
    corners, factors = [], _to_own_units(viewer, layer)
    for signs in itertools.product((-0.5, 0.5), repeat=2):
        corner = np.add(
            dims.point, dims.margin_right if signs[0] > 0 else np.negative(dims.margin_left)
        )
        if dims.ndisplay == 2:
            reach = np.multiply(signs, size) / camera.zoom
            corner[list(dims.displayed)] = np.add(camera.center[-2:], reach)
        corners.append(np.rint(layer.world_to_data(corner[-layer.ndim :] * factors)))
    box = list(whole(shape))
    for axis, (low, high) in enumerate(zip(np.min(corners, 0), np.max(corners, 0), strict=True)):
        if dims.ndisplay == 2 or axis not in shown:
            box[axis] = slice(max(int(low), 0), min(int(high) + 1, shape[axis]))
    return tuple(box) if min(shape_of(tuple(box))) > 0 else None


def sight_of(view: Box, shape: Shape, cell: Shape, price: int = 1) -> Sight:
    """`price` says how many times the usual a pixel costs."""
    if math.prod(shape) * price <= _SMALL_IMAGE:
        return Sight(whole(shape))
    cells = cells_under(view, cell)
    counts = list(shape_of(cells))
    most = (_MOST_IN_A_SLAB if sorted((1, *cell))[-3] > 4 else _MOST_IN_A_PLANE) // price
    if math.prod(shape_of(box := scaled(cells, cell, shape))) <= most:
        return Sight(box)
    while max(counts) > 1 and _pixels(counts, cell) > most // _SHARE_WHEN_ZOOMED_OUT:
        axis = max(range(len(cell)), key=lambda a: (counts[a] > 1, counts[a] * cell[a]))
        counts[axis] -= max(counts[axis] // 8, 1)
    starts = ((part.start + part.stop - n) // 2 for part, n in zip(cells, counts, strict=True))
    middle = tuple(slice(start, start + n) for start, n in zip(starts, counts, strict=True))
    return Sight(scaled(middle, cell, shape), is_cut=True)


def _to_own_units(viewer: Any, layer: Any) -> list[float]:
    """Later releases of napari draw layers in one unit, if all of theirs can be converted."""
    common = getattr(viewer.layers.extent, "units", None) or layer.units
    pairs = zip(common[-layer.ndim :], layer.units, strict=True)
    return [float((1 * unit).to(own).magnitude) for unit, own in pairs]


def _pixels(counts: Sequence[int], cell: Shape) -> int:
    return math.prod(counts) * math.prod(cell)
