"""Take out what the filter's blocks cannot tell from the specimen: stripes and noisy pixels.

Arrays are (z, y, x) floats, with NaN for missing pixels.
"""

from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import corner_of, grown, pieces, relative_to, whole
from tiledmpg.noise.model import NoiseModel, Term, is_silent
from tiledmpg.noise.pixels import PLANES_POOLED, STRAY_REACH, stray_parts
from tiledmpg.noise.stripes import reach_of_stripes, stripes

PIXELS_AT_ONCE = 2**18


def stripes_reach(model: NoiseModel) -> tuple[int, int, int]:
    """How far `without_stripes` looks along z, y and x."""
    rows, columns = bool(model.row_noise), bool(model.column_noise)
    across, along = reach_of_stripes()
    return 0, rows * across + columns * along, rows * along + columns * across


def strays_reach(model: NoiseModel, has_excess: bool) -> tuple[int, int, int]:
    """How far `without_strays` looks."""
    if is_silent(model) or not (model.noisy_pixels or has_excess):
        return 0, 0, 0
    return PLANES_POOLED * bool(model.noisy_pixels), STRAY_REACH, STRAY_REACH


def without_stripes(values: Array, model: NoiseModel, origin: Sequence[int]) -> Array:
    """`origin` is where the array starts in the image."""
    if model.row_noise:
        values = values - stripes(values, model.row_noise, origin[2])
    if model.column_noise:
        turned = stripes(values.swapaxes(1, 2), model.column_noise, origin[1])
        values = values - turned.swapaxes(1, 2)
    return values


def without_strays(values: Array, model: NoiseModel, excess: Array | None) -> Array:
    """`excess` is each pixel's variance beyond the line's, if a camera's map tells it."""
    if not any(reach := strays_reach(model, excess is not None)):
        return values
    result, (planes, _, columns) = np.empty_like(values), values.shape
    rows = max(PIXELS_AT_ONCE // (planes * columns), 8 * STRAY_REACH)
    for band in pieces(whole(values.shape), (planes, rows, columns)):
        seen = grown(band, reach, values.shape)
        parts = stray_parts(values[seen], model, None if excess is None else excess[seen])
        np.subtract(values[band], parts[relative_to(band, corner_of(seen))], out=result[band])
    return result


def lost_with_strays(
    crops: Sequence[Array], excess: Sequence[Array | None], model: NoiseModel
) -> float:
    """What `without_strays` takes from a pixel on average, since photons scatter lopsidedly.

    It is a hundredth of a photon or so.
    """
    if not any(strays_reach(model, excess[0] is not None)):
        return 0.0
    pairs = zip(crops, excess, strict=True)
    parts = np.concatenate([(c - without_strays(c, model, known)).ravel() for c, known in pairs])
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
