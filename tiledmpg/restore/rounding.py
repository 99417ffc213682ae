"""Whole numbers that keep the intensity.

A smooth, dim result lies between the same two counts over wide areas, and plain rounding moves it
all one way. An ordered dither does not. It is anchored to the image, so tiles agree.
"""

from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.restore.recipe import Recipe

ROUNDINGS = ("auto", "nearest", "dither")

# Pooled time points are all rounded the same way, and each must keep its intensity as they fade.
_MOST_BIAS, _MOST_BIAS_IF_POOLED = 0.005, 0.002
_BACKGROUND = 0.1  # a quantile of the result
_SIDE = 8
_STEP_BETWEEN_PLANES = 39  # near the golden share of the 64 ranks, so that projections even out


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


def add_dither(values: Array, corner: Sequence[int], frame: int) -> None:
    """Add under half a count to each pixel of a (z, y, x) box, so that rounding has no bias."""
    ranks = np.zeros((1, 1), int)
    while len(ranks) < _SIDE:
        ranks = np.block([[4 * ranks, 4 * ranks + 2], [4 * ranks + 3, 4 * ranks + 1]])
    columns = (corner[2] + np.arange(values.shape[2])) % _SIDE
    for z, plane in enumerate(values, corner[0] + frame):
        shifted = (ranks + _STEP_BETWEEN_PLANES * z) % ranks.size
        pattern = ((shifted + 0.5) / ranks.size - 0.5).astype(values.dtype)[:, columns]
        for y in range(_SIDE):
            plane[y::_SIDE] += pattern[(corner[1] + y) % _SIDE]
