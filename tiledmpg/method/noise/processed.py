"""Recognise JPEG of a quality so high that the network takes its grain for a detector's."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tiledmpg.core.arrays import Array
from tiledmpg.method.noise.model import NoiseModel
from tiledmpg.method.noise.spectrum import dct_matrix

_BLOCK = 8
_MOST_VARIANCE = 0.35  # a dither's is at most 1/4, and some of the result's own is left
_LEAST_RATIO, _FEWEST_SMOOTH = 1.12, 1000


def is_jpeg(crops: Sequence[Array]) -> bool:
    """Whether fine detail was rounded away in blocks on JPEG's grid, and not between them."""
    on_grid, between = (_fine_detail(crops, start) for start in (0, _BLOCK // 2))
    if min(len(on_grid), len(between)) < _BLOCK**2:
        return False
    return bool(np.quantile(on_grid, 1 / 4) < 3 / 4 * np.quantile(between, 1 / 4))


def _fine_detail(crops: Sequence[Array], start: int) -> Array:
    """The size of the fine DCT terms in each block that varies along every row."""
    blocks = [np.empty((0, _BLOCK, _BLOCK))]
    for crop in crops:
        if min(crop.shape[1:]) >= _BLOCK + start:
            windows = sliding_window_view(crop[::_BLOCK], (_BLOCK, _BLOCK), axis=(1, 2))
            blocks.append(windows[:, start::_BLOCK, start::_BLOCK].reshape(-1, _BLOCK, _BLOCK))
    pixels, basis = np.concatenate(blocks), dct_matrix(_BLOCK)
    pixels = pixels[np.isfinite(pixels).all((1, 2)) & (np.diff(pixels) != 0).any(2).all(1)]
    is_fine = np.hypot(*np.indices((_BLOCK, _BLOCK))) > _BLOCK / 2
    return np.asarray(np.abs(basis @ pixels @ basis.T)[:, is_fine])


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
