"""The arrays of one tile, and the kernels that run on them in turn."""

import math

import numpy as np

from tiledmpg.core.boxes import box_at, corner_of, shape_of
from tiledmpg.core.compiled.arena import Arena
from tiledmpg.core.compiled.simd import LANES, whole_vectors
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.method.blur import blur_taps
from tiledmpg.method.noise.model import VarianceLine
from tiledmpg.method.steps.learned import cells, kernels
from tiledmpg.method.steps.learned.design import Design, Span
from tiledmpg.method.steps.learned.layout import Layout, layout_of
from tiledmpg.method.steps.learned.network import levelling_taps


class Workspace:
    """Pixels of a `shape` that start at `origin` in the image, of which a box is `wanted`.

    Attributes:
        places: Along each axis, the first pixel of each cell.
    """

    def __init__(self, design: Design, origin: Shape, shape: Shape, wanted: Box) -> None:
        self._design, is_volume = design, design.axes == 3
        cell, around = np.array([1 + is_volume, 2, 2]), np.array([is_volume, 1, 1]) * design.overlap
        # Only the place within the coarsest cell matters, so like tiles share their layout.
        start = np.mod(origin, (design.grid if is_volume else 1, design.grid, design.grid))
        first, stop = start // cell, -(-(start + shape) // cell)
        counts, before = (stop - first).tolist(), start - first * cell
        padded = (counts[0], counts[1], whole_vectors(counts[2]))
        self.shape = tuple((cell * padded + (*(2 * around[:2]), LANES)).tolist())
        self.inside = box_at((around + before).tolist(), shape)
        self.places = [
            np.arange(n) * side - at for n, side, at in zip(padded, cell, before, strict=True)
        ]
        steps = self.shape[1] * self.shape[2], self.shape[2]
        self._grid = cells.Grid(padded, counts[2], 1 + is_volume, int(around @ (*steps, 1)), *steps)
        corner = start + corner_of(wanted)
        levelled = np.clip(design.levelled(Span(corner, corner + shape_of(wanted))), first, stop)
        spans = (
            tuple(tuple(ends[-design.axes :].tolist()) for ends in each)
            for each in ((first, stop), levelled)
        )
        self._layout: Layout = layout_of(design, *spans)

    @property
    def floats(self) -> int:
        """Of working memory."""
        for_cells = len(cells.Cells._fields) * math.prod(self._grid.shape)
        return 2 * math.prod(self.shape) + for_cells + self._layout.floats + 6 * LANES

    def empty_pixels(self, arena: Arena) -> Array:
        """Room for the filtered and the noisy ones, which go `inside`. All around is NaN."""
        pixels = arena.take(2 * math.prod(self.shape)).reshape(2, *self.shape)
        for axis, part in enumerate(self.inside, 1):
            along = pixels.swapaxes(0, axis)
            along[: part.start] = along[part.stop :] = np.nan
        return pixels

    def correct(
        self,
        pixels: Array,
        weights: Array,
        line: VarianceLine,
        ratios: Array,
        factor: float,
        arena: Arena,
    ) -> None:
        """Replace the noisy pixels by `factor` times the correction."""
        grid, (filtered, noisy) = self._grid, pixels.reshape(2, -1)
        known = cells.Cells(*arena.take(5 * math.prod(grid.shape)).reshape(5, -1))
        line = VarianceLine(*np.array(line, np.float32))
        cells.measure(
            filtered, noisy, grid, line, ratios.astype(np.float32, copy=False).ravel(), known
        )
        (work := arena.take(self._layout.floats)).view(np.uint8).fill(0)
        layers, side = self._layout.layers, self._design.window
        window = np.indices((2, side if grid.depth > 1 else 1, side, side)).reshape(4, -1)
        reads = np.empty((len(layers), layers["taps"].max()), np.int64)
        reads[0, : window.shape[1]] = (noisy.size, grid.plane, grid.row, 1) @ window
        kernels.correct(
            kernels.Tile(pixels.ravel(), grid, known, self._layout, weights, work), reads
        )
        taps = levelling_taps(self._design)
        along_z = taps if grid.depth > 1 else blur_taps(0)
        cells.level_out(filtered, noisy, grid, known, (along_z, taps), np.float32(factor))
