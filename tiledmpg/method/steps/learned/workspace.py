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
from tiledmpg.method.steps.learned.layout import layout_of
from tiledmpg.method.steps.learned.network import levelling_taps


class Workspace:
    """For pixels of a `shape` that start at `origin` in the image, of which a box is `wanted`.

    Fill what `take_pixels` gives, and then `correct`.

    Attributes:
        places: Along each axis, the first pixel of each cell.
    """

    def __init__(self, design: Design, origin: Shape, shape: Shape, wanted: Box) -> None:
        self._design, is_volume = design, design.axes == 3
        cell, around = np.array([1 + is_volume, 2, 2]), np.array([is_volume, 1, 1]) * design.overlap
        # Only the place within the coarsest cell matters, so like tiles share their layout.
        start = np.mod(origin, (design.grid if is_volume else 1, design.grid, design.grid))
        first, stop = start // cell, -(-(start + shape) // cell)
        (planes, rows, columns), before = (stop - first).tolist(), start - first * cell
        counts = planes, rows, whole_vectors(columns)
        self.places = list(map(np.arange, -before, cell * counts - before, cell))
        self._shape = tuple((cell * counts + (*(2 * around[:2]), LANES)).tolist())
        self._inside = box_at((around + before).tolist(), shape)
        steps = self._shape[1] * self._shape[2], self._shape[2]
        self._grid = cells.Grid(counts, columns, 1 + is_volume, int(around @ (*steps, 1)), *steps)
        corner = start + corner_of(wanted)
        levelled = np.clip(design.levelled(Span(corner, corner + shape_of(wanted))), first, stop)
        ends = np.array([first, stop, *levelled])[:, -design.axes :].tolist()
        self._layout = layout_of(
            design, *(Span(*map(tuple, each)) for each in (ends[:2], ends[2:]))
        )
        for_cells = len(cells.Cells._fields) * math.prod(counts)
        self._sizes = 2 * math.prod(self._shape), for_cells, self._layout.floats

    @property
    def floats(self) -> int:
        """Of working memory."""
        return sum(self._sizes)

    def take_pixels(self, arena: Arena) -> Array:
        """Room for the filtered photons and the noisy ones. All else in the arena is let go."""
        arena.reset(4 * self.floats)
        # One block, since the last vectors of the first two parts are read past their ends.
        block, ends = arena.take(self.floats), np.cumsum(self._sizes[:-1])
        self._pixels, self._cells, self._work = np.split(block, ends)
        both = self._pixels.reshape(2, *self._shape)
        for axis, part in enumerate(self._inside, 1):
            along = both.swapaxes(0, axis)
            along[: part.start] = along[part.stop :] = np.nan
        return both[:, *self._inside]

    def correct(self, weights: Array, line: VarianceLine, ratios: Array, factor: float) -> None:
        """Replace the noisy photons that are wanted by `factor` times their correction."""
        grid, layout, (filtered, noisy) = self._grid, self._layout, self._pixels.reshape(2, -1)
        known = cells.Cells(*self._cells.reshape(len(cells.Cells._fields), -1))
        cells.measure(filtered, noisy, grid, line, ratios.astype("f4", copy=False).ravel(), known)
        self._work.view(np.uint8).fill(0)  # faster than floats
        tile = kernels.Tile(self._pixels, grid, known, layout, weights, self._work)
        kernels.correct(tile, self._taps())
        across = levelling_taps(self._design)
        taps = across if grid.depth > 1 else blur_taps(0), across
        cells.level_out(filtered, noisy, grid, line, known, taps, np.float32(factor))

    def _taps(self) -> Array:
        """Where the pixels of a window lie, and room for the other layers' taps."""
        grid, layers, side = self._grid, self._layout.layers, self._design.window
        window = np.indices((2, side if grid.depth > 1 else 1, side, side)).reshape(4, -1)
        taps = np.empty((len(layers), layers["taps"].max()), np.int64)
        taps[0, : window.shape[1]] = (self._pixels.size // 2, grid.plane, grid.row, 1) @ window
        return taps
