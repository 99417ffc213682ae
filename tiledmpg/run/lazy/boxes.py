"""The job's result in any box, bit for bit, without the job."""

import threading

import numpy as np

from tiledmpg.core.arrays import (
    THIN_STACK,
    Array,
    Box,
    Shape,
    corner_of,
    grown,
    map_boxes,
    pieces,
    relative_to,
    shape_of,
    whole,
)
from tiledmpg.engine.tiling.compute import compute_box
from tiledmpg.io.image.pixels import Pixels, read_input
from tiledmpg.run.prepare.denoiser import Denoiser
from tiledmpg.run.prepare.grid_rules import GridRules

# By `Axes.depth`. Both are whole blocks of any filter.
_CHUNKS = ((1, 256, 256), (THIN_STACK, 128, 128), (16, 128, 128))
_PIECES = ((1, 512, 512), (THIN_STACK, 384, 384), (32, 256, 256))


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
        """The pixels of `input_for` a box."""
        return read_input(self._pixels, self.input_for(box), self._threads)

    def denoised(self, box: Box, given: Array) -> Array:
        """The result in a box, from what was `read` for it."""
        wanted, exact = self.input_for(box), np.promote_types(self._pixels.dtype, np.float32)
        if self._halo is None:
            return compute_box(given, box, self._grid, self._denoise, exact, self._threads)
        result = np.empty(shape_of(box), exact)

        def run(piece: Box) -> None:
            placed = relative_to(piece, [-start for start in corner_of(box)])
            origin = corner_of(seen := self.input_for(placed))
            block = given[relative_to(seen, corner_of(wanted))]
            result[piece] = self._denoise(block, origin, relative_to(placed, origin))

        map_boxes(run, pieces(whole(result.shape), self._piece), self._threads)
        return result

    def _denoise(self, block: Array, origin: Shape, keep: Box) -> Array:
        with self._slots:
            return self.denoiser(block, origin, keep)
