"""What a tile function is, and how its result becomes the output's type."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape, slabs

# (block with its halo, where it starts in the image, the part of it wanted) -> that part, as floats
TileFunction = Callable[[Array, Shape, Box], Array]


def cast(values: Array, dtype: np.dtype[Any]) -> Array:
    """Round, clip and convert. `values` may be overwritten."""
    if dtype.kind == "f":
        if dtype.itemsize < values.dtype.itemsize:
            top = np.finfo(dtype).max
            np.clip(values, -top, top, out=values, where=np.isfinite(values))
        return values.astype(dtype, copy=False)
    limits = np.iinfo(dtype)
    # The top of a wide integer type rounds up as a float, and would then wrap around.
    top = values.dtype.type(limits.max)
    top = top if int(top) <= limits.max else np.nextafter(top, values.dtype.type(0))
    rounded = np.empty(values.shape, dtype)
    with np.errstate(invalid="ignore"):  # integers have no NaN to keep
        for part in slabs(values.shape):
            np.rint(values[part].clip(limits.min, top), out=rounded[part], casting="unsafe")
    return rounded
