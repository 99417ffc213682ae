"""The weights that ship, which `training/learned` makes, and their form for the kernels."""

import functools
import hashlib
import io
import itertools
from importlib import resources

import numpy as np

from tiledmpg.core.compiled.arena import Arena
from tiledmpg.core.compiled.simd import LANES
from tiledmpg.core.values import Array
from tiledmpg.method.steps.learned.design import DESIGNS, Design
from tiledmpg.method.steps.learned.layout import group_shape
from tiledmpg.method.steps.learned.network import biases


@functools.cache
def _stored(network: str) -> bytes:
    return (resources.files(__package__) / f"{network}.npz").read_bytes()


@functools.cache
def digest_of(network: str) -> str:
    """What names a network's weights in a record."""
    return hashlib.sha256(_stored(network)).hexdigest()


def weights_of(network: str) -> dict[str, Array]:
    return dict(np.load(io.BytesIO(_stored(network))))


@functools.lru_cache(maxsize=64)
def packed(network: str, conditions: tuple[float, ...]) -> Array:
    """All weights in one array: the skew's, and each layer's bias and matrix."""
    design, weights = DESIGNS[network], weights_of(network)
    *kernels, last = (weights[f"kernel_{at}"] for at in range(len(design.layers) + 1))
    # The first layer reads the noisy pixels, rather than what was removed from them.
    of_filtered, of_removed = np.moveaxis(kernels[0], -2, 0)
    kernels[0] = np.stack([of_filtered - of_removed, of_removed])
    parts = [weights["skew"]]
    for matrix, bias in zip(
        [*kernels, _in_groups(design, last)],
        [*biases(design, weights, np.array(conditions)), None],
        strict=True,
    ):
        parts += [np.zeros(matrix.shape[-1]) if bias is None else bias, matrix]
    aligned = Arena().take(sum(part.size for part in parts))
    return np.concatenate(parts, axis=None, out=aligned)


def _in_groups(design: Design, kernel: Array) -> Array:
    """The last kernel as a plain convolution, from the cells around a group to its pixels."""
    overlap, sides = design.overlap, group_shape(design)
    taps = [side // 2 + overlap for side in sides]
    matrix = np.zeros((*taps, kernel.shape[-2], *sides))
    for cell, pixel in itertools.product(np.ndindex(*taps), np.ndindex(*sides)):
        place = np.subtract(pixel, np.multiply(2, cell)) + 2 + overlap // 2 * 2
        if 0 <= place.min() <= place.max() < design.window:
            matrix[*cell, :, *pixel] = kernel[*place, :, 0]
    return matrix.reshape(-1, LANES)
