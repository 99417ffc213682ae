"""What the networks compute, for NumPy, which the kernels are held to, and for training."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tiledmpg.core.values import Array
from tiledmpg.method.blur import blur_in_numpy
from tiledmpg.method.steps.learned.design import Design, Kind

STRONGEST_FEATURE = 8.0  # in sd
# Where the filter removed next to nothing there is no noise, and nothing to give back.
LEAST_REMOVED = 0.05
# In the pixel's own sd. Its cell's may be far larger, as beside a cosmic ray.
LARGEST_CORRECTION = 4.0
LEAST_WEIGHT = 1e-20


class Images(NamedTuple):
    """In photons, by (image, *axes), with even sides. Missing pixels are NaN in both.

    Attributes:
        ratios: For each cell, the variance over the `line`'s.
        line: For each image: slope, intercept and floor.
        conditions: For each image, what is known of its noise and its filter.
    """

    filtered: Any
    noisy: Any
    ratios: Any
    line: Any
    conditions: Any


def _convolved(values: Array, kernel: Array, stride: int, margin: int) -> Array:
    *taps, inputs, _ = kernel.shape
    axes = tuple(range(1, 1 + len(taps)))
    padded = np.pad(values, [(0, 0), *[(margin, margin)] * len(taps), (0, 0)])
    windows = sliding_window_view(padded, taps, axes)[:, *[slice(None, None, stride)] * len(taps)]
    windows = windows.reshape(*windows.shape[: 2 + len(taps)], -1)
    kernel = kernel.reshape(-1, *kernel.shape[-2:])
    if inputs < values.shape[-1]:
        return np.asarray(np.einsum("...it,ti->...i", windows, kernel[:, 0]))
    return np.tensordot(windows, kernel, ((-1, -2), (0, 1)))


def _spread(values: Array, kernel: Array) -> Array:
    taps, cells = kernel.shape[:-2], values.shape[1:-1]
    sides = (2 * count - 2 + side for count, side in zip(cells, taps, strict=True))
    result = np.zeros((len(values), *sides, kernel.shape[-1]))
    for tap in np.ndindex(taps):
        places = (slice(at, at + 2 * count, 2) for at, count in zip(tap, cells, strict=True))
        result[:, *places] += values @ kernel[tap]
    return result


class Operations(NamedTuple):
    """What differs between NumPy and PyTorch. Features lie along the last axis.

    Attributes:
        convolved: With a kernel, a stride and a margin of zeros.
        spread: The transposed convolution, with a stride of 2.
    """

    convolved: Callable[[Any, Any, int, int], Any] = _convolved
    spread: Callable[[Any, Any], Any] = _spread
    relu: Callable[[Any], Any] = lambda values: np.maximum(values, 0)
    stacked: Callable[[Any, int], Any] = np.stack
    where: Callable[[Any, Any, Any], Any] = np.where
    array: Callable[[Array], Any] = np.asarray


def biases(design: Design, weights: Mapping[str, Any], conditions: Any) -> list[Any]:
    """Each layer's, for each image. Those that a bend follows depend on the conditions."""
    hidden = (conditions @ weights["conditions"]).clip(min=0)
    return [
        hidden @ weights[f"bias_{at}"] if layer.rectifies or not at else None
        for at, layer in enumerate(design.layers)
    ]


def levelling_taps(design: Design) -> Array:
    """A binomial blur."""
    order = 2 * design.levelling
    return np.array([math.comb(order, at) / 2**order for at in range(order + 1)], np.float32)


def forward(design: Design, weights: Mapping[str, Any], images: Images, do: Operations) -> Any:
    """What to add to each filtered pixel."""
    axes, overlap = design.axes, design.overlap
    for_each_image = (slice(None), *[None] * (axes + 1))
    is_present = images.filtered[..., None] == images.filtered[..., None]
    filtered, noisy = (do.where(is_present, each[..., None], 0) for each in images[:2])
    present, ones = filtered * 0 + is_present, do.array(np.ones((2,) * axes + (1, 1), np.float32))

    def sums(pixels: Any) -> Any:
        return do.convolved(pixels, ones, 2, 0)

    count = sums(present)
    level, removed = (sums(each) / count.clip(min=1) for each in (filtered, abs(noisy - filtered)))
    slope, intercept, floor = (each[for_each_image] for each in images.line.T)
    ratios = images.ratios[..., None]
    variance = ratios * (slope * level + intercept).clip(min=floor)
    sd, photon = variance**0.5, ratios * slope

    # A missing pixel is taken to be at the cell's level, of which the features know nothing.
    inputs = do.stacked([filtered[..., 0], (noisy - filtered)[..., 0], present[..., 0]], -1)
    kernel, each_bias = weights["kernel_0"], biases(design, weights, images.conditions)
    seen = do.convolved(inputs[..., :2], kernel, 2, overlap)
    seen = seen - level * do.convolved(inputs[..., 2:], kernel[..., :1, :], 2, overlap)
    skew = photon / (variance + photon**2) ** 0.5
    values = seen / (sd + abs(seen) / STRONGEST_FEATURE) + skew * weights["skew"]
    features = [(values + each_bias[0][for_each_image[:-1]]) * (count > 0)]

    for at, layer in enumerate(design.layers[1:], 1):
        kernel = weights[f"kernel_{at}"]
        if layer.kind == Kind.COARSER:
            assert layer.skip is not None
            inside = (slice(1, 1 + side) for side in features[layer.skip].shape[1:-1])
            values = do.spread(features[-1], kernel)[:, *inside]
        else:
            stride, margin = 1 + (layer.kind == Kind.FINER), int(layer.kind != Kind.OWN)
            values = do.convolved(features[-1], kernel, stride, margin)
        if layer.rectifies:
            values = do.relu(values + each_bias[at][for_each_image[:-1]])
        features.append(values if layer.skip is None else values + features[layer.skip])

    scale = (removed / LEAST_REMOVED).clip(max=sd)
    correction = do.spread(features[-1] * scale, weights[f"kernel_{len(features)}"])
    leeway = do.spread(ratios * (scale / sd) ** 2, ones) * present
    leeway = leeway * (slope * filtered + intercept).clip(min=floor)
    most = LARGEST_CORRECTION * leeway**0.5
    correction = correction[:, *[slice(overlap, -overlap)] * axes].clip(-most, most)

    def blurred(cells: Any) -> Any:
        for axis in range(1, 1 + axes):
            matrix = do.array(_blur_matrix(design, cells.shape[axis]))
            cells = (cells.swapaxes(axis, -1) @ matrix).swapaxes(axis, -1)
        return cells

    # One blur gathers the sum and hands it out, so it is taken back exactly.
    rates = blurred(blurred(sums(correction)) / blurred(sums(leeway)).clip(min=LEAST_WEIGHT))
    return (correction - do.spread(rates, ones) * leeway)[..., 0]


@functools.cache
def _blur_matrix(design: Design, size: int) -> Array:
    units = np.eye(size, dtype=np.float32)[:, None]
    return blur_in_numpy(units, levelling_taps(design), np.ones(1, np.float32))[:, 0]
