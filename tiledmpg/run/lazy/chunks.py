"""A result as a grid of chunks, of which the latest are kept."""

import bisect
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from zict import LRU

from tiledmpg.core.arrays import Array, Box, Shape, corner_of, relative_to, scaled, shape_of
from tiledmpg.engine.tiling.cast import cast
from tiledmpg.io.image.axes import Axes
from tiledmpg.run.lazy.boxes import BoxDenoiser
from tiledmpg.run.lazy.watching import Reading

_MOST_PIXELS_READ, _MOST_PIXELS_MADE = 2**25, 2**23  # at once, unless one chunk needs more


class _Span(NamedTuple):
    """Along one axis: a chunk, the indices wanted within it, and their place in the result."""

    chunk: int
    within: Any
    place: slice


class _Chunk(NamedTuple):
    """A chunk's result, and the reading of the input that it was made from."""

    pixels: Array
    reading: Reading


class ChunkCache:
    """Several threads may gather at once. Two that need one chunk may both make it."""

    def __init__(
        self,
        of_channel: Callable[[int], BoxDenoiser],
        axes: Axes,
        dtype: np.dtype[Any],
        budget: int,
        threads: int,
    ) -> None:
        self._of_channel, self._axes, self._dtype = of_channel, axes, dtype
        self.chunk = of_channel(0).chunk
        self.kept: LRU[Shape, _Chunk] = LRU(budget, {}, weight=lambda _, chunk: chunk.pixels.nbytes)
        self._lock, self._makers = threading.Lock(), threading.Semaphore(threads)

    def gather(self, chosen: Sequence[Sequence[int]], readings: set[Reading]) -> Array:
        """The result at some rising indices along each axis. Adds the `readings` behind it."""
        result = np.empty(tuple(map(len, chosen)), self._dtype)
        if not result.size:
            return result
        spans = [list(_spans(*each)) for each in zip(chosen, self.chunk, strict=True)]
        runs = map(_runs, spans, self._most_together(spans))
        for group in itertools.product(*runs):
            wanted = {tuple(s.chunk for s in each): each for each in itertools.product(*group)}
            for index, (chunk, reading) in self._chunks(list(wanted)).items():
                readings.add(reading)
                for axis, span in enumerate(wanted[index]):
                    chunk = chunk[(*[slice(None)] * axis, span.within)]
                result[tuple(span.place for span in wanted[index])] = chunk
        return result

    def _most_together(self, spans: Sequence[Sequence[_Span]]) -> list[int]:
        """Neighbours share the reading of their halos, as far as the memory allows."""
        chunk, counts = self.chunk, [len(each) for each in spans]
        if "c" in self._axes.letters:
            counts[self._axes.letters.index("c")] = 1
        while max(counts) > 1:
            box = self._box(
                [slice(s[0].chunk, s[0].chunk + n) for s, n in zip(spans, counts, strict=True)]
            )
            made, read = (
                math.prod(shape_of(each)) for each in (box, self._denoiser(box).input_for(box))
            )
            if made <= _MOST_PIXELS_MADE and read <= _MOST_PIXELS_READ:
                break
            # Time points have the least to share.
            axis = max(
                range(len(chunk)),
                key=lambda a: (counts[a] > 1, chunk[a] == 1, counts[a] * chunk[a]),
            )
            counts[axis] = -(-counts[axis] // 2)
        return counts

    def _chunks(self, indices: Sequence[Shape]) -> dict[Shape, _Chunk]:
        if len(found := self._known(indices)) == len(indices):
            return found
        with self._makers:
            found |= self._known(indices)  # another thread may have made some meanwhile
            if missing := [index for index in indices if index not in found]:
                found |= self._make(missing)
        return found

    def _known(self, indices: Sequence[Shape]) -> dict[Shape, _Chunk]:
        with self._lock:
            return {index: self.kept[index] for index in indices if index in self.kept}

    def _make(self, indices: Sequence[Shape]) -> dict[Shape, _Chunk]:
        box = self._box([slice(min(along), max(along) + 1) for along in zip(*indices, strict=True)])
        denoiser = self._denoiser(box)
        reading = Reading.of(denoiser.input_for(box), given := denoiser.read(box))
        pixels = cast(denoiser.denoised(box, given), self._dtype)
        places = {index: self._box([slice(i, i + 1) for i in index]) for index in indices}
        made = {
            index: _Chunk(pixels[relative_to(place, corner_of(box))].copy(), reading)
            for index, place in places.items()
        }
        with self._lock:
            self.kept.update(made)
        return made

    def _denoiser(self, box: Box) -> BoxDenoiser:
        return self._of_channel(self._axes.along("c", corner_of(box), 0))

    def _box(self, chunks: Sequence[slice]) -> Box:
        return scaled(tuple(chunks), self.chunk, self._axes.shape)


def _spans(indices: Sequence[int], side: int) -> Iterator[_Span]:
    start = 0
    while start < len(indices):
        chunk = indices[start] // side
        stop = bisect.bisect_left(indices, (chunk + 1) * side, start)
        own, corner = indices[start:stop], chunk * side
        if isinstance(own, range):
            yield _Span(
                chunk, slice(own[0] - corner, own[-1] - corner + 1, own.step), slice(start, stop)
            )
        else:
            yield _Span(chunk, np.subtract(own, corner), slice(start, stop))
        start = stop


def _runs(spans: Sequence[_Span], most: int) -> list[list[_Span]]:
    """Of chunks that touch."""
    runs: list[list[_Span]] = []
    for span in spans:
        if not runs or len(runs[-1]) == most or runs[-1][-1].chunk + 1 != span.chunk:
            runs.append([])
        runs[-1].append(span)
    return runs
