"""What a tile function is, and how its result becomes the output's type."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tiledmpg.core.arrays import Array, Box, Shape, slabs
from tiledmpg.core.compiled.jit import kernel

# (block with its halo, where it starts in the image, the part of it wanted) -> that part, as floats
TileFunction = Callable[[Array, Shape, Box], Array]
_MOST = np.float32(np.iinfo(np.uint16).max)


def cast(values: Array, dtype: np.dtype[Any]) -> Array:
    """Round, clip and convert. `values` may be overwritten."""
    if values.dtype == dtype:
        return values
    if dtype.kind == "f":
        if dtype.itemsize < values.dtype.itemsize:
            top = np.finfo(dtype).max
            np.clip(values, -top, top, out=values, where=np.isfinite(values))
        return values.astype(dtype, copy=False)
    limits, rounded = np.iinfo(dtype), np.empty(values.shape, dtype)
    if values.dtype == np.float32 and dtype == np.uint16 and values.flags.carray:
        round_to_counts(values.ravel(), rounded.ravel())
        return rounded
    # The top of a wide integer type rounds up as a float, and would then wrap around.
    top = values.dtype.type(limits.max)
    top = top if int(top) <= limits.max else np.nextafter(top, values.dtype.type(0))
    with np.errstate(invalid="ignore"):  # integers have no NaN to keep
        for part in slabs(values.shape):
            np.rint(values[part].clip(limits.min, top), out=rounded[part], casting="unsafe")
    return rounded


@kernel
def round_to_counts(values: Array, counts: Array) -> None:
    """From flat float32 to uint16. NaN becomes zero."""
    for i in range(values.size):
        value = values[i] if values[i] > 0 else np.float32(0)
        counts[i] = np.int32(np.rint(value if value < _MOST else _MOST))
