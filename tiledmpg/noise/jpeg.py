"""Recognise JPEG of a quality so high that the network takes its grain for a detector's."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tiledmpg.aliases import Array
from tiledmpg.noise.spectrum import dct_matrix

_BLOCK = 8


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
