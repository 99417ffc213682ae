"""Read back an array that the job has stored, for the next level or for a TIFF."""

import copy
import json

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape, cells_under, corner_of, pieces, relative_to
from tiledmpg.errors import JobError
from tiledmpg.image.pixels import Pixels
from tiledmpg.readers.zarr_array import ZarrPixels
from tiledmpg.storage.faults import DamagedError, SourceGoneError
from tiledmpg.storage.location import Location
from tiledmpg.storage.retries import with_retries
from tiledmpg.writers.stored_array import StoredArray


class WrittenPixels(Pixels):
    """An array below `root`, whether or not its metadata is there yet.

    A shard of zeros has no file. Only the ledger can tell it from one that was lost.
    `blank` flags those shards, from the shard `first` on. Until it is given, none is blank.
    """

    blank: Array | None = None
    first: Shape = ()

    def __init__(self, array: StoredArray, root: Location) -> None:
        metadata = json.loads(list(array.documents().values())[-1])
        self.stored = ZarrPixels(root / array.path, metadata, witness=None)
        super().__init__(array.shape, array.dtype, self.stored.chunks)
        self.root, self.shard = root, array.shard

    def with_blanks(self, blank: Array, box: Box) -> "WrittenPixels":
        """For reading within a box, given the flag of every shard."""
        shards, told = cells_under(box, self.shard), copy.copy(self)
        told.blank, told.first = blank[shards].copy(), corner_of(shards)
        return told

    def read(self, box: Box, out: Array) -> None:
        try:
            with_retries(lambda: self._read(box, out))
        except (DamagedError, SourceGoneError) as error:
            raise JobError(changed_shards_text(self.root)) from error
        except OSError as error:
            raise JobError(f"Cannot read the finished work in {self.root}: {error}.") from error

    def _read(self, box: Box, out: Array) -> None:
        blank = self._blank_under(box)
        if blank.all():
            out[...] = 0
        elif not blank.any():
            self.stored.read(box, out)
        else:
            for piece in pieces(box, self.shard):
                self._read(piece, out[relative_to(piece, corner_of(box))])

    def _blank_under(self, box: Box) -> Array:
        if self.blank is None:
            return np.zeros(1, bool)
        return self.blank[relative_to(cells_under(box, self.shard), self.first)]

    def close(self) -> None:
        self.stored.close()


def changed_shards_text(root: Location) -> str:
    """What to say when finished work is not as it was stored."""
    return f"Finished shards in {root} were changed or removed while the job ran."
