"""Denoised layers that follow the view. Each holds true pixels, of only the part in view."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.core.boxes import box_at, cells_under, corner_of, scaled, shape_of, whole
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.run.lazy.image import DenoisedImage, LazySource
from tiledmpg.viewer.jobs import CHANNELS_SHOWN
from tiledmpg.viewer.layers import Pane, camera_of, follow, layer_like, looks_of, move

_SMALL_IMAGE = 2**22  # is done whole, so that it can be leafed through and turned in 3D
_MOST_IN_A_PLANE, _MOST_IN_A_SLAB = 2**23, 2**24
_SHARE_WHEN_ZOOMED_OUT = 4  # single pixels cannot be seen then, so a small patch will do
_CACHE = "256MB"
_PRICE_OF_POOLING = 4
_ZOOMED_OUT = "The view is too large, so only its middle is denoised. Zoom in to judge it."


class Sight(NamedTuple):
    """A box of whole cells, and whether it lacks some of what is in view."""

    box: Box
    is_cut: bool = False


def in_view(viewer: Any, layer: Any, shape: Shape) -> Box | None:
    """The pixels that the canvas shows; in 3D, all. None if it shows none of them."""
    dims, camera = viewer.dims, camera_of(viewer)
    shown = [axis - (dims.ndim - layer.ndim) for axis in dims.displayed]
    size = viewer.canvas.size if hasattr(viewer, "canvas") else viewer.window.geometry()[:1:-1]
    corners, factors = [], _to_own_units(viewer, layer)
    for signs in itertools.product((-0.5, 0.5), repeat=2):
        margin = dims.margin_right if signs[0] > 0 else np.negative(dims.margin_left)
        corner = np.add(dims.point, margin)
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
    while max(counts) > 1 and math.prod((*counts, *cell)) > most // _SHARE_WHEN_ZOOMED_OUT:
        axis = max(range(len(cell)), key=lambda a: (counts[a] > 1, counts[a] * cell[a]))
        counts[axis] -= max(counts[axis] // 8, 1)
    starts = ((part.start + part.stop - n) // 2 for part, n in zip(cells, counts, strict=True))
    return Sight(scaled(box_at(starts, counts), cell, shape), is_cut=True)


def _to_own_units(viewer: Any, layer: Any) -> list[float]:
    """Later releases of napari draw layers in one unit, if all of theirs can be converted."""
    common = getattr(viewer.layers.extent, "units", None) or layer.units
    pairs = zip(common[-layer.ndim :], layer.units, strict=True)
    return [float((1 * unit).to(own).magnitude) for unit, own in pairs]


class Update(NamedTuple):
    """Work for another thread, and what the window's own then does with its result."""

    work: Callable[[], Any]
    then: Callable[[Any], None]


@dataclass(eq=False)
class _Follower:
    """A denoised layer's state. If it `is_due`, it is made even while its input is hidden."""

    pane: Pane
    is_due: bool
    layer: Any = None
    box: Box = ()
    strength: float = 0.0
    looks: list[object] = field(default_factory=list)
    has_hidden_input: bool = False

    def lacks_a_layer(self, layers: Any) -> bool:
        return any(it is not None and it not in layers for it in (self.pane.layer, self.layer))


class LiveView:
    """The live layers of one source. `remark` says why some of the view is not denoised."""

    def __init__(self, viewer: Any, source: LazySource, panes: Sequence[Pane]) -> None:
        self._viewer, self._source = viewer, source
        all_hidden = not any(pane.layer.visible for pane in panes)
        self._followers = [_Follower(p, all_hidden and p.channel < CHANNELS_SHOWN) for p in panes]
        self._image: DenoisedImage | None = None
        self._strength, self.remark = 0.0, ""

    @property
    def is_over(self) -> bool:
        """Whether its layers were removed."""
        return not self._followers

    def next_update(self, strength: float) -> Update | None:
        """Bring the layers' looks up to date, and say what must be computed next."""
        self._drop([each for each in self._followers if each.lacks_a_layer(self._viewer.layers)])
        if self._followers and (self._image is None or self._strength != strength):
            work = functools.partial(self._source.at, strength, _CACHE)
            return Update(work, lambda image: self._use(image, strength))
        self.remark = ""
        updates = [self._update_for(follower) for follower in self._followers]
        return next(filter(None, updates), None)

    def close(self) -> None:
        """Remove the denoised layers."""
        self._drop(self._followers)

    def _use(self, image: DenoisedImage, strength: float) -> None:
        self._image, self._strength = image, strength

    def _drop(self, followers: Sequence[_Follower]) -> None:
        layers = self._viewer.layers
        self._followers = [each for each in self._followers if each not in followers]
        for follower in followers:
            if follower.layer is not None and follower.layer in layers:
                layers.remove(follower.layer)
        for follower in followers:  # last, since it reads the input, which may fail
            if follower.has_hidden_input and follower.pane.layer in layers:
                follower.pane.layer.visible = True

    def _update_for(self, follower: _Follower) -> Update | None:
        image, strength, (model, letters, _) = self._image, self._strength, follower.pane
        assert image is not None
        if follower.layer is not None and follower.looks != (looks := looks_of(model)):
            follower.looks = looks
            follow(follower.layer, model, corner_of(follower.box))
        shape, cell = (_in_order(each, image.axes, letters) for each in (image.shape, image.chunks))
        is_wanted = model.visible or follower.is_due
        if not (is_wanted if follower.layer is None else follower.layer.visible):
            return None
        if (view := in_view(self._viewer, model, shape)) is None:
            self.remark = f"{model.name} is not in view."
            return None
        price = _PRICE_OF_POOLING if self._source.input.options.method.over_time else 1
        box, is_cut = sight_of(view, shape, cell, price)
        self.remark = _ZOOMED_OUT if is_cut else self.remark
        if not is_cut and follower.layer is not None:
            self._hide_added_input(follower)
        if follower.strength == strength and _holds(follower.box, box):
            return None
        return Update(
            lambda: _fetch(image, follower.pane, box),
            lambda pixels: self._show(follower, pixels, box, strength),
        )

    def _show(self, follower: _Follower, pixels: Array, box: Box, strength: float) -> None:
        model, layers = follower.pane.layer, self._viewer.layers
        if model not in layers or follower not in self._followers:
            return
        follower.box, follower.strength = box, strength
        if follower.layer is None:
            follower.layer = layer_like(model, [pixels], f"{model.name} denoised (live)")
            follower.looks = looks_of(model)
            move(follower.layer, model, corner_of(box))
            layers.insert(layers.index(model) + 1, follower.layer)
        else:
            follower.layer.data = pixels
            move(follower.layer, model, corner_of(box))
        follower.layer.metadata["tiledmpg"] = {"strength": strength, "corner": corner_of(box)}

    def _hide_added_input(self, follower: _Follower) -> None:
        """Once: it would add its noise to the result, where other blendings lie under it."""
        model = follower.pane.layer
        if model.blending == "additive" and not follower.has_hidden_input:
            model.visible, follower.has_hidden_input = False, True


def _in_order(values: Shape, axes: str, letters: str) -> Shape:
    return tuple(values[axes.index(letter)] for letter in letters)


def _holds(outer: Box, inner: Box) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))


def _fetch(image: DenoisedImage, pane: Pane, box: Box) -> Array:
    parts = dict(zip(pane.letters, box, strict=True))
    pixels = image[tuple(parts.get(a, pane.channel * (a == "c")) for a in image.axes)]
    left = [letter for letter in image.axes if letter in parts]
    return np.transpose(pixels, [left.index(letter) for letter in pane.letters])
