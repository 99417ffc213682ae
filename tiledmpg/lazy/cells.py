"""A result as a grid of cells, of which the latest are kept."""

import bisect
import itertools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape, corner_of, relative_to, scaled, shape_of
from tiledmpg.image.axes import Axes
from tiledmpg.lazy.boxes import BoxDenoiser
from tiledmpg.lazy.watching import Reading
from tiledmpg.tiling.tiles import cast

_MOST_PIXELS_READ, _MOST_PIXELS_MADE = 2**25, 2**23  # at once, unless one cell needs more


class _Span(NamedTuple):
    """Along one axis: a cell, the indices wanted within it, and their place in the result."""

    cell: int
    within: Any
    place: slice


class _Cell(NamedTuple):
    """A cell's result, and the reading of the input that it was made from."""

    pixels: Array
    reading: Reading


class Cells:
    """Several threads may gather at once. Two that need one cell may both make it."""

    def __init__(
        self,
        of_channel: Callable[[int], BoxDenoiser],
        axes: Axes,
        dtype: np.dtype[Any],
        budget: int,
        threads: int,
    ) -> None:
        self._of_channel, self._axes, self._dtype, self._budget = of_channel, axes, dtype, budget
        self.cell = of_channel(0).cell
        self._kept: OrderedDict[Shape, _Cell] = OrderedDict()
        self._lock, self._makers = threading.Lock(), threading.Semaphore(threads)
        self.kept_bytes = 0

    def gather(self, chosen: Sequence[Sequence[int]], readings: set[Reading]) -> Array:
        """The result at some rising indices along each axis. Adds the `readings` behind it."""
        result = np.empty(tuple(map(len, chosen)), self._dtype)
        if not result.size:
            return result
        spans = [list(_spans(*each)) for each in zip(chosen, self.cell, strict=True)]
        runs = map(_runs, spans, self._most_together(spans))
        for group in itertools.product(*runs):
            wanted = {tuple(s.cell for s in each): each for each in itertools.product(*group)}
            for index, (cell, reading) in self._cells(list(wanted)).items():
                readings.add(reading)
                for axis, span in enumerate(wanted[index]):
                    cell = cell[(*[slice(None)] * axis, span.within)]
                result[tuple(span.place for span in wanted[index])] = cell
        return result

    def _most_together(self, spans: Sequence[Sequence[_Span]]) -> list[int]:
        """Neighbours share the reading of their halos, as far as the memory allows."""
        cell, counts = self.cell, [len(each) for each in spans]
        if "c" in self._axes.letters:
            counts[self._axes.letters.index("c")] = 1
        while max(counts) > 1:
            box = self._box(
                [slice(s[0].cell, s[0].cell + n) for s, n in zip(spans, counts, strict=True)]
            )
            made, read = (
                math.prod(shape_of(each)) for each in (box, self._denoiser(box).input_for(box))
            )
            if made <= _MOST_PIXELS_MADE and read <= _MOST_PIXELS_READ:
                break
            # Time points have the least to share.
            axis = max(
                range(len(cell)), key=lambda a: (counts[a] > 1, cell[a] == 1, counts[a] * cell[a])
            )
            counts[axis] = -(-counts[axis] // 2)
        return counts

    def _cells(self, indices: Sequence[Shape]) -> dict[Shape, _Cell]:
        if len(found := self._known(indices)) == len(indices):
            return found
        with self._makers:
            found |= self._known(indices)  # another thread may have made some meanwhile
            if missing := [index for index in indices if index not in found]:
                found |= self._make(missing)
        return found

    def _known(self, indices: Sequence[Shape]) -> dict[Shape, _Cell]:
        with self._lock:
            found = {index: self._kept[index] for index in indices if index in self._kept}
            for index in found:
                self._kept.move_to_end(index)
        return found

    def _make(self, indices: Sequence[Shape]) -> dict[Shape, _Cell]:
        box = self._box([slice(min(along), max(along) + 1) for along in zip(*indices, strict=True)])
        denoiser = self._denoiser(box)
        reading = Reading.of(denoiser.input_for(box), given := denoiser.read(box))
        pixels = cast(denoiser.denoised(box, given), self._dtype)
        places = {index: self._box([slice(i, i + 1) for i in index]) for index in indices}
        made = {
            index: _Cell(pixels[relative_to(place, corner_of(box))].copy(), reading)
            for index, place in places.items()
        }
        with self._lock:
            for index, cell in made.items():
                self.kept_bytes += cell.pixels.nbytes * (index not in self._kept)
                self._kept[index] = cell
            while self.kept_bytes > self._budget:
                self.kept_bytes -= self._kept.popitem(last=False)[1].pixels.nbytes
        return made

    def _denoiser(self, box: Box) -> BoxDenoiser:
        return self._of_channel(self._axes.along("c", corner_of(box), 0))

    def _box(self, cells: Sequence[slice]) -> Box:
        return scaled(tuple(cells), self.cell, self._axes.shape)


def _spans(indices: Sequence[int], side: int) -> Iterator[_Span]:
    start = 0
    while start < len(indices):
        cell = indices[start] // side
        stop = bisect.bisect_left(indices, (cell + 1) * side, start)
        own, corner = indices[start:stop], cell * side
        if isinstance(own, range):
            yield _Span(
                cell, slice(own[0] - corner, own[-1] - corner + 1, own.step), slice(start, stop)
            )
        else:
            yield _Span(cell, np.subtract(own, corner), slice(start, stop))
        start = stop


def _runs(spans: Sequence[_Span], most: int) -> list[list[_Span]]:
    """Of cells that touch."""
    runs: list[list[_Span]] = []
    for span in spans:
        if not runs or len(runs[-1]) == most or runs[-1][-1].cell + 1 != span.cell:
            runs.append([])
        runs[-1].append(span)
    return runs
