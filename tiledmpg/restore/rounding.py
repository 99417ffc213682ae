"""Whole numbers that keep the intensity.

A smooth, dim result lies between the same two counts over wide areas, and plain rounding moves it
all one way. An ordered dither does not. It is anchored to the image, so tiles agree.
"""

import functools
from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.restore.recipe import Recipe

ROUNDINGS = ("auto", "nearest", "dither")

# Pooled time points are all rounded the same way, and each must keep its intensity as they fade.
_MOST_BIAS, _MOST_BIAS_IF_POOLED = 0.005, 0.002
_BACKGROUND = 0.1  # a quantile of the result
_SIDE, _SIDE_IF_POOLED = 8, 32  # a pooled background is even to within a 64th of a count
_PIXELS_AT_ONCE = 2**16
_STEP_BETWEEN_PLANES = 0.618  # the golden share of the ranks, so that projections even out


def would_bias(results: Sequence[Array], recipe: Recipe, image_size: int) -> bool:
    """Whether plain rounding would change the intensity of denoised crops, brightest first."""
    sampled, zero = sum(result.size for result in results), recipe.noise.offset
    results = [result[np.isfinite(result)] for result in results]
    if recipe.noise.offset_guessed and (values := np.concatenate(results)[::7]).size:
        # The true offset may be as high as the background, and a very dim image cannot tell.
        zero = max(zero, float(np.quantile(values, _BACKGROUND)))
    bias = intensity = 0.0
    for rank, result in enumerate(results):
        # The brightest third were picked for that, and stand for no other part of the image.
        weight = min(sampled / image_size, 1) if rank < len(results) // 3 else 1
        bias += weight * abs(np.sum(np.rint(result) - result))
        intensity += weight * np.sum(result - zero)
    return bool(bias > (_MOST_BIAS_IF_POOLED if recipe.pooling else _MOST_BIAS) * abs(intensity))


def add_dither(values: Array, corner: Sequence[int], frame: int, is_pooled: bool = False) -> None:
    """Add under half a count to each pixel of a (z, y, x) box, so that rounding has no bias."""
    ranks = _ranks(_SIDE_IF_POOLED if is_pooled else _SIDE)
    side, (rows, columns) = len(ranks), values.shape[1:]
    band = max(_PIXELS_AT_ONCE // (side * columns), 1) * side
    down, across = (
        (corner[1] + np.arange(min(band, rows))) % side,
        (corner[2] + np.arange(columns)) % side,
    )
    step = int(_STEP_BETWEEN_PLANES * ranks.size) | 1
    for z, plane in enumerate(values, corner[0] + frame):
        shifted = (ranks + step * z) % ranks.size
        pattern = ((shifted + 0.5) / ranks.size - 0.5).astype(values.dtype)[:, across][down]
        for top in range(0, rows, band):
            plane[top : top + band] += pattern[: rows - top]


@functools.cache
def _ranks(side: int) -> Array:
    """Bayer's matrix."""
    ranks = np.zeros((1, 1), int)
    while len(ranks) < side:
        ranks = np.block([[4 * ranks, 4 * ranks + 2], [4 * ranks + 3, 4 * ranks + 1]])
    return ranks
