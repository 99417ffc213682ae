"""Round to a camera's counts in one pass, where NumPy would take three."""

from tiledmpg.aliases import Array
from tiledmpg.compiled.counts import nearest_count
from tiledmpg.compiled.jit import kernel


@kernel
def round_to_counts(values: Array, counts: Array) -> None:
    """From flat float32 to uint16."""
    for i in range(values.size):
        counts[i] = nearest_count(values[i])
