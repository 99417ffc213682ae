"""Whether an image has a detector's grain at all, or has lost it to compression."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tiledmpg.aliases import Array
from tiledmpg.noise.model import ROUNDING_VARIANCE
from tiledmpg.noise.outliers import has_specks
from tiledmpg.noise.spectrum import dct_matrix

_PATCH = 8  # JPEG's
_INDEX = np.indices((_PATCH, _PATCH)).reshape(2, -1)
_RADIUS = np.hypot(*_INDEX)
_COARSE = (_RADIUS > 0) & (_RADIUS <= 2.5)
_MIDDLE = (_RADIUS > 2.5) & (_RADIUS <= 5)
_FINE = (_RADIUS > 5) & _INDEX.all(axis=0)
_LEVELS_OF_A_DRAWING = 8
_SMALL_SAMPLE = 2**17


def is_noise_free(crops: Sequence[Array], is_rounded: bool) -> bool:
    """Whether there are lit areas without any grain, and detail elsewhere is that of edges."""
    patches = _patches(crops, 2 if sum(crop.size for crop in crops) <= _SMALL_SAMPLE else _PATCH)
    if not len(patches):
        return False
    level, power = patches[:, 0] / _PATCH, patches**2
    coarse, middle, fine = (power @ (band / band.sum()) for band in (_COARSE, _MIDDLE, _FINE))
    span = np.ptp(np.quantile(level, [0.01, 0.99]))
    varies = coarse + middle + fine > 1e-13 * level**2 + 1e-10 * span**2
    smooth = ~varies | (fine < 1e-4 * coarse)
    if is_rounded:
        # Rounding alone leaves some grain, but so little cannot come from a photon or more.
        rounded = (fine < 1.6 * ROUNDING_VARIANCE) & (level > 0.5)
        smooth |= rounded & (middle < np.maximum(2 * ROUNDING_VARIANCE, 0.03 * coarse))
    floor = ~smooth & (fine > 0.6 * middle)
    grainy = floor & (middle > 0.1 * coarse)
    # Counted photons also leave areas of exact zeros, so those prove nothing.
    lit, detailed = varies | (level != 0), np.count_nonzero(varies)
    if lit.any() and smooth.mean() <= 0.2:
        return False
    if (
        not lit.any()
        or smooth[lit].mean() > 0.2
        or len(np.unique(crops[0])) <= _LEVELS_OF_A_DRAWING
    ):
        return bool(grainy.sum() <= 0.15 * detailed and floor.sum() <= 0.4 * detailed)
    return bool(floor.sum() <= 0.15 * detailed and not has_specks(crops))


def is_jpeg(crops: Sequence[Array]) -> bool:
    """Whether fine detail was rounded away in blocks on JPEG's grid, and not between them."""
    shares = []
    for start in (0, _PATCH // 2):
        detail = np.abs(_patches([crop[::8, start:, start:] for crop in crops], _PATCH))
        varies = detail[:, 1:].sum(axis=1) > 1e-9 * detail[:, 0]
        if np.count_nonzero(varies) < max(64, len(detail) // 2):
            return False
        shares.append(np.quantile(detail[varies][:, _RADIUS > 4], 0.25))
    return bool(shares[1] > 0.01 and shares[0] < 0.75 * shares[1])


def _patches(crops: Sequence[Array], stride: int) -> Array:
    """The flattened DCT of each patch that holds no NaN."""
    basis, found = dct_matrix(_PATCH), [np.empty((0, _PATCH**2))]
    for crop in crops:
        if min(crop.shape[1:]) >= _PATCH:
            windows = sliding_window_view(crop, (_PATCH, _PATCH), axis=(1, 2))
            patches = basis @ np.ascontiguousarray(windows[:, ::stride, ::stride]) @ basis.T
            found.append(patches[np.isfinite(patches[..., 0, 0])].reshape(-1, _PATCH**2))
    return np.concatenate(found)
