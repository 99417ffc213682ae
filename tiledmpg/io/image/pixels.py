"""The one class through which all formats are read, views of it, and reading with retries."""

import contextlib
import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from tiledmpg.core.boxes import (
    box_at,
    cells_under,
    corner_of,
    map_in_threads,
    pieces,
    relative_to,
    shape_of,
)
from tiledmpg.core.errors import JobError, error_text, own_fault_text
from tiledmpg.core.values import Array, Box, DType, Shape
from tiledmpg.io.storage.faults import SourceGoneError, UnreadableError, with_retries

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


def native(dtype: Any) -> DType:
    """A dtype in this machine's byte order, by its usual name. Zarr knows no "long long"."""
    resolved: DType = np.dtype(dtype)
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
        long_axes = (axis for axis, count in enumerate(spanned) if count >= 2 * threads)
        axis = next(long_axes, int(np.argmax(spanned)))
        cell[axis] = source.chunks[axis] * max(spanned[axis] // (2 * threads), 1)

    def read(piece: Box) -> None:
        with_retries(lambda: source.read(piece, pixels[relative_to(piece, corner_of(box))]))

    with _blaming():
        map_in_threads(read, pieces(box, cell), threads)
    return pixels


def is_absent(source: Pixels, box: Box) -> bool:
    """`Pixels.is_absent`, with the errors of `read_input`."""
    with _blaming():
        return source.is_absent(box)


def read_absent(source: Pixels, box: Box) -> Array:
    """A box that is absent, as a view of its first pixel."""
    return np.broadcast_to(read_input(source, box_at(corner_of(box))), shape_of(box))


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


class Derived(Pixels):
    """Pixels that come from a source. A copy has a source of its own, which it may close."""

    def __init__(self, source: Pixels, shape: Sequence[int], chunks: Sequence[int]) -> None:
        super().__init__(shape, source.dtype, chunks)
        self.source = source

    def close(self) -> None:
        self.source.close()

    def __copy__(self) -> Self:
        made = object.__new__(type(self))
        vars(made).update(vars(self), source=copy.copy(self.source))
        return made


class View(Derived):
    """Chosen indices of each axis of a source, with the axes in a new order."""

    def __init__(self, source: Pixels, chosen: tuple[Sequence[int], ...], order: Shape) -> None:
        chunks = [source.chunks[axis] for axis in order]
        super().__init__(source, [len(chosen[axis]) for axis in order], chunks)
        self.chosen, self.order = chosen, order
        self._back = [order.index(axis) for axis in range(len(order))]

    def read(self, box: Box, out: Array) -> None:
        self._read(self._wanted(box), out.transpose(self._back))

    def is_absent(self, box: Box) -> bool:
        return all(map(self.source.is_absent, itertools.product(*map(_runs, self._wanted(box)))))

    def _wanted(self, box: Box) -> list[Sequence[int]]:
        return [chosen[box[i]] for chosen, i in zip(self.chosen, self._back, strict=True)]

    def _read(self, wanted: list[Sequence[int]], out: Array) -> None:
        for axis, indices in enumerate(wanted):
            if not isinstance(indices, range):
                for place, index in enumerate(indices):
                    single = [*wanted[:axis], range(index, index + 1), *wanted[axis + 1 :]]
                    self._read(single, out[(slice(None),) * axis + (slice(place, place + 1),)])
                return
        self.source.read(tuple(slice(indices[0], indices[-1] + 1) for indices in wanted), out)


def _runs(indices: Sequence[int]) -> list[slice]:
    if isinstance(indices, range):
        return [slice(indices[0], indices[-1] + 1)]
    return [slice(index, index + 1) for index in indices]


def cut(source: Pixels, chosen: Mapping[int, Sequence[int]]) -> Pixels:
    """Chosen indices of some axes, by their number."""
    indices = tuple(chosen.get(axis, range(size)) for axis, size in enumerate(source.shape))
    return View(source, indices, tuple(range(len(indices))))


class Reshaped(Derived):
    """The entries of some axes in C order, from number `first` on, as new axes of `sizes`.

    The new ones stand where the first old one stood. With no sizes, that picks one entry.
    """

    def __init__(self, source: Pixels, axes: Shape, sizes: Shape, first: int = 0) -> None:
        self._axes, self._sizes, self._first = axes, sizes, first
        chunks = self._replaced(source.chunks, (1,) * len(sizes))
        super().__init__(source, self._replaced(source.shape, sizes), chunks)

    def _replaced(self, values: Shape, new: Shape) -> Shape:
        kept = [value for axis, value in enumerate(values) if axis not in self._axes]
        return (*kept[: self._axes[0]], *new, *kept[self._axes[0] :])

    def read(self, box: Box, out: Array) -> None:
        at = self._axes[0]
        out = out if self._sizes else np.expand_dims(out, at)
        for wanted, place in self._runs(box):
            last = self._axes[-1] - len(self._axes) + 1
            part = np.moveaxis(out[(slice(None),) * at + place], at, last)
            self.source.read(wanted, np.expand_dims(part, self._axes[:-1]))

    def is_absent(self, box: Box) -> bool:
        return all(self.source.is_absent(wanted) for wanted, _ in self._runs(box))

    def _runs(self, box: Box) -> Iterator[tuple[Box, tuple[int | slice, ...]]]:
        """The source's boxes that make up a box, and where each lies along the new axes."""
        at, end = self._axes[0], self._axes[0] + len(self._sizes)
        old_sizes = [self.source.shape[axis] for axis in self._axes]
        *outer, inner = box[at:end] or (slice(0, 1),)
        for place in np.ndindex(*shape_of(tuple(outer))):
            index = np.add(corner_of(tuple(outer)), place).tolist()
            row = sum(int(i) * math.prod(self._sizes[a + 1 :]) for a, i in enumerate(index))
            done = 0
            while left := inner.stop - inner.start - done:
                # As many as follow each other in the source too.
                *old, last = np.unravel_index(self._first + row + inner.start + done, old_sizes)
                count = int(min(left, old_sizes[-1] - last))
                wanted = [*box[:at], *box[end:]]
                runs = [*((int(i), 1) for i in old), (int(last), count)]
                for axis, (start, length) in zip(self._axes, runs, strict=True):
                    wanted.insert(axis, slice(start, start + length))
                yield tuple(wanted), (*place, slice(done, done + count))
                done += count


class Widened(Derived):
    """A source with one more axis, of length one."""

    def __init__(self, source: Pixels, axis: int) -> None:
        shape, chunks = ((*each[:axis], 1, *each[axis:]) for each in (source.shape, source.chunks))
        super().__init__(source, shape, chunks)
        self._axis = axis

    def read(self, box: Box, out: Array) -> None:
        self.source.read((*box[: self._axis], *box[self._axis + 1 :]), out.squeeze(self._axis))

    def is_absent(self, box: Box) -> bool:
        return self.source.is_absent((*box[: self._axis], *box[self._axis + 1 :]))


class Reopened(Derived):
    """A source that holds no file between reads, for when there are more than may be open."""

    def __init__(self, source: Pixels) -> None:
        super().__init__(source, source.shape, source.chunks)

    def read(self, box: Box, out: Array) -> None:
        with contextlib.closing(copy.copy(self.source)) as private:
            private.read(box, out)

    def is_absent(self, box: Box) -> bool:
        with contextlib.closing(copy.copy(self.source)) as private:
            return private.is_absent(box)
