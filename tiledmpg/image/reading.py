"""Read a box from any source, with retries and on several threads."""

import contextlib
from collections.abc import Iterator

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, cells_under, corner_of, map_boxes, pieces, relative_to, shape_of
from tiledmpg.errors import JobError, error_text, own_fault_text
from tiledmpg.image.pixels import Pixels
from tiledmpg.storage.faults import SourceGoneError, UnreadableError
from tiledmpg.storage.retries import with_retries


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
