"""Round to a camera's counts in one pass, where NumPy would take three."""

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.compiled.jit import kernel

_MOST = np.float32(np.iinfo(np.uint16).max)


@kernel
def round_to_counts(values: Array, counts: Array) -> None:
    """From flat float32 to uint16. NaN becomes zero."""
    for i in range(values.size):
        value = values[i] if values[i] > 0 else np.float32(0)
        counts[i] = np.int32(np.rint(value if value < _MOST else _MOST))
