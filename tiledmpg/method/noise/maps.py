"""A camera's calibration of each pixel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tiledmpg.core.boxes import shape_of
from tiledmpg.core.values import Array, Box


class Maps(NamedTuple):
    """A camera's maps, which give each pixel the mean offset and the mean gain.

    Attributes:
        scale: The mean gain over the pixel's.
        shift: What to add after scaling, if the offsets are known.
        excess: The variance beyond the median pixel's, if that is known.
    """

    scale: Array
    shift: Array | None = None
    excess: Array | None = None

    @classmethod
    def of(cls, offset: Array | None, variance: Array | None, gain: Array | None) -> "Maps":
        shape = next(each.shape for each in (offset, variance, gain) if each is not None)
        scale = np.ones(shape, np.float32) if gain is None else _mean(gain) / gain
        shift = None if offset is None else _mean(offset) - scale * offset
        if variance is None:
            return cls(scale, shift)
        excess = variance * scale**2
        return cls(scale, shift, np.maximum(excess - np.median(excess), 0))

    def under(self, box: Box, z_axis: int) -> "Maps":
        frame = box[:z_axis] + box[z_axis + 1 :]
        shape = shape_of(box)
        return self._each(lambda a: np.broadcast_to(np.expand_dims(a[frame], z_axis), shape))

    def within(self, box: Box) -> "Maps":
        return self._each(lambda values: values[box])

    def corrected(self, pixels: Array, offset: float) -> Array:
        """Pixels without the fixed pattern. Without an offset map, all have this `offset`."""
        result: Array = pixels * self.scale
        result += np.float32(offset) * (1 - self.scale) if self.shift is None else self.shift
        return result

    def _each(self, change: Callable[[Array], Array]) -> "Maps":
        shift, excess = (None if each is None else change(each) for each in self[1:])
        return Maps(change(self.scale), shift, excess)


def _mean(values: Array) -> np.float32:
    return np.float32(values.mean(dtype=np.float64))
