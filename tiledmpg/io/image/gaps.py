"""Planes that a file lacks. An acquisition may have stopped early; any other gap is refused."""

import itertools
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from tiledmpg.core.arrays import Array, Box, Shape, whole
from tiledmpg.core.errors import InputError
from tiledmpg.io.image.axes import UNKNOWN, axes_meaning
from tiledmpg.io.image.image import Image
from tiledmpg.io.image.limits import MOST_PLANES, check_limit
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.image.views import cut


class _Mask(Pixels):
    def __init__(self, planes: Array, shape: Shape) -> None:
        super().__init__(shape, bool)
        self._planes = planes.reshape(planes.shape + (1,) * (len(shape) - planes.ndim))

    def read(self, box: Box, out: Array) -> None:
        out[...] = np.broadcast_to(self._planes, self.shape)[box]


def holding(image: Image, planes: Array) -> Image:
    """An image of which only some planes are there. `planes` covers its leading axes."""
    return image if planes.all() else replace(image, held=_Mask(planes, image.pixels.shape))


def unbroken(numbers: Collection[int]) -> range:
    """All from the first to the last, so that one which is skipped shows as a gap."""
    check_limit(max(numbers) - min(numbers), MOST_PLANES, "planes, by their numbers")
    return range(min(numbers), max(numbers) + 1)


def without_unrecorded_end(image: Image) -> Image:
    """Cut off what was planned and never recorded, with any time point that was only begun."""
    kinds = (("t", "frames"), (UNKNOWN, "frames"), ("z", "planes"))
    is_outermost = True
    for axis, things in ((a, word) for m, word in kinds for a in axes_meaning(m, image.names)):
        if image.held is None:
            break
        held = np.moveaxis(_planes(image.held, image), axis, 0)
        begun = int(np.flatnonzero(held.reshape(len(held), -1).any(1)).max(initial=0)) + 1
        kept = begun - (is_outermost and _has_broken_off(held[:begun]))
        if kept < len(held):
            image = replace(_cut_short(image, axis, kept), is_cut_short=True).warning(
                f"the input holds only {kept:,} of its {len(held):,} planned {things}"
                + ", and a part of the next, which is left out" * (kept < begun)
                + ". If the acquisition was not stopped early, copy it again"
            )
        if held[:kept].all():
            image = replace(image, held=None)
        is_outermost &= kept == 1
    return image


def is_unrecorded(image: Image) -> bool:
    """Whether it lacks every plane."""
    return image.held is not None and not _planes(image.held, image).any()


def check_no_gaps(image: Image) -> None:
    """Refuse an image that lacks a plane."""
    if image.held is None or (held := _planes(image.held, image)).all():
        return
    names = image.letters or image.names or ()
    if not (frames := np.asarray(held.any(axes_meaning("c", names), keepdims=True))).all():
        held = frames  # a frame that lacks all its channels is named once
    first = np.unravel_index(np.argmin(held), held.shape)
    place = zip(names, first, held.shape, strict=True)
    where = ", ".join(f"{name}={index}" for name, index, size in place if size > 1)
    count = held.size - int(np.count_nonzero(held))
    raise InputError(
        f"The frame at {where or 'the start'}, counted from 0, is missing from the input"
        f"{f' ({count:,} are in all)' * (count > 1)}. Copy the input again, or leave out what it "
        "lacks with --region or --channels."
    )


def _has_broken_off(held: Array) -> bool:
    """Whether only the last entry lacks planes, and just those that would come last."""
    last = np.atleast_1d(held[-1].squeeze())
    if len(held) < 2 or last.all() or not held[:-1].all():
        return False
    orders = (last.transpose(order).ravel() for order in itertools.permutations(range(last.ndim)))
    return any(planes[: np.count_nonzero(planes)].all() for planes in orders)


def _cut_short(image: Image, axis: int, size: int) -> Image:
    return image.rearranged(lambda pixels: cut(pixels, {axis: range(size)}))


def _planes(held: Pixels, image: Image) -> Array:
    """One value for each plane."""
    names = image.letters or image.names
    within = axes_meaning("y", names) + axes_meaning("x", names)
    shape = [1 if axis in within else size for axis, size in enumerate(held.shape)]
    held.read(whole(shape), planes := np.empty(shape, bool))
    return planes
