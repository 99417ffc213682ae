"""Refine a pilot estimate by an empirical Wiener filter on the noisy data.

Blocks overlap by half and are anchored to the image. Each is tapered by a sine window and taken to
Fourier waves at half-integer frequencies. A wave keeps P² / (P² + noise power) of itself, where P is
the pilot's amplitude. The window is itself one of the basis functions and is never changed, so no
block changes the total intensity.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiledmpg.compiled.simd import LANES, aligned_empty, whole_vectors
from tiledmpg.noise.spectrum import Correlation, dct_matrix, noise_power
from tiledmpg.restore import wiener_kernels as kernels
from tiledmpg.solvers.model import Array

Box = tuple[slice, ...]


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

    def reach(self, aligned: tuple[bool, ...]) -> list[int]:
        """How far the filter looks past a tile, which does or does not start on a hop."""
        return [
            hop * (1 if on_hop else 2) + self.twice * (hop + hop // 2)
            for hop, on_hop in zip(self.hops, aligned, strict=True)
        ]


class VarianceLine(NamedTuple):
    """Noise variance as max(slope x level + intercept, floor)."""

    slope: float
    intercept: float
    floor: float


@dataclass(frozen=True)
class WienerFilter:
    """The filter for one (z, y, x) tile that starts at `origin` in the image."""

    settings: Refinement
    variance: VarianceLine
    correlation: Correlation
    origin: tuple[int, ...]

    def residual(self, noisy: Array, pilot: Array, missing: Array | None, keep: Box) -> Array:
        """What to subtract from `noisy[keep]`. `pilot` is overwritten."""
        if missing is not None:
            np.copyto(pilot, np.nan, where=missing)
        hops, has_gaps = self.settings.hops, missing is not None
        if self.settings.depth == 1:
            noisy, pilot, missing = noisy[keep[0]], pilot[keep[0]], None if missing is None else missing[keep[0]]
            keep = (slice(0, len(noisy)), *keep[1:])
        spans = _block_spans(noisy.shape, self.origin, keep, hops)
        if not self.settings.twice:
            return self._one_pass(noisy, pilot, has_gaps, spans)[_within(keep, spans)]
        needed = _clipped(spans, noisy.shape)
        shifted = tuple(start + hop // 2 for start, hop in zip(self.origin, hops, strict=True))
        wider = _block_spans(noisy.shape, shifted, needed, hops)
        first = self._one_pass(noisy, pilot, has_gaps, wider)
        np.subtract(noisy[needed], first[_within(needed, wider)], out=pilot[needed])
        if missing is not None:
            np.copyto(pilot, np.nan, where=missing)
        both = self._one_pass(noisy, pilot, has_gaps, spans)[_within(keep, spans)]
        both += first[_within(keep, wider)]
        both *= np.float32(0.5)
        return both

    def _one_pass(self, noisy: Array, pilot: Array, has_gaps: bool, spans: list[range]) -> Array:
        settings = self.settings
        noisy, pilot = (_extend(image, spans, settings.hops) for image in (noisy, pilot))
        planes, rows, width = noisy.shape
        size, depth = settings.size, settings.depth or planes
        blocks = kernels.Blocks(depth, size, size, settings.depth > 1, rows * width, width)
        z, y, x = np.ix_(
            np.arange(0, planes - depth + 1, settings.depth // 2 or 1),
            np.arange(0, rows - size + 1, size // 2),
            np.arange(0, len(spans[2]) - size + 1, size // 2),
        )
        corners = ((z * rows + y) * width + x).ravel().astype(np.int64)
        along_z, in_plane, spectrum, dc_gain = _tables(
            size, depth, blocks.lapped_z, self.correlation
        )
        line = settings.noise_scale * np.array(self.variance)
        parameters = kernels.Filter(*np.array([*line, 1 / dc_gain], np.float32))
        residual = aligned_empty(noisy.size, np.float32)
        residual.fill(0)
        buffers = aligned_empty(3 * depth * (size + 1) * (max(size, LANES) + 1) * LANES, np.float32)
        kernels.estimate_residual(
            *(noisy.ravel(), pilot.ravel(), residual, corners, blocks, parameters, has_gaps),
            *(along_z, in_plane, spectrum, buffers),
        )
        return residual.reshape(noisy.shape)


def lapped_matrix(size: int) -> Array:
    """The windowed transform of one axis: `size / 2` cosines, then as many sines, as rows."""
    position = (np.arange(size) + 0.5) / size
    phase = 2 * np.pi * np.outer(np.arange(size // 2) + 0.5, position)
    waves = np.concatenate([np.cos(phase), np.sin(phase)])
    matrix: Array = math.sqrt(2 / size) * waves * np.sin(np.pi * position)
    return matrix


def _extend(image: Array, spans: list[range], hops: tuple[int, ...]) -> Array:
    """Cut `spans` from the image into padded rows, mirroring where they pass its border."""
    shape = [len(span) for span in spans]
    shape[-1] = whole_vectors(shape[-1]) + LANES
    result = aligned_empty(math.prod(shape), np.float32).reshape(shape)
    result[..., len(spans[-1]) :] = 0
    inside = _clipped(spans, image.shape)
    placed = _within(inside, spans)
    result[placed] = image[inside]
    for axis, (span, known, hop) in enumerate(zip(spans, placed, hops, strict=True)):
        view = result.swapaxes(0, axis)
        # Only the last hop is mirrored, back and forth, which keeps the reach at one hop.
        indices = np.arange(known.start, known.stop)
        if before := known.start:
            view[:before] = view[np.pad(indices[:hop], (before, 0), "symmetric")[:before]]
        if after := len(span) - known.stop:
            view[known.stop : len(span)] = view[
                np.pad(indices[-hop:], (0, after), "symmetric")[-after:]
            ]
    return result


def _block_spans(
    shape: tuple[int, ...], origin: tuple[int, ...], keep: Box, hops: tuple[int, ...]
) -> list[range]:
    """The extent, in the tile, of all blocks that touch `keep`."""
    return [
        range(
            (start + part.start) // hop * hop - hop - start,
            -(-(start + part.stop) // hop) * hop + hop - start,
        )
        if hop
        else range(size)
        for size, start, part, hop in zip(shape, origin, keep, hops, strict=True)
    ]


def _clipped(spans: list[range], shape: tuple[int, ...]) -> Box:
    return tuple(slice(max(s.start, 0), min(s.stop, n)) for s, n in zip(spans, shape, strict=True))


def _within(box: Box, spans: list[range]) -> Box:
    return tuple(
        slice(b.start - s.start, b.stop - s.start) for b, s in zip(box, spans, strict=True)
    )


@functools.lru_cache(maxsize=64)
def _tables(
    size: int, depth: int, lapped_z: bool, correlation: Correlation
) -> tuple[Array, Array, Array, float]:
    """The packed matrices, the noise power of each frequency, and the DC term of a level of 1."""
    in_plane = lapped_matrix(size)
    along_z = lapped_matrix(depth) if lapped_z else dct_matrix(depth)
    power = noise_power(correlation, (along_z, in_plane, in_plane))
    for axis in (0, 1, 2) if lapped_z else (1, 2):
        power = np.mean(np.split(power, 2, axis), axis=0)
    packed_z = (
        _pack(along_z) if lapped_z else np.stack([along_z, along_z.T]).astype(np.float32).ravel()
    )
    dc_gain = along_z.sum() * in_plane.sum() ** 2
    return packed_z, _pack(in_plane), power.astype(np.float32).ravel(), float(dc_gain)


def _pack(matrix: Array) -> Array:
    """The folded cosines and sines, then their transposes, with every four rows interleaved."""
    half = len(matrix) // 2
    cosines, sines = matrix[:half, :half], matrix[half:, :half]
    rows = np.concatenate([cosines, sines, cosines.T, sines.T])
    return rows.reshape(-1, 4, half).swapaxes(1, 2).astype(np.float32).ravel()
