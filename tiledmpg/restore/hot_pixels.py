"""Replace single pixels that are too bright and too sharp to have come through the optics."""

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.model import NoiseModel

HOT_PIXEL_REACH = 2

_HEIGHT_IN_SD = 6
_HEIGHT_IN_PHOTONS = 8
# Even a punctum of σ = 0.6 pixels lifts its four neighbours by a quarter of its height.
_MOST_SPILL = 0.12
_SIDES = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])
_RING = np.array([(y, x) for y in range(-2, 3) for x in range(-2, 3) if max(abs(y), abs(x)) == 2])


def replace_hot_pixels(pixels: Array, missing: Array | None, noise: NoiseModel) -> Array:
    """A copy of a (z, y, x) tile, with each hot pixel set to the median of its four neighbours.

    Planes are judged alone, because a camera's hot pixel is in the same place in all of them.
    """
    result = pixels.copy()
    if pixels.dtype.kind != "f" and noise.gain + noise.read_noise < 1:
        # Processed data hides its noise, and a count is the least that it can have.
        noise = NoiseModel(1.0, noise.offset)
    if min(pixels.shape[1:]) <= HOT_PIXEL_REACH:
        return result
    for z, plane in enumerate(result):
        values = plane.astype(np.float32)
        if missing is not None:
            values[missing[z]] = np.nan
        padded = np.pad(values, HOT_PIXEL_REACH, "reflect")
        highest = np.fmax(
            np.fmax(padded[1:-3, 2:-2], padded[3:-1, 2:-2]),
            np.fmax(padded[2:-2, 1:-3], padded[2:-2, 3:-1]),
        )
        least_height = max(_HEIGHT_IN_SD * noise.read_noise, _HEIGHT_IN_PHOTONS * noise.gain) / 2
        y, x = np.nonzero(values - highest > least_height)
        sides = _median_around(padded, y, x, _SIDES)
        ring = _median_around(padded, y, x, _RING)
        height, sd = values[y, x] - sides, np.sqrt(noise.variance(sides))
        hot = (height > _HEIGHT_IN_SD * sd + _HEIGHT_IN_PHOTONS * noise.gain) & (
            sides - ring < np.maximum(_MOST_SPILL * height, sd)
        )
        plane[y[hot], x[hot]] = sides[hot]
    return result


def _median_around(padded: Array, y: Array, x: Array, offsets: Array) -> Array:
    """The lower median of the pixels that are present, or NaN."""
    rows, columns = (offsets + HOT_PIXEL_REACH).T
    around = np.sort(padded[y[:, None] + rows, x[:, None] + columns], axis=1)
    middle = np.maximum(np.isfinite(around).sum(axis=1) - 1, 0) // 2
    median: Array = around[np.arange(len(around)), middle]
    return median
