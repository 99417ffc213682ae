"""Run a network's layers over a tile, as `layout.py` has arranged them.

Each feature is one sum in a fixed order, so a cell gets the same bits wherever it lies.
"""

from typing import Any, NamedTuple

import numpy as np

from tiledmpg.core.compiled.jit import inline, kernel, subroutine
from tiledmpg.core.compiled.registers import LANES, load, zeros
from tiledmpg.core.compiled.simd import LANES as GROUP
from tiledmpg.core.compiled.simd import absolute, makers, maximum, store
from tiledmpg.core.values import Array
from tiledmpg.method.steps.learned.cells import Cells, Grid
from tiledmpg.method.steps.learned.design import Kind
from tiledmpg.method.steps.learned.layout import CELLS_AT_ONCE, Layout
from tiledmpg.method.steps.learned.network import STRONGEST_FEATURE

_OWN, _AROUND, _FINER, _COARSER = map(int, Kind)
_RUN = 4  # pixels of a group that lie side by side
_load_run, _ = makers(_RUN)

Run = tuple[int, int]  # a row's first cell in some array, and the step to the next


class Tile(NamedTuple):
    """The filtered `pixels` and then the noisy ones, and all else that the network needs.

    `work` must start as zeros.
    """

    pixels: Array
    grid: Grid
    cells: Cells
    layout: Layout
    weights: Array
    work: Array


@inline
def _one_for_all(source: Array, at: int) -> Any:
    return source[at]


@inline
def _sums(source: Array, cells: Run, taps: Array, matrix: Array, width: int, take: Any) -> Any:
    """A vector of features for each of `CELLS_AT_ONCE`, which all stay in registers."""
    a = b = c = d = e = f = g = h = zeros(source)
    first, step = cells
    for k in range(taps.size):
        weights, at = load(matrix, k * width), np.uint64(first + taps[k])
        a += take(source, at) * weights
        b += take(source, at + np.uint64(step)) * weights
        c += take(source, at + np.uint64(2 * step)) * weights
        d += take(source, at + np.uint64(3 * step)) * weights
        e += take(source, at + np.uint64(4 * step)) * weights
        f += take(source, at + np.uint64(5 * step)) * weights
        g += take(source, at + np.uint64(6 * step)) * weights
        h += take(source, at + np.uint64(7 * step)) * weights
    return a, b, c, d, e, f, g, h


@subroutine
def _convolve(
    source: Array,
    cells: Run,
    taps: Array,
    layer: Any,
    matrix: Array,
    bias: Array,
    work: Array,
    target: Run,
    skip: int,
    count: int,
) -> None:
    """Make the features of so many cells of a row."""
    width, floor = layer.width, np.float32(0 if layer.rectifies else -np.inf)
    for x in range(0, count, CELLS_AT_ONCE):
        for j in range(0, width, LANES):
            first = cells[0] + x * cells[1]
            if layer.inputs == 1:
                sums = _sums(source, (first + j, cells[1]), taps, matrix[j:], width, load)
            else:
                sums = _sums(source, (first, cells[1]), taps, matrix[j:], width, _one_for_all)
            added = load(bias, j)
            for i in range(CELLS_AT_ONCE):
                at = (x + i) * target[1] + j
                store(work, target[0] + at, maximum(floor, sums[i] + added) + load(work, skip + at))


@inline
def _slice_at(layer: Any, index: int) -> Any:
    """Where a slice lies; or the zeros, if the tile has none such."""
    if not layer.start[0] <= index < layer.stop[0]:
        return 0
    return layer.base + index % layer.depth * layer.slice


@inline
def _within(layer: Any, row: int, column: int) -> Any:
    return (row - layer.start[1] + 1) * layer.row + (column - layer.start[2] + 1) * layer.width


@inline
def _first_read(kind: int, cell: int) -> int:
    if kind == _COARSER:
        return (cell + 1) // 2
    return cell if kind == _OWN else cell * (1 + (kind == _FINER)) - 1


@subroutine
def _list_taps(layer: Any, before: Any, index: int, taps: Array) -> None:
    """Where the inputs of a cell in this slice lie, from the first row and column that it reads."""
    count, first = 0, _first_read(layer.kind, index)
    for read in range(first, first + layer.reads[0]):
        for row in range(layer.reads[1]):
            start = _slice_at(before, read) + row * before.row
            for column in range(layer.reads[2]):
                for feature in range(layer.inputs):
                    taps[count] = start + column * before.width + feature
                    count += 1


@subroutine
def _make_row(
    layers: Array, at: int, index: int, row: int, taps: Array, weights: Array, work: Array
) -> None:
    """A layer between the first and the last."""
    layer, before, kind = layers[at], layers[at - 1], layers[at].kind
    bias, start, stop = weights[layer.bias :], layer.start[2], layer.stop[2]
    # Every other cell has the same place within a coarser one, and so the same matrix.
    parts = 1 + (kind == _COARSER)
    for column in range(start, min(start + parts, stop)):
        matrix = layer.matrix
        if kind == _COARSER:
            place = (index + 1) % 2 * 2 + (row + 1) % 2 if before.row else (index + 1) % 2
            matrix += (2 * place + (column + 1) % 2) * layer.inputs * layer.width
        first = _within(before, _first_read(kind, row), _first_read(kind, column))
        cells, skip = (first, before.width * (1 + (kind == _FINER))), 0
        if layer.skip >= 0:
            skip = _slice_at(layers[layer.skip], index) + _within(layers[layer.skip], row, column)
        target = _slice_at(layer, index) + _within(layer, row, column), parts * layer.width
        count = (stop - column + parts - 1) // parts
        _convolve(work, cells, taps, layer, weights[matrix:], bias, work, target, skip, count)
    past = _slice_at(layer, index) + _within(layer, row, stop)
    for j in range(0, layer.width, LANES):
        store(work, past + j, zeros(work))


@inline
def _place(tile: Tile, layer: Any, plane: int, index: int, row: int) -> tuple[int, int]:
    """For a row of the first level: its first cell's first pixel, and that cell's own place."""
    grid, corner = tile.grid, tile.layout.corner
    z, y = (index - corner[0], row - corner[1]) if grid.depth > 1 else (plane, index - corner[0])
    x = layer.start[2] - corner[2]
    pixel = grid.first + z * grid.depth * grid.plane + 2 * (y * grid.row + x)
    return pixel, (z * grid.shape[1] + y) * grid.shape[2] + x


@inline
def _diagonal(grid: Grid) -> int:
    """The step to the next pixel along all of the network's axes."""
    return 1 + grid.row + (grid.depth - 1) * grid.plane


@subroutine
def _see_row(tile: Tile, plane: int, index: int, row: int, taps: Array) -> None:
    """The first layer, which reads the pixels."""
    layer, (pixels, grid, cells, _, weights, work) = tile.layout.layers[0], tile
    first, cell = _place(tile, layer, plane, index, row)
    first -= (layer.reads[2] // 2 - 1) * _diagonal(grid)
    width, count, matrix = layer.width, layer.stop[2] - layer.start[2], weights[layer.matrix :]
    target = _slice_at(layer, index) + _within(layer, row, layer.start[2])
    _convolve(pixels, (first, 2), taps, layer, matrix, work, work, (target, width), 0, count)
    for x in range(count + CELLS_AT_ONCE):
        is_there = x < count and cells.sd[cell + x] > 0
        for j in range(0, width, LANES):
            at, seen = target + x * width + j, zeros(work)
            if is_there:
                if work[at] == work[at]:
                    seen = load(work, at)
                else:  # a missing pixel is taken to be at the cell's level
                    for k in range(taps.size):
                        pixel = pixels[first + 2 * x + taps[k]]
                        pixel = pixel if pixel == pixel else cells.level[cell + x]
                        seen += pixel * load(matrix, k * width + j)
                seen = seen / (cells.sd[cell + x] + absolute(seen) * (1 / STRONGEST_FEATURE))
                seen += cells.skew[cell + x] * load(weights, j) + load(weights, layer.bias + j)
            store(work, at, seen)


@subroutine
def _scale_row(tile: Tile, plane: int, index: int, row: int) -> None:
    """Take the last features from units of the noise to photons."""
    layer, work = tile.layout.layers[-2], tile.work
    _, cell = _place(tile, layer, plane, index, row)
    for x in range(layer.stop[2] - layer.start[2]):
        start = _slice_at(layer, index) + _within(layer, row, layer.start[2]) + x * layer.width
        for at in range(start, start + layer.width, LANES):
            store(work, at, tile.cells.scale[cell + x] * load(work, at))


@subroutine
def _correct_row(tile: Tile, plane: int, index: int, row: int, taps: Array) -> None:
    """The last layer. Its groups of pixels take the place of the noisy ones."""
    (pixels, grid, _, layout, weights, work), side = tile, GROUP // 2 // tile.grid.depth
    layer, before = layout.layers[-1], layout.layers[-2]
    count = (2 * (layer.stop[2] - layer.start[2]) + side - 1) // side
    cells = _within(before, row - 1, layer.start[2] - 1), side // 2 * before.width
    matrix, groups = weights[layer.matrix :], (layer.base, GROUP)
    _convolve(work, cells, taps, layer, matrix, work, work, groups, 0, count)
    first = pixels.size // 2 + _place(tile, layer, plane, index, row)[0]
    first -= (layer.reads[0] - 1) % 2 * _diagonal(grid)
    for lane in range(0, GROUP, _RUN):
        part, x = divmod(lane, side)
        at = first + part // 2 * grid.plane + part % 2 * grid.row + x
        for group in range(count):
            store(pixels, at + group * side, _load_run(work, layer.base + group * GROUP + lane))


@subroutine
def _make_slice(tile: Tile, begin: int, end: int, plane: int, index: int, taps: Array) -> None:
    """Some layers, of which only the first looks past its own cell, go row by row together."""
    layers, last = tile.layout.layers, len(tile.layout.layers) - 1
    for at in range(max(begin, 1), end):
        _list_taps(layers[at], layers[at - 1], index, taps[at])
    for row in range(layers[begin].start[1], layers[begin].stop[1]):
        for at in range(begin, end):
            own = taps[at, : layers[at].taps]
            if at == 0:
                _see_row(tile, plane, index, row, own)
            elif at == last:
                _correct_row(tile, plane, index, row, own)
            else:
                _make_row(layers, at, index, row, own, tile.weights, tile.work)
        if end == last:
            _scale_row(tile, plane, index, row)


@kernel
def correct(tile: Tile, taps: Array) -> None:
    """Replace the noisy pixels by the network's output. `taps` has the first layer's, and room."""
    layers, stops = tile.layout.layers, tile.layout.stops
    for plane in range(1 if tile.grid.depth > 1 else tile.grid.shape[0]):
        for turn in range(1, len(stops)):
            begin = 0
            for end in range(1, len(layers) + 1):
                if end == len(layers) or layers[end].kind != _OWN:
                    for index in range(stops[turn - 1, begin], stops[turn, begin]):
                        _make_slice(tile, begin, end, plane, index, taps)
                    begin = end
