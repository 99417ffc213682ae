"""Add a small network's correction to the filter's result.

The filter cannot tell a faint spot from a peak of the noise. The network has learned what optics
make, and reads both the result and what was removed. Its correction adds no light to any area.
"""

import functools
import hashlib
import io
import math
from dataclasses import dataclass
from importlib import resources

import numpy as np

from tiledmpg.core.boxes import box_at, corner_of, relative_to, shape_of, summed
from tiledmpg.core.compiled.arena import Arena
from tiledmpg.core.compiled.simd import LANES, whole_vectors
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.method.blur import blur_taps
from tiledmpg.method.noise.model import NoiseModel, VarianceLine
from tiledmpg.method.photons import Photons, to_photons, without_noise
from tiledmpg.method.steps.base import Aligned, Cost, Extent, Frame, Step
from tiledmpg.method.steps.learned import cells, kernels
from tiledmpg.method.steps.learned.design import FOR_PLANES, FOR_VOLUMES, Design, Span
from tiledmpg.method.steps.learned.layout import Layout, layout_of, packed
from tiledmpg.method.steps.learned.network import levelling_taps
from tiledmpg.method.steps.tv import LEAST_FLOATS

DESIGNS = {design.name: design for design in (FOR_PLANES, FOR_VOLUMES)}
_NANOSECONDS = {FOR_PLANES: 40, FOR_VOLUMES: 20}


@dataclass(frozen=True)
class Correction:
    """The learned step's settings.

    Attributes:
        network: "planes", which takes each plane alone, or "volumes".
        weights: The SHA-256 of that network's file.
        share: How much of its correction is added.
        noise_scale: Multiplies the noise power that it is told of.
        conditions: What it is told besides, as `conditions_of` gives it.
    """

    network: str
    weights: str
    share: float
    noise_scale: float
    conditions: tuple[float, ...]


@functools.cache
def _stored(network: str) -> bytes:
    return (resources.files(__package__) / f"{network}.npz").read_bytes()


@functools.cache
def digest_of(network: str) -> str:
    """What names the weights that this release has."""
    return hashlib.sha256(_stored(network)).hexdigest()


def weights_of(network: str) -> dict[str, Array]:
    return dict(np.load(io.BytesIO(_stored(network))))


@functools.lru_cache(maxsize=64)
def _packed(network: str, conditions: tuple[float, ...]) -> Array:
    weights = packed(DESIGNS[network], weights_of(network), np.array(conditions))
    (aligned := Arena().take(weights.size))[:] = weights
    return aligned


@dataclass(frozen=True)
class Learned(Step):
    """Corrects the result of the Wiener filter."""

    settings: Correction
    noise: NoiseModel
    photons: Photons

    @property
    def grid(self) -> Shape:
        design = self._design
        return design.grid if design.axes == 3 else 1, design.grid, design.grid

    def reach(self, later: Shape, aligned: Aligned) -> Shape:
        sides = zip(aligned, later, self.grid, strict=True)
        reach = self._design.reach
        return tuple(reach(is_on and not far % side) * (side > 1) for is_on, far, side in sides)

    def cost(self, extent: Extent) -> Cost:
        """It takes over the solver's arena, and needs more only for a thin tile."""
        tile = _Tile(self._design, (1, 1, 1), extent.left, box_at((0, 0, 0), extent.left))
        more = max(tile.floats - LEAST_FLOATS * extent.pixels, 0)
        memory = extent.float_size * extent.pixels + 4 * more
        return Cost(memory, extent.seconds(_NANOSECONDS[self._design]))

    @np.errstate(over="ignore", invalid="ignore")
    def apply(self, frame: Frame, box: Box) -> Frame:
        assert frame.ratios
        settings, arena, result = self.settings, frame.tile.arena, frame.result
        wanted, start = (
            relative_to(box, corner := corner_of(frame.box)),
            summed(frame.origin, corner),
        )
        tile = _Tile(self._design, start, result.shape, wanted)
        arena.reset(4 * tile.floats)
        pixels = tile.empty_pixels(arena)
        for target, values in zip(pixels, (result, frame.pixels[frame.box]), strict=True):
            to_photons(values, self.photons, target[tile.inside])
        if frame.missing is not None:
            np.copyto(pixels[:, *tile.inside], np.nan, where=frame.missing[frame.box])
        places = (at + along for at, along in zip(corner, tile.places, strict=True))
        ratios = frame.ratios[1].at(list(places))
        line = np.multiply(settings.noise_scale, self.photons.variance_line(self.noise))
        weights = _packed(settings.network, settings.conditions)
        tile.correct(pixels, weights, VarianceLine(*line), ratios, -settings.share, arena)
        removed = pixels[1][tile.inside][wanted]
        return frame.with_result(without_noise(result[wanted], removed, self.photons), box)

    @property
    def _design(self) -> Design:
        return DESIGNS[self.settings.network]


class _Tile:
    """Pixels of a `shape` that start at `origin` in the image, of which a box is `wanted`."""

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
