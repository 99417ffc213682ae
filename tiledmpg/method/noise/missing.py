"""Which pixels hold no measurement: NaN, infinity, and padding."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledmpg.core.values import Array
from tiledmpg.method.noise.model import NoiseModel, is_silent, unit_of

_LARGEST_SQUARE = 8
_CHANCE_OF_FALSE_PADDING = 1e-12
_CLEAR_OF_ZERO_IN_SD, _CLEAR_OFFSET_IN_SD = 4, 3
_LEAST_SHARE_OF_A_RIM = 0.2
_MOST_PHOTONS_BESIDE_ZEROS = 20
_REACH_OF_DIM, _REACH_OF_BRIGHT = 8, 10  # a dim rim may lie between padding and the bright


@dataclass(frozen=True)
class Padding:
    """Pixels equal to `value` are padding where they fill a square of this side within a plane.

    With `has_rim`, so are their neighbours, into which interpolation has mixed that value.
    Zeros are no padding among counts that are all `dim` or less, as in a well that is far darker
    than any that was sampled.
    """

    value: float | None = None
    square: int = 1
    has_rim: bool = False
    dim: float = 0.0

    @property
    def reach(self) -> int:
        """How far, in y and x, a pixel can change whether another is padding."""
        return max(self.square - 1, _REACH_OF_BRIGHT * bool(self.dim)) + self.has_rim


def missing_mask(pixels: Array, padding: Padding) -> Array | None:
    """True at each missing pixel of a (z, y, x) array; None if there is none."""
    mask = ~np.isfinite(pixels) if pixels.dtype.kind == "f" else None
    # The usual value, as an int, spares converting integer pixels to floats.
    value = 0 if padding.value == 0 else padding.value
    with np.errstate(over="ignore"):
        # The least pixel is far quicker to find than a mask, and usually settles it.
        is_clear = value is None or not pixels.size or pixels.min() > value
        if not is_clear and (padded := pixels == value).any():
            padded = _in_full_squares(padded, padding.square)
            if padding.dim and padded.any():
                padded = padded & ~_among_dim_counts(pixels, padding.dim)
            padded = _grow(padded, 1) if padding.has_rim else padded
            mask = padded if mask is None else mask | padded
    return mask if mask is not None and mask.any() else None


def _among_dim_counts(pixels: Array, dim: float) -> Array:
    is_bright = (pixels > dim) | (pixels < -dim)
    if not (is_dim := (pixels > 0) & ~is_bright).any():
        return is_dim
    return _grow(is_dim, _REACH_OF_DIM) & ~_grow(is_bright, _REACH_OF_BRIGHT)


def with_dim_counts(padding: Padding, crops: Sequence[Array], noise: NoiseModel) -> Padding:
    """Padding that was detected, with its `dim` if a darker part might count zero photons."""
    values = np.abs(_nonzero_values(crops))
    if padding.value is None or not values.size or is_silent(noise):
        return padding
    darkest = float(np.quantile(values, 0.002))
    if noise.offset > _CLEAR_OFFSET_IN_SD * noise.variance(darkest) ** 0.5:
        return padding  # and the halo need not grow
    dim = max(darkest / 2, 2 * float(values.min()) * (padding.square > 1))
    return replace(padding, dim=min(dim, _MOST_PHOTONS_BESIDE_ZEROS * unit_of(noise)))


def measured_values(crop: Array, padding: Padding) -> Array:
    """A crop in float64, with NaN where it holds no measurement."""
    values = crop.astype(np.float64)
    if (missing := missing_mask(crop, padding)) is not None:
        values[missing] = np.nan
    # Markers such as the largest float32 are no measurement either.
    values[np.abs(values) > 1e30] = np.nan
    return values


def detect_padding(crops: Sequence[Array]) -> Padding:
    """Find out whether zeros are padding, and how far that extends."""
    padding = _padding_of_zeros(crops)
    if not _has_dark_rim(crops, padding):
        return padding
    # The rim's own dark pixels may have hidden how far the rest lie above zero.
    rimmed = replace(padding, has_rim=True)
    inner = [np.nan_to_num(measured_values(crop, rimmed)) for crop in crops]
    return replace(rimmed, square=1) if _padding_of_zeros(inner) == Padding(0.0) else rimmed


def _has_dark_rim(crops: Sequence[Array], padding: Padding) -> bool:
    """Whether many pixels beside the padding are far darker than the darkest further in."""
    rims, inner = [np.empty(0)], [np.empty(0)]
    for crop in crops if padding.value is not None else ():
        if (missing := missing_mask(crop, padding)) is not None:
            near = _grow(missing, 2)
            rims.append(crop[_grow(missing, 1) & ~missing])
            inner.append(crop[_grow(near, 2) & ~near])
    rim, further = np.concatenate(rims), np.concatenate(inner)
    if min(rim.size, further.size) < _LARGEST_SQUARE**2:
        return False
    darkest, dark = np.quantile(further, [0.02, 0.25])
    return bool(np.mean(rim < darkest - 3 * (dark - darkest)) > _LEAST_SHARE_OF_A_RIM)


def _padding_of_zeros(crops: Sequence[Array]) -> Padding:
    """Take zeros for padding only where they cannot be counts of no photons."""
    values = _nonzero_values(crops)
    if not values.size:
        return Padding()
    if _is_clear_of_zero(values):
        return Padding(0.0)
    chance = _chance_of_zero(crops, float(np.abs(values).min()))
    if chance ** (_LARGEST_SQUARE - 1) ** 2 > _CHANCE_OF_FALSE_PADDING:
        return Padding()
    # A square must be too unlikely even in a patch darker than any that was sampled.
    side = math.sqrt(math.log(_CHANCE_OF_FALSE_PADDING) / math.log(max(chance, 0.3)))
    return Padding(0.0, math.ceil(side))


def _nonzero_values(crops: Sequence[Array]) -> Array:
    values = np.concatenate([crop.ravel()[:: max(crop.size // 16381, 1) | 1] for crop in crops])
    return np.asarray(values[np.isfinite(values) & (values != 0)], np.float64)


def _is_clear_of_zero(values: Array) -> bool:
    """Whether even the darkest values lie many steps and many sd above zero, as with an offset."""
    darkest, dark = np.quantile(values, [0.002, 0.1], method="lower")
    # To the next common value: stretched counts have a rare one right beside each.
    above = values[values > dark]
    step = np.quantile(above, 0.02, method="lower") - dark if above.size else darkest
    spread = (dark - darkest) / 1.6  # these two quantiles of a normal lie 1.6 sd apart
    return bool(darkest > _CLEAR_OF_ZERO_IN_SD * max(step, spread))


def _chance_of_zero(crops: Sequence[Array], least: float) -> float:
    """How often a measured pixel is zero: in the darkest crop, or on the rim of empty areas."""
    worst, lone_photons = 0.0, 0
    edges, rims = [np.empty(0)], [np.empty(0)]
    for crop in crops:
        zero = crop == 0
        if not zero.any():
            continue
        empty = _in_full_squares(zero, _LARGEST_SQUARE)
        near = _grow(empty, 2)
        edges.append(crop[_grow(empty, 1) & ~empty])
        lone_photons += int(np.count_nonzero(~zero & ~_grow(~near, 2)))
        rims.append(crop[_grow(near, 3) & ~near])
        if (elsewhere := zero[~near]).size >= min(zero.size // 4, 1024) > 0:
            worst = max(worst, float(elsewhere.mean()))
    edge, rim = (values[np.isfinite(values)] for values in map(np.concatenate, (edges, rims)))
    if not rim.size or not edge.size:
        return worst
    # Light fades into true darkness, and leaves lone photons in it. Padding cuts it off cleanly.
    fades = np.mean(edge <= least) > 1.2 * np.mean(rim <= least)
    if np.median(edge) <= 2 * least and (fades or lone_photons > 0.03 * np.count_nonzero(edge)):
        return 1.0
    return max(worst, float(np.mean(rim == 0)))


def _in_full_squares(mask: Array, side: int) -> Array:
    """The pixels that lie in some square that is true throughout."""
    if side == 1:
        return mask
    if min(mask.shape[1:]) < side:
        return np.zeros_like(mask)
    corners = mask
    for _ in range(side - 1):
        corners = corners[:, 1:] & corners[:, :-1]
        corners = corners[..., 1:] & corners[..., :-1]
    result = np.zeros_like(mask)
    if corners.any():
        result[:, : corners.shape[1], : corners.shape[2]] = corners
        for _ in range(side - 1):
            result[:, 1:] |= result[:, :-1]
            result[..., 1:] |= result[..., :-1]
    return result


def _grow(mask: Array, pixels: int) -> Array:
    grown = mask.copy()
    for _ in range(pixels):
        for view in (grown, grown.swapaxes(1, 2)):
            view[:, 1:] |= view[:, :-1]
            view[:, :-1] |= view[:, 1:]
    return grown
