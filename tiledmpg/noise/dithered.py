"""Know one of our own dithered results, whose dither would pass for faint noise."""

from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.model import NoiseModel

_MOST_VARIANCE = 0.35  # a dither's is at most 1/4, and some of the result's own is left
_LEAST_RATIO, _FEWEST_SMOOTH = 1.12, 1000


def is_dithered(crops: Sequence[Array], model: NoiseModel) -> bool:
    """Whether the noise is that faint, and sums of 2 x 2 pixels are smoother on the grid than off.

    The dither keeps the total of each such square. Noise knows no grid.
    """
    values = np.concatenate([crop[0, ::4, ::4].ravel() for crop in crops])
    if np.mean(model.variance(values) < _MOST_VARIANCE) < 1 / 2:
        return False
    on_grid, off_grid = (
        np.concatenate([_twists(crop[:4, start:, start:]) for crop in crops]) for start in (0, 1)
    )
    if (on_grid % 1).any() or np.count_nonzero(off_grid <= 1) < _FEWEST_SMOOTH:
        return False
    return bool(np.mean(on_grid <= 1) > _LEAST_RATIO * np.mean(off_grid <= 1))


def _twists(planes: Array) -> Array:
    """The sizes of the differences along y of those along x, between the sums of squares."""
    rows, columns = (size // 2 * 2 for size in planes.shape[1:])
    pairs = planes[:, 0:rows:2, :columns] + planes[:, 1:rows:2, :columns]
    twists = np.abs(np.diff(np.diff(pairs[..., ::2] + pairs[..., 1::2]), axis=1))
    return np.asarray(twists[np.isfinite(twists)])
