"""The one class through which all formats are read."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape

BYTES_DECODED_AT_ONCE = 2**23  # by one read, unless a single chunk is larger


class Pixels:
    """An array that is read by region. It pickles as a path, and opens itself when first read.

    `chunks` are the least that must be decoded to get any pixel; by default, that pixel.
    """

    def __init__(
        self, shape: Sequence[int], dtype: Any, chunks: Sequence[int] | None = None
    ) -> None:
        self.shape: Shape = tuple(shape)
        self.dtype = native(dtype)
        self.chunks: Shape = tuple(chunks or (1,) * len(shape))

    @property
    def chunk_bytes(self) -> int:
        """The size of a decoded chunk."""
        return math.prod(self.chunks) * self.dtype.itemsize

    def read(self, box: Box, out: Array) -> None:
        """Copy a box into `out`. Several threads may do so at once."""
        raise NotImplementedError

    def is_absent(self, box: Box) -> bool:
        """Whether nothing is stored in a box, so that any one pixel stands for all of it.

        It costs far less than a read. "No" is always safe.
        """
        return False

    def close(self) -> None:
        """Let go of open files. A later `read` opens them again."""


def native(dtype: Any) -> np.dtype[Any]:
    """A dtype in this machine's byte order, by its usual name. Zarr knows no "long long"."""
    resolved: np.dtype[Any] = np.dtype(dtype)
    return np.dtype(f"{resolved.kind}{resolved.itemsize}") if resolved.kind in "uif" else resolved
