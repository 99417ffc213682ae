"""Read back an array that the job has stored, for the next level or for a TIFF."""

import copy
import enum
import json

import numpy as np

from tiledmpg.core.boxes import cells_under, corner_of, pieces, relative_to
from tiledmpg.core.errors import JobError
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.storage.faults import DamagedError, SourceGoneError, with_retries
from tiledmpg.io.storage.location import Location
from tiledmpg.io.zarr.array import ZarrPixels
from tiledmpg.io.zarr.stored_array import StoredArray


class Content(enum.IntEnum):
    """What the ledger knows of a shard. All that are `FILLED` have one value, which is not zero."""

    UNFINISHED = 0
    PIXELS = 1
    BLANK = 2
    FILLED = 3


class WrittenPixels(Pixels):
    """An array below `root`, whether or not its metadata is there yet.

    A shard of zeros has no file. Only the ledger can tell it from one that was lost.
    `contents` has its word, from the shard `first` on. Until it is given, none is blank.
    """

    contents: Array | None = None
    first: Shape = ()

    def __init__(self, array: StoredArray, root: Location) -> None:
        metadata = json.loads(list(array.documents().values())[-1])
        self.stored = ZarrPixels(root / array.path, metadata, witness=None)
        super().__init__(array.shape, array.dtype, self.stored.chunks)
        self.root, self.shard = root, array.shard

    def knowing(self, contents: Array, box: Box) -> "WrittenPixels":
        """For reading within a box, given the `Content` of every shard."""
        shards, told = cells_under(box, self.shard), copy.copy(self)
        told.contents, told.first = contents[shards].copy(), corner_of(shards)
        return told

    def is_absent(self, box: Box) -> bool:
        contents = self._contents_under(box)
        return any((contents == each).all() for each in (Content.BLANK, Content.FILLED))

    def read(self, box: Box, out: Array) -> None:
        try:
            with_retries(lambda: self._read(box, out))
        except (DamagedError, SourceGoneError) as error:
            raise JobError(changed_shards_text(self.root)) from error
        except OSError as error:
            raise JobError(f"Cannot read the finished work in {self.root}: {error}.") from error

    def _read(self, box: Box, out: Array) -> None:
        blank = self._contents_under(box) == Content.BLANK
        if blank.all():
            out[...] = 0
        elif not blank.any():
            self.stored.read(box, out)
        else:
            for piece in pieces(box, self.shard):
                self._read(piece, out[relative_to(piece, corner_of(box))])

    def _contents_under(self, box: Box) -> Array:
        if self.contents is None:
            return np.array([Content.PIXELS])
        return self.contents[relative_to(cells_under(box, self.shard), self.first)]

    def close(self) -> None:
        self.stored.close()


def changed_shards_text(root: Location) -> str:
    """What to say when finished work is not as it was stored."""
    return f"Finished shards in {root} were changed or removed while the job ran."
