"""Where a network's weights and features lie, and in what order the kernel makes them.

A layer's cells go by slice, row and column, with their features side by side. The slices of a
volume are its planes. Those of a plane are its rows, and then each has a single row. Only the few
slices that a later layer still needs are kept, in a ring, so that they stay in the cache.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from tiledmpg.core.compiled.simd import LANES, whole_vectors
from tiledmpg.core.values import Array, Shape
from tiledmpg.method.steps.learned.design import Design, Kind, Layer, Span

CELLS_AT_ONCE = 8  # along a row. What the last ones write past its end lands in some slack.
_SLACK = 2 * CELLS_AT_ONCE + 2
_LEAD = 32  # in slices of the first level: more than any layer runs ahead of the last

LAYER = np.dtype(
    [
        *((name, np.int64) for name in ("kind", "width", "skip", "rectifies")),
        *((name, np.int64) for name in ("inputs", "taps", "matrix", "bias")),
        *((name, np.int64, 3) for name in ("reads", "start", "stop")),
        *((name, np.int64) for name in ("base", "depth", "slice", "row")),
    ]
)


class Layout(NamedTuple):
    """A network, laid out for one shape of tile.

    Attributes:
        layers: A `LAYER` for each. A last one gives groups of `LANES` pixels.
        stops: For each turn, the slice up to which each layer is made.
        corner: The slice, row and column of the tile's first cell.
        floats: The size of the working memory. It starts with zeros, for what lies outside.
    """

    layers: Array
    stops: Array
    corner: Shape
    floats: int


def group_shape(design: Design) -> Shape:
    """The pixels that are corrected at once."""
    return *[2] * (design.axes - 1), LANES // 2 ** (design.axes - 1)


@functools.lru_cache(maxsize=256)
def layout_of(design: Design, cells: Span, corrected: Span) -> Layout:
    """For the `cells` of a tile along the network's axes, of which some are to be `corrected`."""
    alive = [Span(*np.array(cells))]
    while len(alive) < len(design.widths):
        alive.append(alive[-1].read_by(Kind.COARSER))
    wanted = Span(*np.array(corrected))
    spans = [
        Span(np.maximum(span.start, alive[at].start), np.minimum(span.stop, alive[at].stop))
        for span, (_, at, *_) in zip(design.needed(wanted), design.layers, strict=True)
    ]
    # A window of 4 is made up of pairs of pixels that lie between the cells.
    spans.append(Span(wanted.start, wanted.stop + design.overlap % 2))
    stops = _stops(design, spans)
    group = group_shape(design)
    last = (*(side // 2 + design.overlap for side in group), design.widths[0], LANES)
    shapes = [*list(design.kernel_shapes())[:-1], last]
    steps = [*design.layers, Layer(Kind.AROUND, 0, LANES)]
    layers, weight = np.zeros(len(steps), LAYER), design.widths[0]
    for at, (own, step, shape) in enumerate(zip(layers, steps, shapes, strict=True)):
        own["kind"], own["width"], own["rectifies"] = step.kind, step.width, step.rectifies
        own["skip"], own["inputs"] = -1 if step.skip is None else step.skip, shape[-2]
        reads = (1,) * design.axes if step.kind == Kind.COARSER else shape[:-2]
        own["reads"], own["taps"] = _with_rows(reads, 1), math.prod(reads) * shape[-2]
        own["bias"], own["matrix"] = weight, weight + step.width
        weight += step.width + math.prod(shape)
        own["start"], own["stop"] = start, stop = list(map(_with_rows, spans[at], (0, 1)))
        row = (stop[2] - start[2] + _SLACK) * step.width
        own["depth"] = _depth(steps, stops, at, start[0])
        is_tall = own["depth"] and design.axes == 3
        own["row"], own["slice"] = row * is_tall, row * (stop[1] - start[1] + 2 if is_tall else 1)
    layers["depth"] = layers["depth"].clip(1)
    sizes = [layers["slice"].max(), *(layers["depth"] * layers["slice"])]
    ends = np.cumsum(list(map(whole_vectors, sizes)))
    layers["base"] = ends[:-1]
    return Layout(layers, stops, _with_rows(cells[0], 0), int(ends[-1]))


def _with_rows(values: Shape, for_a_plane: int) -> Shape:
    return tuple(values) if len(values) == 3 else (values[0], for_a_plane, values[1])


def _stops(design: Design, spans: list[Span]) -> Array:
    """In each turn, every layer goes as far as the last one's next slice needs."""
    turns = np.arange(spans[-1].start[0] - _LEAD, spans[-1].stop[0] + 1)
    needed = design.needed(Span(turns, turns - design.overlap % 2))
    stops = np.transpose([*(span.stop for span in needed), turns])
    starts, ends = np.array(spans)[..., 0].T
    return np.ascontiguousarray(stops.clip(starts, ends), np.int64)


def _depth(steps: list[Layer], stops: Array, at: int, start: int) -> int:
    """How many slices of a layer must be kept. With none, each row is used once it is made."""
    depth = 0
    for later, step in enumerate(steps):
        is_at_once = all(each.kind == Kind.OWN for each in steps[at + 1 : later + 1])
        if at in (later - 1, step.skip) and not is_at_once:
            made = Span(stops[:-1, later], stops[1:, later])
            read = made if at == step.skip else made.read_by(step.kind)
            depth = max(depth, (stops[1:, at] - read.start.clip(start)).max())
    return depth
