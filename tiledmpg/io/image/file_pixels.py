"""The ways of holding pixels that several formats share."""

import bisect
import copy
import itertools
import math
import operator
import threading
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from tiledmpg.core.boxes import corner_of, shape_of
from tiledmpg.core.values import Array, Box, DType, Shape
from tiledmpg.io.image.pixels import BYTES_DECODED_AT_ONCE, Derived, Pixels, Reopened
from tiledmpg.io.storage.faults import DamagedError
from tiledmpg.io.storage.location import Location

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
        raise NotImplementedError

    @property
    def opened(self) -> Any:
        with self.lock:
            if self._opened is None:
                self._opened = self.open()
            return self._opened

    def close(self) -> None:
        with self.lock:
            opened, self._opened = self._opened, None
            if hasattr(opened, "close"):
                opened.close()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("lock", "_opened")}


def plane_indices(box: Box, leading: int) -> list[tuple[Shape, Shape]]:
    corner = corner_of(box[:leading])
    return [
        (tuple(at + i for at, i in zip(corner, index, strict=True)), index)
        for index in np.ndindex(*shape_of(box[:leading]))
    ]


def flat_index(index: Sequence[int], shape: Sequence[int]) -> int:
    """The number of an index in C order; 0 if there are no axes."""
    return int(np.ravel_multi_index(index, shape)) if index else 0


class RawPixels(Pixels):
    """An uncompressed array in a file. It is read, since mapped pages count as memory.

    `strides` are in bytes, and must fall from axis to axis. By default they are those of C order.
    """

    def __init__(
        self,
        location: Location,
        offset: int,
        shape: Shape,
        dtype: DType,
        strides: Shape | None = None,
    ) -> None:
        super().__init__(shape, dtype)
        self.location, self.offset, self.stored_dtype = location, offset, dtype
        packed = (math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape)))
        self.strides = strides or tuple(packed)

    def read(self, box: Box, out: Array) -> None:
        sizes, strides = shape_of(box), self.strides

        def span(counts: Shape) -> int:
            """The bytes from the first pixel to the last, given the counts of the last axes."""
            pairs = zip(reversed(counts), reversed(strides), strict=False)
            return self.stored_dtype.itemsize + sum((count - 1) * step for count, step in pairs)

        # Axes are read in one go while that wastes less than a seek would cost.
        axis = len(box) - 1
        while axis and strides[axis - 1] <= min(
            span(sizes[axis:]) + _SKIPPED_BYTES_WORTH_A_SEEK, BYTES_DECODED_AT_ONCE
        ):
            axis -= 1
        step = min(max(BYTES_DECODED_AT_ONCE // strides[axis], 1), sizes[axis])
        band = memoryview(np.empty(span((step, *sizes[axis + 1 :])), np.uint8).data)
        with self.location.open() as file:
            for index, place in plane_indices(box, axis):
                for done in range(0, sizes[axis], step):
                    counts = (min(step, sizes[axis] - done), *sizes[axis + 1 :])
                    first = (*index, box[axis].start + done, *corner_of(box[axis + 1 :]))
                    file.seek(self.offset + sum(map(operator.mul, first, strides)))
                    if file.readinto(band[: span(counts)]) != span(counts):  # type: ignore[attr-defined]
                        raise DamagedError(f"{self.location.name} ends early")
                    part = np.ndarray(counts, self.stored_dtype, band, strides=strides[axis:])
                    out[place][done : done + step] = part


class Scattered(Pixels):
    """Uncompressed planes, each at an offset of its own in one of several files.

    `places` has the leading axes, and a last one with the number of the file and the offset.
    """

    def __init__(self, files: Sequence[Location], places: Array, like: RawPixels) -> None:
        super().__init__(places.shape[:-1] + like.shape, like.dtype)
        self._files, self._places, self._like = files, places, like

    def read(self, box: Box, out: Array) -> None:
        leading, plane = self._places.ndim - 1, copy.copy(self._like)
        for index, place in plane_indices(box, leading):
            file, plane.offset = self._places[index].tolist()
            assert file >= 0, "a plane that the file lacks was asked for"
            plane.location = self._files[file]
            plane.read(box[leading:], out[place])


class Rescaled(Derived):
    """`offset + slope * value`, in a dtype that holds the result."""

    def __init__(self, source: Pixels, offset: float, slope: float, dtype: DTypeLike) -> None:
        super().__init__(source, source.shape, source.chunks)
        self.dtype, self._offset, self._slope = np.dtype(dtype), offset, slope

    def read(self, box: Box, out: Array) -> None:
        stored = out if self.source.dtype == self.dtype else np.empty(out.shape, self.source.dtype)
        self.source.read(box, stored)
        # Integers may wrap around on the way, and still end right.
        slope, offset = np.array([self._slope, self._offset]).astype(self.dtype)
        np.multiply(stored, slope, out=out, dtype=self.dtype, casting="unsafe")
        out += offset


class Stacked(Pixels):
    """Arrays of one shape, as one array with more leading axes. A part that is lacking is None."""

    def __init__(self, leading: Shape, parts: Sequence[Pixels | None]) -> None:
        first = next(filter(None, parts))
        super().__init__(leading + first.shape, first.dtype, (1,) * len(leading) + first.chunks)
        self.leading, self.parts = leading, parts

    def read(self, box: Box, out: Array) -> None:
        for index, place in plane_indices(box, len(self.leading)):
            part = self.parts[flat_index(index, self.leading)]
            assert part is not None, "a plane that the input lacks was asked for"
            Reopened(part).read(box[len(self.leading) :], out[place])

    def is_absent(self, box: Box) -> bool:
        """Parts may differ in what they have for absent pixels, so only one is asked."""
        (index, _), *others = plane_indices(box, len(self.leading))
        part = None if others else self.parts[flat_index(index, self.leading)]
        return part is not None and Reopened(part).is_absent(box[len(self.leading) :])


class Joined(Pixels):
    """Arrays end to end, along their first axis."""

    def __init__(self, parts: Sequence[Pixels]) -> None:
        self._parts = parts
        self._starts = [0, *itertools.accumulate(part.shape[0] for part in parts)]
        super().__init__((self._starts[-1], *parts[0].shape[1:]), parts[0].dtype, parts[0].chunks)

    def read(self, box: Box, out: Array) -> None:
        at = box[0].start
        while at < box[0].stop:
            number = bisect.bisect(self._starts, at) - 1
            start, end = self._starts[number], min(self._starts[number + 1], box[0].stop)
            wanted = (slice(at - start, end - start), *box[1:])
            Reopened(self._parts[number]).read(wanted, out[at - box[0].start : end - box[0].start])
            at = end
