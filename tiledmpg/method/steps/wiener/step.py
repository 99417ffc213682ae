"""Refine a pilot estimate by an empirical Wiener filter on the noisy data.

Blocks overlap by half and are anchored to the image. Each is tapered by a sine window and taken to
Fourier waves at half-integer frequencies. A wave keeps P² / (P² + noise power) of itself, where P
is the pilot's amplitude. The window is itself one of the basis functions and is never changed, so
no block changes the total intensity.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledmpg.core.boxes import relative_to
from tiledmpg.core.compiled.arena import Arena
from tiledmpg.core.compiled.simd import LANES, whole_vectors
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.method.noise.local import EVEN, CellMap
from tiledmpg.method.noise.model import NoiseModel, VarianceLine
from tiledmpg.method.noise.spectrum import Spectrum, dct_matrix
from tiledmpg.method.photons import Photons, finish_residual, without_noise
from tiledmpg.method.steps.base import WHOLE_AXIS, Aligned, Cost, Extent, Frame, Pilot, Step
from tiledmpg.method.steps.wiener import kernels
from tiledmpg.method.steps.wiener.blocks import Blocks, work_size
from tiledmpg.method.steps.wiener.lapped import lapped_matrix

_NANOSECONDS = 14


@dataclass(frozen=True)
class Refinement:
    """The filter's settings.

    Attributes:
        size: A block's side in y and x: 8, 16 or 32.
        depth: Its extent in z: 8 or 16; 1 to filter each plane alone; or 0 for one untapered
            block through all of a thin stack.
        noise_scale: Multiplies the noise power. Larger is smoother.
        twice: Filter first on a grid shifted by half a hop, take that as the pilot, and average the
            two results. A volume's halo makes this too costly there.
    """

    size: int
    depth: int
    noise_scale: float
    twice: bool = False

    @property
    def hops(self) -> tuple[int, int, int]:
        """The step between blocks along z, y and x; 0 where blocks do not overlap."""
        return self.depth // 2, self.size // 2, self.size // 2

    def reach(self, aligned: Aligned) -> Shape:
        """How far the filter looks past a box, which does or does not start on a hop."""
        along_z, *in_plane = (
            hop * (1 if on_hop else 2) + self.twice * (hop + hop // 2)
            for hop, on_hop in zip(self.hops, aligned, strict=True)
        )
        return along_z if self.depth else WHOLE_AXIS, *in_plane


@dataclass(frozen=True)
class Wiener(Step):
    """Filters a frame's photons, guided by the solver's pilot."""

    settings: Refinement
    noise: NoiseModel
    photons: Photons

    @property
    def grid(self) -> Shape:
        return tuple(hop or 1 for hop in self.settings.hops)

    @property
    def mixes_planes(self) -> bool:
        return self.settings.depth > 1

    def reach(self, later: Shape, aligned: Aligned) -> Shape:
        sides = zip(self.settings.reach(aligned), aligned, later, self.grid, strict=True)
        return tuple(own + is_on * (-far % hop) for own, is_on, far, hop in sides)

    def cost(self, extent: Extent) -> Cost:
        """Only the result is new memory. The rest lies in the solver's arena."""
        return Cost(4 * extent.pixels, extent.seconds(_NANOSECONDS))

    @np.errstate(over="ignore", invalid="ignore")
    def apply(self, frame: Frame, box: Box) -> Frame:
        assert frame.pilot
        assert frame.ratios
        is_stack = frame.times.stop - frame.times.start > 1
        settings = replace(self.settings, depth=1) if is_stack else self.settings
        variance, spectrum = self.photons.variance_line(self.noise), Spectrum.of(self.noise)
        wiener = WienerFilter(settings, variance, spectrum, frame.origin, frame.ratios[1])
        removed = wiener.residual(frame.pilot, frame.missing, box, frame.tile.arena)
        return frame.with_result(without_noise(frame.pixels[box], removed, self.photons), box)


@dataclass(frozen=True)
class WienerFilter:
    """The filter for one (z, y, x) tile that starts at `origin` in the image.

    `ratios` scales the variance from place to place.
    """

    settings: Refinement
    variance: VarianceLine
    spectrum: Spectrum
    origin: Shape
    ratios: CellMap = EVEN

    def residual(self, work: Pilot, missing: Array | None, keep: Box, arena: Arena) -> Array:
        """What to subtract from the noisy pixels in `keep`. The pilot is overwritten."""
        settings, hops = self.settings, self.settings.hops
        if missing is not None:
            np.copyto(work.estimate[..., : work.columns], np.nan, where=missing)
        shape = (*work.noisy.shape[:2], work.columns)
        passes = [_block_spans(self.origin, keep, hops)]
        if not settings.depth:
            passes[0][0] = range(shape[0])
        if settings.twice:
            shifted = tuple(start + hop // 2 for start, hop in zip(self.origin, hops, strict=True))
            passes.insert(0, _block_spans(shifted, relative_to(passes[0], (0, 0, 0)), hops))
        corner: Shape = (0, 0, 0)
        unused = np.empty(0, np.float32)
        if _clipped(passes[0], shape) != relative_to(passes[0], corner):
            noisy, pilot = (_extend(image, shape, passes[0], hops, arena) for image in work[:2])
            unused, corner = work.noisy.ravel(), tuple(span.start for span in passes[0])
            work = Pilot(noisy, pilot, len(passes[0][2]))

        # A block narrower than a vector reaches a little past the last row.
        size = work.noisy.size + LANES
        flat = unused[:size] if size <= unused.size else arena.take(size)
        flat.view(np.uint8).fill(0)  # faster than floats
        residual = flat[:-LANES].reshape(work.noisy.shape)
        for number, spans in enumerate(passes):
            if number:
                kernels.take_as_pilot(work.noisy.ravel(), residual.ravel(), work.estimate.ravel())
            box, ratios = relative_to(spans, corner), self._ratios(spans)
            self._add_pass(work, residual, box, ratios, missing is not None, arena)
        finish_residual(work.noisy.ravel(), residual.ravel(), np.float32(1 / len(passes)))
        return residual[relative_to(keep, corner)]

    def _ratios(self, spans: list[range]) -> Array:
        """The local level in the middle of each block, by its place in its chain."""
        middles = [
            np.array(span[hop::hop] if hop else span)
            for span, hop in zip(spans, self.settings.hops, strict=True)
        ]
        ratios = self.ratios.at(middles)
        if not self.settings.depth:
            ratios = functools.reduce(np.add, ratios)[None] / len(ratios)
        ratios = ratios if self.settings.depth > 1 else ratios.swapaxes(0, 1)
        ratios = ratios.reshape(len(ratios), -1)
        padded = np.ones((len(ratios), whole_vectors(ratios.shape[1])), np.float32)
        padded[:, : ratios.shape[1]] = ratios
        return padded

    def _add_pass(
        self, work: Pilot, residual: Array, box: Box, ratios: Array, has_gaps: bool, arena: Arena
    ) -> None:
        settings, size = self.settings, self.settings.size
        planes, rows, width = work.noisy.shape
        sides = (settings.depth or planes, size, size)
        starts = [
            np.arange(part.start, part.stop - side + 1, hop or 1)
            for part, side, hop in zip(box, sides, settings.hops, strict=True)
        ]
        blocks = Blocks(sides[0], size, settings.depth > 1, rows * width, width)
        chain = 0 if blocks.is_deep else 1
        starts[chain] = starts[chain][:1]
        z, y, x = np.ix_(*starts)
        corners = ((z * rows + y) * width + x).ravel().astype(np.int64)
        dct, spectrum, dc_gain = _tables(size, sides[0], blocks.is_deep, self.spectrum)
        line = settings.noise_scale * np.array(self.variance)
        parameters = kernels.Filter(*np.array([*line, 1 / dc_gain], np.float32))
        images = (work.noisy.ravel(), work.estimate.ravel(), residual.ravel())
        buffer = arena.take(work_size(blocks))
        kernels.estimate_residual(
            *images, corners, ratios, blocks, parameters, has_gaps, dct, spectrum, buffer
        )


def _extend(image: Array, size: Shape, spans: list[range], hops: Shape, arena: Arena) -> Array:
    """Cut `spans` from the image into padded rows, mirroring where they pass its border."""
    planes, rows, columns = map(_mirrored, spans, size, hops)
    shape = (len(planes), len(rows), whole_vectors(len(columns)))
    result = arena.take(math.prod(shape) + LANES)[:-LANES].reshape(shape)
    (inside,) = relative_to(_clipped(spans[2:], size[2:]), [spans[2].start])
    kernels.take_pixels(image, planes, rows, columns, (inside.start, inside.stop), result)
    return result


@functools.lru_cache(maxsize=64)
def _mirrored(span: range, size: int, hop: int) -> Array:
    """Where each pixel of a span is found. Past a border, that is back and forth within one hop."""
    places, start, stop = np.array(span), max(span.start, 0), min(span.stop, size)
    period = 2 * min(max(hop, 1), stop - start)
    past = np.maximum(start - 1 - places, places - stop) % period
    inward = np.minimum(past, period - 1 - past)
    mirrored = np.where(places < start, start + inward, stop - 1 - inward)
    return np.where((start <= places) & (places < stop), places, mirrored)


def _block_spans(origin: Sequence[int], keep: Box, hops: Sequence[int]) -> list[range]:
    """The extent, in the tile, of all blocks that touch `keep`."""
    return [
        range(
            (start + part.start) // hop * hop - hop - start,
            -(-(start + part.stop) // hop) * hop + hop - start,
        )
        if hop
        else range(part.start, part.stop)
        for start, part, hop in zip(origin, keep, hops, strict=True)
    ]


def _clipped(spans: list[range], shape: Shape) -> Box:
    return tuple(slice(max(s.start, 0), min(s.stop, n)) for s, n in zip(spans, shape, strict=True))


@functools.lru_cache(maxsize=64)
def _tables(
    size: int, depth: int, lapped_z: bool, spectrum: Spectrum
) -> tuple[Array, Array, float]:
    """The DCT and its inverse, each frequency's noise power, and the DC term of ones."""
    in_plane = lapped_matrix(size)
    along_z = lapped_matrix(depth) if lapped_z else dct_matrix(depth)

    def waves(matrix: Array) -> Array:
        cosines, sines = np.split(matrix, 2)
        return np.concatenate([cosines + 1j * sines, cosines - 1j * sines])

    half, tilts = size // 2, waves(along_z) if lapped_z else np.tile(along_z, (2, 1))
    power = spectrum.power([tilts, waves(in_plane)[:half], waves(in_plane)])
    order = (2, 1, 4, 0, 3) if lapped_z else (1, 2, 4, 0, 3)
    power = power.reshape(2, -1, half, 2, half).transpose(order)
    dct = np.stack([dct_matrix(depth), dct_matrix(depth).T]).astype(np.float32).ravel()
    return dct, power.astype(np.float32).ravel(), float(along_z.sum() * in_plane.sum() ** 2)
