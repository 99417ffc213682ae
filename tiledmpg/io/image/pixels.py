"""The one class through which all formats are read."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tiledmpg.core.arrays import (
    Array,
    Box,
    Shape,
    cells_under,
    corner_of,
    map_boxes,
    pieces,
    relative_to,
    shape_of,
)
from tiledmpg.core.errors import JobError, error_text, own_fault_text
from tiledmpg.io.storage.faults import SourceGoneError, UnreadableError
from tiledmpg.io.storage.retries import with_retries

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


def read_input(source: Pixels, box: Box, threads: int = 1) -> Array:
    """Read a box, sharing it among threads along borders of the source's chunks.

    Raises:
        UnreadableError: If this box is damaged, or its storage fails.
        JobError: If no other box would fare better.
    """
    pixels = np.empty(shape_of(box), source.dtype)
    cell = list(source.shape)
    if threads > 1:
        spanned = shape_of(cells_under(box, source.chunks))
        axis = next(
            (a for a, count in enumerate(spanned) if count >= 2 * threads), int(np.argmax(spanned))
        )
        cell[axis] = source.chunks[axis] * max(spanned[axis] // (2 * threads), 1)

    def read(piece: Box) -> None:
        with_retries(lambda: source.read(piece, pixels[relative_to(piece, corner_of(box))]))

    with _blaming():
        map_boxes(read, pieces(box, cell), threads)
    return pixels


def is_absent(source: Pixels, box: Box) -> bool:
    """`Pixels.is_absent`, with the errors of `read_input`."""
    with _blaming():
        return source.is_absent(box)


def read_absent(source: Pixels, box: Box) -> Array:
    """A box that is absent, as a view of its first pixel."""
    first = tuple(slice(at, at + 1) for at in corner_of(box))
    return np.broadcast_to(read_input(source, first), shape_of(box))


@contextlib.contextmanager
def _blaming() -> Iterator[None]:
    try:
        yield
    except (JobError, MemoryError, UnreadableError):
        raise
    except SourceGoneError as error:
        raise JobError(
            f"{error} Bring it back; on a cluster, all workers need the same paths."
        ) from error
    except OSError as error:
        raise UnreadableError(error_text(error)) from error
    except Exception as error:
        raise JobError(own_fault_text(error)) from error
