"""From a camera's counts to the photons that the steps work in, and back."""

from dataclasses import dataclass

import numpy as np

from tiledmpg.core.boxes import slabs
from tiledmpg.core.compiled.jit import kernel
from tiledmpg.core.compiled.simd import LANES, if_nonnegative, load, store
from tiledmpg.core.values import Array, Box, float_type
from tiledmpg.method.noise.model import NoiseModel, VarianceLine, photon_of

_LEAST_VARIANCE_IN_PHOTONS = 0.02
_LEAST_GAUSSIAN_VARIANCE = 0.05
# Beyond this a value is a marker, not a measurement, and its square would overflow float32.
MOST_PHOTONS = 1e13
_ROUNDING_ERROR = 1e-5


@dataclass(frozen=True)
class Photons:
    """The solver works on (pixel - origin) / unit, where the Gaussian part has this variance."""

    origin: float
    unit: float
    gaussian_variance: float

    @classmethod
    def of(cls, noise: NoiseModel, darkest: float) -> "Photons":
        """Photons, lifted clear of zero: the model's u >= 0 would brighten a dim background."""
        unit = photon_of(noise)
        origin = min(noise.offset, darkest) - 3 * noise.read_noise - 0.1 * unit
        gaussian_variance = max((noise.read_noise / unit) ** 2, _LEAST_GAUSSIAN_VARIANCE)
        # Exact in float32, so that the same values in any dtype give the same photons.
        return cls(float(np.float32(origin)), unit, gaussian_variance)

    def variance_line(self, noise: NoiseModel) -> VarianceLine:
        """The noise model in these units."""
        at_origin = noise.read_noise**2 + noise.gain * (self.origin - noise.offset)
        floor = max((noise.read_noise / self.unit) ** 2, _LEAST_VARIANCE_IN_PHOTONS)
        return VarianceLine(noise.gain / self.unit, at_origin / self.unit**2, floor)


def to_photons(pixels: Array, photons: Photons, target: Array) -> None:
    scale = np.float32(1 / photons.unit)
    for part in slabs(target.shape):
        above = pixels[part].astype(float_type(pixels))
        above -= photons.origin
        above = above.astype(np.float32, copy=False)
        above *= scale  # arithmetic on whole arrays is far quicker than on short rows
        target[part] = above


def load_photons(
    pixels: Array, missing: Array | None, photons: Photons, target: Array, inside: Box
) -> Array | None:
    """Put the photons in `target[inside]`, around which are zeros, and zeros for what is missing.

    Return the missing pixels, with any that are out of all range.
    """
    to_photons(pixels, photons, data := target[inside])
    if pixels.itemsize > 2 and not -MOST_PHOTONS < target.min() <= target.max() < MOST_PHOTONS:
        wild = ~(np.abs(data) < MOST_PHOTONS)
        missing = wild if missing is None else missing | wild
    if missing is not None:
        np.copyto(data, 0, where=missing)
    return missing


def subtract(pixels: Array, removed: Array) -> Array:
    """Camera counts are subtracted in float32 whatever their dtype, so that all give one result."""
    if (exact := float_type(pixels)) == np.float32:
        return np.asarray(pixels.astype(np.float32, copy=False) - removed)
    result: Array = (rounded := pixels.astype(np.float32)) - removed
    is_count = (rounded == pixels) & (np.abs(result) < 2**17)
    if is_count.all():
        return result.astype(exact)
    return np.where(is_count, result, np.subtract(pixels, removed, dtype=exact))


@kernel
def finish_residual(noisy: Array, residual: Array, scale: np.float32) -> None:
    """Scale the residual, and drop mere rounding error so that flat areas stay flat."""
    for i in range(0, noisy.size, LANES):
        removed, least = scale * load(residual, i), _ROUNDING_ERROR * load(noisy, i)
        store(residual, i, if_nonnegative(removed * removed - least * least, removed, 0))


def without_noise(
    pixels: Array, removed: Array, photons: Photons, room: Array | None = None
) -> Array:
    """The pixels as floats, less the photons that were `removed` from them.

    The result fills the start of a flat `room`, if there is one. The pixels may lie in that too.
    """
    room = np.empty(removed.size, float_type(pixels)) if room is None else room
    result = room[: removed.size].reshape(removed.shape)
    unit = np.float32(photons.unit)
    for part in slabs(result.shape):
        result[part] = subtract(pixels[part], removed[part] * unit)
    return result
