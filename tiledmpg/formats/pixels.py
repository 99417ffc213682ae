"""The one protocol through which all formats are read, and the parts that readers share."""

import copy
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape, corner_of, shape_of
from tiledmpg.formats.faults import DamagedError
from tiledmpg.formats.location import Location

BYTES_DECODED_AT_ONCE = 2**23  # by one read, unless a single chunk is larger
_SKIPPED_BYTES_WORTH_A_SEEK = 2**13


class Pixels(Protocol):
    """An array that is read by region. It pickles as a path, and opens itself when first read."""

    @property
    def shape(self) -> Shape:
        """The size of each axis."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The pixel type, in this machine's byte order."""

    @property
    def chunks(self) -> Shape:
        """The least that must be decoded to get any pixel."""

    def read(self, box: Box, out: Array) -> None:
        """Copy a box into `out`. Several threads may do so at once."""

    def close(self) -> None:
        """Let go of open files. A later `read` opens them again."""


def native(dtype: Any) -> np.dtype[Any]:
    """A dtype in this machine's byte order, by its usual name. Zarr knows no "long long"."""
    resolved: np.dtype[Any] = np.dtype(dtype)
    return np.dtype(resolved.name) if resolved.kind in "uif" else resolved


class OpenedOnDemand:
    """Base of readers that hold an open file: it is shared by threads, and never pickled."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._opened: Any = None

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
        return {**self.__dict__, "lock": None, "_opened": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, lock=threading.RLock())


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


@dataclass(frozen=True)
class RawPixels:
    """An uncompressed C-order array inside a file.

    It is read, since mapped pages count as memory.
    """

    location: Location
    offset: int
    shape: Shape
    stored_dtype: np.dtype[Any]

    @property
    def dtype(self) -> np.dtype[Any]:
        return native(self.stored_dtype)

    @property
    def chunks(self) -> Shape:
        return (1,) * len(self.shape)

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

    def close(self) -> None:
        pass


@dataclass(frozen=True)
class Stacked:
    """Arrays of one shape, as one array with more leading axes."""

    leading: Shape
    parts: Sequence[Pixels]

    @property
    def shape(self) -> Shape:
        return (*self.leading, *self.parts[0].shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.parts[0].dtype

    @property
    def chunks(self) -> Shape:
        return (1,) * len(self.leading) + self.parts[0].chunks

    def read(self, box: Box, out: Array) -> None:
        for index, place in plane_indices(box, len(self.leading)):
            part = self.parts[flat_index(index, self.leading)]
            # Its own copy, which can be closed at once: there may be more files than may be open.
            private = copy.copy(part)
            try:
                private.read(box[len(self.leading) :], out[place])
            finally:
                private.close()

    def close(self) -> None:
        pass


@dataclass(frozen=True)
class View:
    """Chosen indices of each axis of a source, with the axes in a new order."""

    source: Pixels
    chosen: tuple[Sequence[int], ...]
    order: Shape

    @property
    def shape(self) -> Shape:
        return tuple(len(self.chosen[axis]) for axis in self.order)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.source.dtype

    @property
    def chunks(self) -> Shape:
        return tuple(self.source.chunks[axis] for axis in self.order)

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
