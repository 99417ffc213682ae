"""Everything that decides one channel's result. It is fixed before any tile runs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.local import LocalLevel
from tiledmpg.noise.missing import Padding
from tiledmpg.noise.model import NoiseModel
from tiledmpg.restore.hot_pixels import HOT_PIXEL_REACH
from tiledmpg.restore.wiener import Refinement, VarianceLine
from tiledmpg.solvers.fused import Solver

Triple = tuple[int, int, int]

_TAP_STEPS = 4096
_LEAST_VARIANCE_IN_PHOTONS = 0.02
_LEAST_GAUSSIAN_VARIANCE = 0.05
_MOST_READ_NOISE_IN_PHOTONS = 30


class Photons(NamedTuple):
    """The solver works on (pixel - origin) / unit, where the Gaussian part has this variance."""

    origin: float
    unit: float
    gaussian_variance: float

    @classmethod
    def of(cls, noise: NoiseModel, darkest: float) -> "Photons":
        """Photons, lifted clear of zero: the model's u >= 0 would brighten a dim background."""
        unit = max(noise.gain, noise.read_noise / _MOST_READ_NOISE_IN_PHOTONS)
        origin = min(noise.offset, darkest) - 3 * noise.read_noise - 0.1 * unit
        gaussian_variance = max((noise.read_noise / unit) ** 2, _LEAST_GAUSSIAN_VARIANCE)
        # Exact in float32, so that the same values in any dtype give the same photons.
        return cls(float(np.float32(origin)), unit, gaussian_variance)

    def variance_line(self, noise: NoiseModel) -> VarianceLine:
        """The noise model in these units."""
        at_origin = noise.read_noise**2 + noise.gain * (self.origin - noise.offset)
        floor = max((noise.read_noise / self.unit) ** 2, _LEAST_VARIANCE_IN_PHOTONS)
        return VarianceLine(noise.gain / self.unit, at_origin / self.unit**2, floor)


@dataclass(frozen=True)
class Adaptation:
    """How the TV weight follows the signal.

    Attributes:
        photons: The units of the solver.
        blur: The σ, along z and in the plane, of the blur that gives the local level and the start.
        smoothing: How far TV may move a pixel for each edge, in standard deviations of its noise.
    """

    photons: Photons
    blur: tuple[float, float]
    smoothing: float
    local: LocalLevel | None = None


@dataclass(frozen=True)
class Recipe:
    """No `solver` leaves the image as it is; no `adaptation` solves the model as written."""

    noise: NoiseModel
    padding: Padding
    hot_pixels: bool = False
    solver: Solver | None = None
    adaptation: Adaptation | None = None
    refinement: Refinement | None = None

    @property
    def hops(self) -> Triple:
        """Tiles that start on multiples of these need the smallest halo."""
        z, y, x = self.refinement.hops if self.refinement else (1, 1, 1)
        return z or 1, y, x

    def reach(self, aligned: tuple[bool, ...] = (True, True, True)) -> Triple:
        """The halo along z, y and x with which a tile's result is exactly the whole image's."""
        in_plane = self.padding.reach + HOT_PIXEL_REACH * self.hot_pixels
        if self.solver is None:
            return 0, in_plane * self.hot_pixels, in_plane * self.hot_pixels
        blur_z, blur = map(blur_radius, self.adaptation.blur) if self.adaptation else (0, 0)
        spikes = int(self.adaptation is not None)
        solver_z = self.solver.reach if self.solver.coupling[0] else 0
        before = (blur_z + solver_z, *[in_plane + spikes + blur + self.solver.reach] * 2)
        after = self.refinement.reach(aligned) if self.refinement else (0, 0, 0)
        z, y, x = (first + second for first, second in zip(before, after, strict=True))
        return z, y, x

    def working_bytes(self, shape: tuple[int, ...], itemsize: int) -> int:
        """The most memory that `restore_tile` takes for a (z, y, x) tile with its halo."""
        pixels = shape[0] * shape[1] * (shape[2] + 16)
        if self.solver is None:
            return pixels * 8
        floats = self.solver.field_count(shape[0]) + 1 + bool(self.solver.tol)
        float_size = 8 if self.adaptation is None and itemsize > 4 else 4
        return pixels * (floats * float_size + 2 + itemsize * self.hot_pixels)

    def seconds_per_pixel(self) -> float:
        """Roughly what a pixel costs on one current core.

        A solver with a tolerance counts 300 steps.
        """
        if self.solver is None:
            return 2e-9
        steps = min(self.solver.iterations, 300) if self.solver.tol else self.solver.iterations
        return 1e-9 * (10 + 2.5 * steps + 18 * (self.refinement is not None))


def blur_radius(sigma: float) -> int:
    """Where the Gaussian is cut off."""
    return math.ceil(2 * sigma - 0.5) if sigma >= 0.35 else 0


def blur_taps(sigma: float) -> Array:
    """A Gaussian whose taps sum to exactly one, so that weighting by ones changes no bit."""
    radius = blur_radius(sigma)
    shape = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-3)) ** 2)
    steps = np.rint(shape / shape.sum() * _TAP_STEPS)
    steps[radius] += _TAP_STEPS - steps.sum()
    taps: Array = (steps / _TAP_STEPS).astype(np.float32)
    return taps
