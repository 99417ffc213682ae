"""A job's result without the job: in any box, bit for bit, and as a grid of cached chunks."""

import bisect
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from zict import LRU

from tiledmpg.core.boxes import (
    box_at,
    corner_of,
    grown,
    map_in_threads,
    pieces,
    relative_to,
    scaled,
    shape_of,
    whole,
)
from tiledmpg.core.values import THIN_STACK, Array, Box, DType, Shape, float_type
from tiledmpg.engine.operations import compute_box
from tiledmpg.engine.tiling.tiles import cast
from tiledmpg.io.image.axes import Axes
from tiledmpg.io.image.pixels import Pixels, read_input
from tiledmpg.run.lazy.watching import Reading
from tiledmpg.run.prepare.denoiser import Denoiser
from tiledmpg.run.prepare.setups import GridRules

# By `Axes.depth`. Both are whole blocks of any filter.
_CHUNKS = ((1, 256, 256), (THIN_STACK, 128, 128), (16, 128, 128))
_PIECES = ((1, 512, 512), (THIN_STACK, 384, 384), (32, 256, 256))
_MOST_PIXELS_READ, _MOST_PIXELS_MADE = 2**25, 2**23  # at once, unless one chunk needs more


class BoxDenoiser:
    """Gives floats. The job's own tiles are run only if they leave a mark.

    With `in_chunks`, each box must consist of whole chunks, which need a smaller halo. Several
    threads may call it, and each piece that is denoised takes one of the `slots`.
    """

    def __init__(
        self,
        pixels: Pixels,
        denoiser: Denoiser,
        threads: int,
        in_chunks: bool = False,
        slots: threading.Semaphore | None = None,
    ) -> None:
        self._pixels, self.denoiser, self._threads = pixels, denoiser, threads
        self._slots = slots or threading.Semaphore(threads)
        axes, self._grid = denoiser.axes, denoiser.setup.grid
        step = _CHUNKS[axes.depth] if in_chunks else (1, 1, 1)
        self._halo = GridRules(axes, denoiser.recipes).halo_of_any_box(self._grid, step)
        self._piece = axes.from_volume(_PIECES[axes.depth], 1, 1)
        self.chunk: Shape = self._grid.tile if self._halo is None else axes.from_volume(step, 1, 1)

    def input_for(self, box: Box) -> Box:
        """The pixels that are read for a box."""
        if self._halo is None:
            return self._grid.input_for(box)
        return grown(box, self._halo, self._grid.shape)

    def __call__(self, box: Box) -> Array:
        return self.denoised(box, self.read(box))

    def read(self, box: Box) -> Array:
        return read_input(self._pixels, self.input_for(box), self._threads)

    def denoised(self, box: Box, given: Array) -> Array:
        """The result in a box, from what was `read` for it."""
        wanted, exact = self.input_for(box), float_type(self._pixels)
        if self._halo is None:
            return compute_box(given, box, self._grid, self._denoise, exact, self._threads)
        result = np.empty(shape_of(box), exact)

        def run(piece: Box) -> None:
            placed = relative_to(piece, [-start for start in corner_of(box)])
            origin = corner_of(seen := self.input_for(placed))
            block = given[relative_to(seen, corner_of(wanted))]
            result[piece] = self._denoise(block, origin, relative_to(placed, origin))

        map_in_threads(run, pieces(whole(result.shape), self._piece), self._threads)
        return result

    def _denoise(self, block: Array, origin: Shape, keep: Box) -> Array:
        with self._slots:
            return self.denoiser(block, origin, keep)


class _Span(NamedTuple):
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
        dtype: DType,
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
            box = self._box(box_at((each[0].chunk for each in spans), counts))
            read = math.prod(shape_of(self._denoiser(box).input_for(box)))
            if math.prod(shape_of(box)) <= _MOST_PIXELS_MADE and read <= _MOST_PIXELS_READ:
                break
            # Time points have the least to share.
            ranks = [(n > 1, side == 1, n * side) for n, side in zip(counts, chunk, strict=True)]
            axis = ranks.index(max(ranks))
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
        places = {index: self._box(box_at(index)) for index in indices}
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
            within = slice(own[0] - corner, own[-1] - corner + 1, own.step)
            yield _Span(chunk, within, slice(start, stop))
        else:
            yield _Span(chunk, np.subtract(own, corner), slice(start, stop))
        start = stop


def _runs(spans: Sequence[_Span], most: int) -> list[list[_Span]]:
    runs: list[list[_Span]] = []
    for span in spans:
        if not runs or len(runs[-1]) == most or runs[-1][-1].chunk + 1 != span.chunk:
            runs.append([])
        runs[-1].append(span)
    return runs
