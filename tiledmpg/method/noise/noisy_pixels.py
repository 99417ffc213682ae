"""Pixels that are noisier than their neighbours, as on an sCMOS camera."""

import math
from collections.abc import Sequence

import numpy as np

from tiledmpg.core.boxes import corner_of, grown, pieces, relative_to, whole
from tiledmpg.core.compiled.arena import scratch
from tiledmpg.core.compiled.jit import inline, kernel
from tiledmpg.core.compiled.simd import (
    LANES,
    Vector,
    if_nonnegative,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    whole_vectors,
    zeros,
)
from tiledmpg.core.values import Array
from tiledmpg.method.noise.features import PATCH, by_pixel, inner
from tiledmpg.method.noise.local import LocalLevel
from tiledmpg.method.noise.model import NoiseModel, Term, VarianceLine, is_silent, unit_of
from tiledmpg.method.noise.readings import CellNoise

PLANES_POOLED, RING_REACH = 8, 2

_DOUBT = 13  # see `keep_excess_noise`
_NOISY_IN_SD, _LEAST_SHARE = 4.5, 1e-4
PIXELS_AT_ONCE = 2**18
_SPOT_OVER_LIFT, _TEXTURE_OVER_SCATTER = 1.5, 4


def share_of_noisy_pixels(cells: CellNoise, crops: Sequence[Array], model: NoiseModel) -> float:
    """Judged by lone peaks and dips in cells that show mostly noise.

    Zero if chance could explain them, or if mending would take more specimen than noise.
    """
    patches = cells.patches_in(crops)
    apart, due = (each[..., :PATCH] for each in _deviations(patches, model, 1))
    due = due * np.maximum(LocalLevel.of(model, is_deep=False).by_pixel(patches, model), 1)
    surprise = inner(apart / np.sqrt(due))
    is_quiet = by_pixel((cells.share > 1 / 2) & cells.is_measured)
    taken = np.where(np.abs(surprise) > _NOISY_IN_SD, inner(apart), 0)
    # Light makes lone peaks, and a stain lone dips. Noise makes as many of both.
    lone = min((taken[is_quiet & (sign * taken > 0)] for sign in (1, -1)), key=len)
    if len(lone) <= _LEAST_SHARE * is_quiet.sum() + 1:
        return 0.0
    of_noise = 2 * np.sum(lone**2) / is_quiet.sum()
    of_specimen = np.mean(taken[by_pixel(cells.is_measured)] ** 2) - of_noise
    return float(f"{2 * len(lone) / is_quiet.sum():.2g}") if of_specimen < of_noise else 0.0


def excess_noise(values: Array, model: NoiseModel, excess: Array | None) -> Array:
    """What to subtract from a (z, y, x) array, so that noisy pixels count as little as they should.

    `excess` is each pixel's variance beyond the line's, if a camera's map tells it.
    """
    columns, share = values.shape[2], model.noisy_pixels
    # A pixel is held against the noisier parts of the image.
    apart, due = _deviations(values, model, math.sqrt(model.variation or 1))
    known = np.zeros_like(apart)
    if excess is not None:
        known[..., :columns] = excess / unit_of(model) ** 2
    evidence = (len(values), PLANES_POOLED * bool(share), np.float32(_DOUBT if share else np.inf))
    keep_excess_noise(apart.ravel(), due.ravel(), known.ravel(), *evidence)
    apart *= np.float32(unit_of(model))
    return apart[..., :columns]


def excess_noise_in_numpy(values: Array, model: NoiseModel, excess: Array | None) -> Array:
    """What `excess_noise` computes, where no pixel is missing and the noise does not vary."""
    padded = np.pad(values, ((0, 0), (2, 2), (2, 2)), "reflect")

    def trimmed(*places: tuple[int, int]) -> Array:
        return np.sort([np.roll(padded, at, (1, 2))[:, 2:-2, 2:-2] for at in places], axis=0)[1:-1]

    around = trimmed(*((y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x))
    near, far = around.mean(axis=0), trimmed((0, 2), (0, -2), (2, 0), (-2, 0)).mean(axis=0)
    apart, variance = values - near, model.variance(near)
    due = variance + _SPOT_OVER_LIFT**2 * np.maximum((near - far) ** 2 - variance, 0)
    due += _TEXTURE_OVER_SCATTER * np.maximum(around.var(axis=0) - 2 * variance, 0)
    pooled = np.abs(np.subtract.outer(*[np.arange(len(values))] * 2)) <= PLANES_POOLED
    count = pooled.sum(axis=1)[:, None, None]
    seen = np.tensordot(pooled, apart**2 / due, 1) / count
    odds = (seen / (1 + _DOUBT / count**0.625)) ** 8 if model.noisy_pixels else 0
    ratio = np.maximum(seen * odds / (1 + odds), 0 if excess is None else excess / due)
    return np.asarray(apart * ratio / (1 + ratio))


def _deviations(values: Array, model: NoiseModel, scale: float) -> tuple[Array, Array]:
    """`deviations` in the model's unit, for `scale` times its variance."""
    planes, rows, columns = values.shape
    width = whole_vectors(columns + 2 * RING_REACH)
    flat = np.zeros(planes * (rows + 2 * RING_REACH) * width + LANES, np.float32)
    padded = flat[:-LANES].reshape(planes, -1, width)
    margins = [(0, 0), (RING_REACH,) * 2, (RING_REACH,) * 2]
    padded[..., : columns + 2 * RING_REACH] = np.pad(values - model.offset, margins, "reflect")
    flat /= np.float32(unit_of(model))
    dark = (model.read_noise / unit_of(model)) ** 2
    line = np.array([model.gain / unit_of(model), dark, max(dark, float(np.finfo(np.float32).eps))])
    apart, due = np.empty((2, planes, rows, width), np.float32)
    scaled = VarianceLine(*(scale * line).astype(np.float32))
    deviations(flat, padded.shape, scaled, apart.ravel(), due.ravel())
    return apart, due


def noisy_pixels_reach(model: NoiseModel, has_excess: bool) -> tuple[int, int, int]:
    """How far `without_noisy_pixels` looks."""
    if is_silent(model) or not (model.noisy_pixels or has_excess):
        return 0, 0, 0
    return PLANES_POOLED * bool(model.noisy_pixels), RING_REACH, RING_REACH


def without_noisy_pixels(values: Array, model: NoiseModel, excess: Array | None) -> Array:
    """(z, y, x) floats less their `excess_noise`, a few rows at a time."""
    if not any(reach := noisy_pixels_reach(model, excess is not None)):
        return values
    result, (planes, _, columns) = np.empty_like(values), values.shape
    rows = max(PIXELS_AT_ONCE // (planes * columns), 8 * RING_REACH)
    for band in pieces(whole(values.shape), (planes, rows, columns)):
        seen = grown(band, reach, values.shape)
        parts = excess_noise(values[seen], model, None if excess is None else excess[seen])
        np.subtract(values[band], parts[relative_to(band, corner_of(seen))], out=result[band])
    return result


def mending_bias(
    crops: Sequence[Array], excess: Sequence[Array | None], model: NoiseModel
) -> float:
    """What `without_noisy_pixels` takes from a pixel on average, since photons scatter lopsidedly.

    It is a hundredth of a photon or so.
    """
    if not any(noisy_pixels_reach(model, excess[0] is not None)):
        return 0.0
    pairs = zip(crops, excess, strict=True)
    taken = [crop - without_noisy_pixels(crop, model, known) for crop, known in pairs]
    parts = np.concatenate(taken, axis=None)
    parts = parts[np.isfinite(parts)]
    return float(f"{parts.mean():.3g}") if parts.size else 0.0


def spectrum_of_mending(
    crops: Sequence[Array], excess: Sequence[Array | None], model: NoiseModel
) -> tuple[Term, ...]:
    """Pixels that a map calls noisy take on some of their neighbours' noise.

    That is too little to measure, but enough to mislead the choice of strength on a dim image.
    """
    shares = [
        (known / (known + model.variance(crop) + 1e-30))[np.isfinite(crop)]
        for crop, known in zip(crops, excess, strict=True)
        if known is not None
    ]
    weight = round(float(np.concatenate(shares).mean()) / 2, 3) if shares else 0.0
    return tuple((0, y, x, weight) for y, x in ((0, 1), (1, -1), (1, 0), (1, 1)) if weight)


@inline
def _median_of_four(image: Array, at: int, step_y: int, step_x: int) -> Vector:
    left, right = load(image, at - step_x), load(image, at + step_x)
    above, below = load(image, at - step_y), load(image, at + step_y)
    lower = maximum(minimum(left, right), minimum(above, below))
    return 0.5 * (lower + minimum(maximum(left, right), maximum(above, below)))


@kernel
def deviations(
    image: Array, shape: tuple[int, int, int], line: VarianceLine, apart: Array, due: Array
) -> None:
    """How far each pixel lies `apart` from its neighbours, and the variance that is `due` to that.

    `image` has a margin of two pixels. A real spot lifts its neighbours above the ring beyond
    them, and may itself stand higher still. In texture, the neighbours differ among themselves.
    """
    planes, rows, width = shape
    for row in range(planes * (rows - 4)):
        start = (row + 4 * (row // (rows - 4)) + 2) * width + 2
        for x in range(0, width, LANES):
            at = start + x
            own = load(image, at)
            total = squares = zeros(image)
            lowest = highest = load(image, at - 1) - own
            for offset in (-1, 1, -width - 1, -width, 1 - width, width - 1, width, width + 1):
                value = load(image, at + offset) - own
                total, squares = total + value, squares + value * value
                lowest, highest = minimum(lowest, value), maximum(highest, value)
            deviation = (lowest + highest - total) / 6
            scatter = (squares - lowest * lowest - highest * highest) / 6 - deviation * deviation
            near = own - deviation
            variance = maximum(line.slope * near + line.intercept, line.floor)
            lift = near - _median_of_four(image, at, 2 * width, 2)
            spot = _SPOT_OVER_LIFT**2 * maximum(lift * lift - variance, 0)
            texture = _TEXTURE_OVER_SCATTER * maximum(scatter - 2 * variance, 0)
            store(apart, row * width + x, deviation)
            store(due, row * width + x, variance + spot + texture)


@kernel
def keep_excess_noise(
    apart: Array, due: Array, excess: Array, planes: int, depth: int, doubt: np.float32
) -> None:
    """Scale each deviation to the part of it that the pixel's excess variance explains.

    That is the known `excess`, or what shows in `depth` planes on either side. There, a mean
    square of 1 + `doubt` / count^(5/8) times what is due makes a noisy pixel as likely as not.
    """
    plane, squares = apart.size // planes, scratch(planes * LANES, apart)
    for at in range(0, plane, LANES):
        for z in range(planes):
            deviation = load(apart, z * plane + at)
            store(squares, z * LANES, deviation * deviation / load(due, z * plane + at))
        for z in range(planes):
            total = count = zeros(apart)
            for other in range(max(z - depth, 0), min(z + depth + 1, planes)):
                square = load(squares, other * LANES)
                total += maximum(square, 0)
                count += if_nonnegative(square, 1, 0)
            seen, i = total / count, z * plane + at
            odds = minimum(seen / (1 + doubt / sqrt(count) / sqrt(sqrt(sqrt(count)))), 30)
            for _ in range(3):
                odds *= odds
            ratio = maximum(seen * odds / (1 + odds), load(excess, i) / load(due, i))
            part = load(apart, i) * (1 - 1 / (1 + ratio))
            store(apart, i, if_nonnegative(part * part, part, 0))
