"""Arrays that hold one value throughout, as absent chunks do."""

from typing import Any

import numpy as np

from tiledmpg.aliases import Array


def is_repeated(pixels: Array) -> bool:
    """Whether it is a view of one pixel, which `np.broadcast_to` makes."""
    return not any(
        step for step, size in zip(pixels.strides, pixels.shape, strict=True) if size > 1
    )


def constant_of(pixels: Array) -> Any:
    """The value of every pixel, NaN included; None if they differ. One row usually tells."""
    first = pixels[(0,) * pixels.ndim]
    for part in () if is_repeated(pixels) else (pixels[(0,) * (pixels.ndim - 1)], pixels):
        if not (part == first if first == first else np.isnan(part)).all():
            return None
    return first
