"""The one class through which all formats are read."""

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

    def read(self, box: Box, out: Array) -> None:
        """Copy a box into `out`. Several threads may do so at once."""
        raise NotImplementedError

    def close(self) -> None:
        """Let go of open files. A later `read` opens them again."""


def native(dtype: Any) -> np.dtype[Any]:
    """A dtype in this machine's byte order, by its usual name. Zarr knows no "long long"."""
    resolved: np.dtype[Any] = np.dtype(dtype)
    return np.dtype(resolved.name) if resolved.kind in "uif" else resolved


class View(Pixels):
    """Chosen indices of each axis of a source, with the axes in a new order."""

    def __init__(self, source: Pixels, chosen: tuple[Sequence[int], ...], order: Shape) -> None:
        chunks = [source.chunks[axis] for axis in order]
        super().__init__([len(chosen[axis]) for axis in order], source.dtype, chunks)
        self.source, self.chosen, self.order = source, chosen, order

    def read(self, box: Box, out: Array) -> None:
        back = np.argsort(self.order).tolist()
        self._read(
            [chosen[box[i]] for chosen, i in zip(self.chosen, back, strict=True)],
            out.transpose(back),
        )

    def _read(self, wanted: list[Sequence[int]], out: Array) -> None:
        for axis, indices in enumerate(wanted):
            if not isinstance(indices, range):
                for place, index in enumerate(indices):
                    single = [*wanted[:axis], range(index, index + 1), *wanted[axis + 1 :]]
                    self._read(single, out[(slice(None),) * axis + (slice(place, place + 1),)])
                return
        self.source.read(tuple(slice(indices[0], indices[-1] + 1) for indices in wanted), out)

    def close(self) -> None:
        self.source.close()
