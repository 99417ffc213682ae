"""The ways of holding pixels that several formats share."""

import copy
import math
import threading
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape, corner_of, shape_of
from tiledmpg.image.pixels import BYTES_DECODED_AT_ONCE, Pixels
from tiledmpg.storage.faults import DamagedError
from tiledmpg.storage.location import Location

_SKIPPED_BYTES_WORTH_A_SEEK = 2**13


class OpenedOnDemand(Pixels):
    """Base of readers that hold an open file: it is shared by threads, and never pickled."""

    lock: threading.RLock
    _opened: Any = None

    def __new__(cls, *_: Any, **__: Any) -> Self:
        # Not in `__init__`, which copies skip, and whose shape may take the open file.
        made = super().__new__(cls)
        made.lock = threading.RLock()
        return made

    def open(self) -> Any:
        """Open the file."""
        raise NotImplementedError

    @property
    def opened(self) -> Any:
        """What `open` returned."""
        with self.lock:
            if self._opened is None:
                self._opened = self.open()
            return self._opened

    def close(self) -> None:
        """Let go of the file."""
        with self.lock:
            opened, self._opened = self._opened, None
            if hasattr(opened, "close"):
                opened.close()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("lock", "_opened")}


def plane_indices(box: Box, leading: int) -> list[tuple[Shape, Shape]]:
    """Each index of a box's leading axes: (in the image, in the box)."""
    corner = corner_of(box[:leading])
    return [
        (tuple(at + i for at, i in zip(corner, index, strict=True)), index)
        for index in np.ndindex(*shape_of(box[:leading]))
    ]


def flat_index(index: Sequence[int], shape: Sequence[int]) -> int:
    """The number of an index in C order; 0 if there are no axes."""
    return int(np.ravel_multi_index(index, shape)) if index else 0


class RawPixels(Pixels):
    """An uncompressed C-order array in a file. It is read, since mapped pages count as memory."""

    def __init__(self, location: Location, offset: int, shape: Shape, dtype: np.dtype[Any]) -> None:
        super().__init__(shape, dtype)
        self.location, self.offset, self.stored_dtype = location, offset, dtype

    def read(self, box: Box, out: Array) -> None:
        sizes, itemsize = shape_of(box), self.stored_dtype.itemsize
        strides = [math.prod(self.shape[axis + 1 :]) * itemsize for axis in range(len(box))]
        # Trailing axes are read whole while that wastes less than a seek would cost.
        axis = len(box) - 1
        while (
            axis and (self.shape[axis] - sizes[axis]) * strides[axis] <= _SKIPPED_BYTES_WORTH_A_SEEK
        ):
            if strides[axis - 1] > BYTES_DECODED_AT_ONCE:
                break
            axis -= 1
        step = max(BYTES_DECODED_AT_ONCE // strides[axis], 1)
        band = np.empty((min(step, sizes[axis]), *self.shape[axis + 1 :]), self.stored_dtype)
        with self.location.open() as file:
            for index, place in plane_indices(box, axis):
                for done in range(0, sizes[axis], step):
                    part = band[: sizes[axis] - done]
                    first = (*index, box[axis].start + done)
                    file.seek(
                        self.offset + sum(i * s for i, s in zip(first, strides, strict=False))
                    )
                    if file.readinto(part.reshape(-1).view(np.uint8)) != part.nbytes:  # type: ignore[attr-defined]
                        raise DamagedError(f"{self.location.name} ends early")
                    out[place][done : done + step] = part[(slice(None), *box[axis + 1 :])]


class Stacked(Pixels):
    """Arrays of one shape, as one array with more leading axes."""

    def __init__(self, leading: Shape, parts: Sequence[Pixels]) -> None:
        first = parts[0]
        super().__init__(leading + first.shape, first.dtype, (1,) * len(leading) + first.chunks)
        self.leading, self.parts = leading, parts

    def read(self, box: Box, out: Array) -> None:
        for index, place in plane_indices(box, len(self.leading)):
            part = self.parts[flat_index(index, self.leading)]
            # Its own copy, which can be closed at once: there may be more files than may be open.
            private = copy.copy(part)
            try:
                private.read(box[len(self.leading) :], out[place])
            finally:
                private.close()
