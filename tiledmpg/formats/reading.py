"""Read a box from any source, with retries and on several threads."""

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, cells_under, corner_of, map_boxes, pieces, relative_to, shape_of
from tiledmpg.errors import JobError
from tiledmpg.formats.pixels import Pixels, SourceGoneError
from tiledmpg.formats.retries import with_retries


class UnreadableError(OSError):
    """Some of a box cannot be read. Other boxes may be sound."""


def read_input(source: Pixels, box: Box, threads: int = 1) -> Array:
    """Read a box, sharing it among threads along borders of the source's chunks."""
    pixels = np.empty(shape_of(box), source.dtype)
    spanned = shape_of(cells_under(box, source.chunks))
    axis = next(
        (a for a, count in enumerate(spanned) if count >= 2 * threads), int(np.argmax(spanned))
    )
    cell = list(source.shape)
    if threads > 1:
        cell[axis] = source.chunks[axis] * max(spanned[axis] // (2 * threads), 1)

    def read(piece: Box) -> None:
        with_retries(lambda: source.read(piece, pixels[relative_to(piece, corner_of(box))]))

    try:
        map_boxes(read, pieces(box, cell), threads)
    except MemoryError:
        raise
    except SourceGoneError as error:
        raise JobError(
            f"{error} Bring it back; on a cluster, all workers need the same paths."
        ) from error
    except Exception as error:  # each codec has errors of its own
        raise UnreadableError(f"{type(error).__name__}: {error}") from error
    return pixels
