"""Rounding to a camera's counts, for all kernels that end in them."""

import numpy as np

from tiledmpg.compiled.jit import inline

_MOST = np.float32(np.iinfo(np.uint16).max)


@inline
def nearest_count(value: np.float32) -> np.int32:
    """Within the range of uint16. NaN becomes zero."""
    value = value if value > 0 else np.float32(0)
    return np.int32(np.rint(value if value < _MOST else _MOST))
