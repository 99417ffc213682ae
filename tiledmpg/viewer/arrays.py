"""An image's pixels as napari takes them: lazy arrays, one for each level of a pyramid."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiledmpg.core.boxes import cells_under, scaled, shape_of
from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array, DType, Shape
from tiledmpg.io.image.image import Image
from tiledmpg.io.image.pixels import Pixels, Widened, read_input
from tiledmpg.io.readers.ome_zarr.images import ome_metadata
from tiledmpg.io.storage.location import Location
from tiledmpg.io.zarr.array import read_node
from tiledmpg.run.input.selecting import opened_input
from tiledmpg.run.options.groups import Request

_MOST_PIXELS_DECODED = 2**26  # while the window waits
_SMALLEST_SIDE = 512


@dataclass(frozen=True)
class Shown:
    """Some indices of each axis of `pixels`, of which the `kept` axes are its own.

    Slicing reads nothing, since napari slices in several steps. If it `may_be_blank`, it gives
    zeros where reading would take too long.
    """

    pixels: Pixels
    indices: tuple[range, ...]
    kept: Shape
    may_be_blank: bool = False

    @classmethod
    def of(cls, image: Image, letters: str, channel: int) -> "Shown":
        pixels, own = image.pixels, image.letters
        for letter in set(letters) - set(own):  # a TIFF has no axes of length one
            pixels, own = Widened(pixels, 0), letter + own
        indices = tuple(
            range(size) if letter in letters else range(size)[channel * (letter == "c") :][:1]
            for letter, size in zip(own, pixels.shape, strict=True)
        )
        return cls(pixels, indices, tuple(map(own.index, letters)))

    @property
    def shape(self) -> Shape:
        return tuple(len(self.indices[axis]) for axis in self.kept)

    @property
    def ndim(self) -> int:
        return len(self.kept)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> DType:
        return self.pixels.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        items = key if isinstance(key, tuple) else (key,)
        if not all(isinstance(item, slice | int | np.integer) for item in items):
            return np.asarray(self)[key]
        indices, kept = list(self.indices), list(self.kept)
        for axis, item in zip(self.kept[: len(items)], items, strict=True):
            if isinstance(item, slice):
                indices[axis] = indices[axis][item]
            else:
                indices[axis] = range(at := indices[axis][item], at + 1)
                kept.remove(axis)
        sliced = replace(self, indices=tuple(indices), kept=tuple(kept))
        return sliced if kept else np.asarray(sliced)[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if not self.size or self.is_blank:
            return np.zeros(self.shape, dtype or self.dtype)
        steps = tuple(slice(None, None, along.step) for along in self.indices)
        others = [axis for axis in range(len(steps)) if axis not in self.kept]
        pixels = read_input(self.pixels, self._box)[steps].transpose([*self.kept, *others])
        return np.asarray(pixels.reshape(self.shape), dtype)

    @property
    def is_blank(self) -> bool:
        """Whether reading it would decode too much."""
        chunks = self.pixels.chunks
        decoded = scaled(cells_under(self._box, chunks), chunks, self.pixels.shape)
        return self.may_be_blank and math.prod(shape_of(decoded)) > _MOST_PIXELS_DECODED

    @property
    def _box(self) -> tuple[slice, ...]:
        ends = (sorted((along[0], along[-1])) for along in self.indices)
        return tuple(slice(first, last + 1) for first, last in ends)


def stored_levels(location: Location, image: Image) -> list[Image]:
    """An OME-Zarr's pyramid, or else just the image. Its axes must have been left as they are."""
    with contextlib.suppress(InputError, LookupError, TypeError):
        if location.is_folder() and (node := read_node(location)):
            levels = []
            for entry in ome_metadata(node)["multiscales"][0]["datasets"]:
                with opened_input(location / str(entry["path"]), Request()) as level:
                    levels.append(level.image)
            if levels[0].axes == image.axes:
                return levels
    return [image]


def pyramid_of(levels: Sequence[Image], letters: str, channel: int) -> list[Shown]:
    """Where a large image has no coarse levels, they take every so many pixels."""
    shown = [Shown.of(level, letters, channel) for level in levels]
    if math.prod(levels[-1].axes.volume_shape) <= _MOST_PIXELS_DECODED:
        return shown
    # The planes stay as long as they can, or a zoomed-out view would show another.
    for halved in ("yx", "z"):
        axes = [axis for axis, letter in enumerate(letters) if letter in halved]
        while any(shown[-1].shape[axis] > _SMALLEST_SIDE for axis in axes):
            steps = tuple(slice(None, None, 1 + (letter in halved)) for letter in letters)
            shown.append(replace(shown[-1][steps], may_be_blank=True))
    return shown
