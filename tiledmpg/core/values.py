"""The kinds of value that all layers pass, and what every layer asks of an array."""

import os
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
DType = np.dtype[Any]

Box = tuple[slice, ...]
Shape = tuple[int, ...]

THIN_STACK = 8  # planes
Json = dict[str, Any]
PathLike = str | os.PathLike[str]
T = TypeVar("T")


def is_repeated(pixels: Array) -> bool:
    """Whether it is a view of one pixel, which `np.broadcast_to` makes."""
    steps = zip(pixels.strides, pixels.shape, strict=True)
    return not any(step for step, size in steps if size > 1)


def constant_of(pixels: Array) -> Any:
    """The value of every pixel, NaN included; None if they differ. One row usually tells."""
    first = pixels[(0,) * pixels.ndim]
    for part in () if is_repeated(pixels) else (pixels[(0,) * (pixels.ndim - 1)], pixels):
        if not (part == first if first == first else np.isnan(part)).all():
            return None
    return first


def is_volume(planes: int) -> bool:
    """Whether so many planes are treated as a volume, rather than as a plane or a thin stack."""
    return planes > THIN_STACK


def float_type(pixels: Any) -> DType:
    """The narrowest floats that hold the values of an array."""
    return np.promote_types(pixels.dtype, np.float32).newbyteorder("=")
