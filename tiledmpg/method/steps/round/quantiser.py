"""The values that a result may take: fine steps for floats, and coarse ones if it is compact."""

import bisect
import functools
import math
from dataclasses import dataclass

import numpy as np

from tiledmpg.core.values import Array
from tiledmpg.method.noise.model import NoiseModel, findings, unit_of

COMPACT_MOVE_IN_SD = 1 / 8

_FINE_STEP_IN_SD, _FINE_STEP_IN_VALUES, _LEAST_STEP_IN_PHOTONS = 1 / 32, 1 / 64, 2**-12
_COMPACT_MOVE_IN_VALUES = 1 / 30  # or an even area of a few photons would shift
_DOUBT_OF_THE_SD = 0.95  # the fit may be a little high
_MOST_COMPACT_VALUES, _LEVELS_IN_AN_OCTAVE = 2**17, 32
_STEP_OF_TWO_BYTES = 2**-7  # the two leading bytes of a float32 have seven bits of its fraction
_EXPONENT = 0x7F800000


@dataclass(frozen=True)
class Quantiser:
    """The values of one channel's `Rounding`. Levels are taken as float32, whatever the dtype."""

    noise: NoiseModel
    is_whole: bool
    lowest: float
    compactness: float

    def snapped(self, values: Array) -> Array:
        """The nearest of the fine steps."""
        step = self._fine_step(values.astype(np.float32, copy=False))
        return np.asarray(np.rint(values / step) * step)

    def compact(self, snapped: Array, share_of_sd: float) -> Array:
        """The nearest of the compact values, where the noise has a share of the model's sd."""
        level = snapped.astype(np.float32, copy=False)
        top = math.frexp(np.abs(level).max(where=np.isfinite(level), initial=0))[1] + 1
        values, borders = _compact_values(self, share_of_sd, top)
        nearest = values[np.searchsorted(borders, snapped)]
        is_near = np.abs(nearest - snapped) <= self._most_move(level, share_of_sd)
        return np.where(is_near, nearest, snapped)

    def _fine_step(self, level: Array) -> Array:
        """A power of two, which leaves a float's last bits zero."""
        if self.is_whole:
            return np.ones_like(level)
        noise = self.noise
        quietest = (noise.variation or 1) ** -0.5 if "variation" in findings(noise) else 1
        by_noise = self._sd(level) * (quietest * _FINE_STEP_IN_SD)
        step = np.minimum(by_noise, self._size(level) * _FINE_STEP_IN_VALUES)
        step = np.maximum(step, np.float32(unit_of(noise) * _LEAST_STEP_IN_PHOTONS))
        return np.asarray((step.view(np.int32) & _EXPONENT).view(np.float32))

    def _most_move(self, level: Array, share_of_sd: float) -> Array:
        by_noise = self._sd(level) * (COMPACT_MOVE_IN_SD * _DOUBT_OF_THE_SD * share_of_sd)
        most = np.minimum(by_noise, self._size(level) * _COMPACT_MOVE_IN_VALUES)
        return np.asarray(most * self.compactness)

    def _sd(self, level: Array) -> Array:
        """`NoiseModel.variance` works in float64, and this must be quick."""
        noise, unit = self.noise, unit_of(self.noise)
        above = np.maximum(level - noise.offset, 0) / unit
        variance = noise.gain / unit * above + (noise.read_noise / unit) ** 2
        return np.asarray(unit * np.sqrt(variance))

    def _size(self, level: Array) -> Array | float:
        """Counts that cannot be negative are photons, however few, and whatever the model says."""
        return math.inf if self.lowest < 0 else np.abs(level)


@functools.lru_cache(maxsize=64)
def _compact_values(quantiser: Quantiser, share_of_sd: float, top: int) -> tuple[Array, Array]:
    """The values up to 2 ** `top`, and the borders between them. A higher `top` only adds some.

    Each lies as far as it may from the first fine step that the one before does not reach.
    """
    lowest = quantiser.lowest
    # From well below the sample, but so that most of the values are left for what lies above it.
    move = quantiser._most_move(np.array(lowest, np.float32), share_of_sd)
    value = max(2 * min(lowest, 0), lowest - float(_MOST_COMPACT_VALUES / 8 * move))
    least = math.frexp(unit_of(quantiser.noise) * _LEAST_STEP_IN_PHOTONS)[1]
    octaves = np.arange(least, max(top, math.frexp(value)[1], least) + 2)
    sizes = np.ldexp(1 + np.arange(_LEVELS_IN_AN_OCTAVE) / _LEVELS_IN_AN_OCTAVE, octaves[:, None])
    levels = np.concatenate([-sizes.ravel()[::-1], [0], sizes.ravel()]).astype(np.float32)
    fine = quantiser._fine_step(levels).clip(np.finfo(np.float32).tiny).tolist()
    moves = quantiser._most_move(levels, share_of_sd).tolist()
    starts, values = levels.tolist(), list[float]()
    step = fine[bisect.bisect(starts, value) - 1]
    value = math.ceil(value / step) * step
    while value < 2.0**top and len(values) < _MOST_COMPACT_VALUES:
        at = bisect.bisect(starts, value) - 1
        if moves[at] < fine[at]:  # nothing can be joined at this level
            value = math.ceil(starts[at + 1] / fine[at]) * fine[at]
            continue
        values.append(_plainest(value, moves[at], quantiser.is_whole))
        value = (math.floor((values[-1] + moves[at]) / fine[at]) + 1) * fine[at]
    found = np.array(values or [0.0])
    return found, (found[1:] + found[:-1]) / 2


def _plainest(value: float, move: float, is_whole: bool) -> float:
    """The highest number within a move of a value, of those that take the fewest bytes to tell.

    Blosc compresses each byte of a float apart, and would pay twice for what two of them tell. So
    all end alike. An ending off the fine steps lets each reach one more of those.
    """
    if is_whole:
        return math.floor(value + move)
    grain = math.ldexp(_STEP_OF_TWO_BYTES, math.frexp(value + move)[1] - 1)
    while (highest := (math.floor((value + move) / grain - 1 / 8) + 1 / 8) * grain) < value - move:
        grain /= 2
    return highest
