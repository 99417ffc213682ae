"""What became of the intensity: of a whole box, and of each of its parts."""

from typing import NamedTuple

import numpy as np

from tiledmpg.core.boxes import pieces, shape_of, whole
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.method.noise.maps import Maps
from tiledmpg.method.noise.missing import missing_mask
from tiledmpg.method.noise.model import unit_of, zero_of_intensity
from tiledmpg.method.recipe import Recipe

MOST_CHANGE = 0.01

_PART, _LEAST_PART = (16, 512, 512), (8, 32, 32)
_PIXELS_AT_ONCE = 2**20
_MARGINS = (4, 8, 8)
_LEAST_MEAN_IN_PHOTONS = 0.1
# A change within either could not be measured: of a pixel's noise, and of that of the part's total.
_SHIFT_IN_SD, _CHANCE_IN_SD = 0.03, 3


class Intensity(NamedTuple):
    """Totals in the noise's unit: that above the offset, and its change. Each may be an array."""

    above: Array
    change: Array
    pixels: Array

    @property
    def scale(self) -> Array:
        """The total of an empty image is near zero, and no change can be measured against it."""
        return np.asarray(np.maximum(np.abs(self.above), _LEAST_MEAN_IN_PHOTONS * self.pixels))


class Parts(NamedTuple):
    """How many parts were compared and how many shifted; and of those, the scale and the change."""

    compared: float = 0.0
    shifted: float = 0.0
    scale: float = 0.0
    change: float = 0.0


def intensity_of(
    before: Array, after: Array, recipe: Recipe, maps: Maps | None = None
) -> Intensity:
    """The totals of each time point of a (t, z, y, x) box."""
    frames, noise = len(before), recipe.noise
    before, after = (each.reshape(-1, *each.shape[2:]) for each in (before, after))
    missing = missing_mask(before, recipe.padding)
    pixels = np.full(frames, before.size / frames)
    if missing is not None:
        pixels -= np.count_nonzero(missing.reshape(frames, -1), axis=1)
    given = maps.corrected(before, noise.offset) if maps else before
    planes = (a.sum((1, 2), float, where=missing is None or ~missing) for a in (given, after))
    old, new = (each.reshape(frames, -1).sum(1) for each in planes)
    above = old - zero_of_intensity(noise) * pixels
    return Intensity(above / unit_of(noise), (new - old) / unit_of(noise), pixels)


def compare_parts(
    before: Array, after: Array, recipe: Recipe, maps: Maps | None, volume: Shape
) -> tuple[Intensity, Parts]:
    """The totals of a (t, z, y, x) box of an image whose time points have the shape `volume`.

    A part is of one time point, and at most of `_PART`. A sliver is all border, and is not judged.
    """

    def within(box: Box) -> Intensity:
        return intensity_of(before[box], after[box], recipe, maps and maps.within(box[1:]))

    totals, parts = np.zeros(len(Intensity._fields)), np.zeros(len(Parts._fields))
    is_one_part = np.less_equal(before.shape[1:], _PART).all()
    frames = max(_PIXELS_AT_ONCE // before[0].size, 1) if is_one_part and not maps else 1
    for box in pieces(whole(before.shape), (frames, *_PART)):
        found = within(box)
        totals += np.sum(found, axis=1)
        if np.less(shape_of(box[1:]), np.minimum(volume, _LEAST_PART)).any():
            continue
        # Light that crosses a part's border is not lost, and leaves its inside as it was.
        if (shifted := _is_shifted(found, recipe)).any():
            shifted &= _is_shifted(within(_inside(box)), recipe)
        parts += (
            np.count_nonzero(found.pixels),
            shifted.sum(),
            found.scale[shifted].sum(),
            np.abs(found.change[shifted]).sum(),
        )
    return Intensity(*totals), Parts(*parts)


def _is_shifted(part: Intensity, recipe: Recipe) -> Array:
    noise, unit, pixels = recipe.noise, unit_of(recipe.noise), np.maximum(part.pixels, 1)
    sd = np.sqrt(noise.variance(zero_of_intensity(noise) + unit * part.above / pixels)) / unit
    least = np.maximum(_SHIFT_IN_SD * pixels, _CHANCE_IN_SD * np.sqrt(pixels))
    unseen = np.maximum(sd, _SHIFT_IN_SD) * least
    return np.asarray(np.abs(part.change) > np.maximum(MOST_CHANGE * part.scale, unseen))


def _inside(box: Box) -> Box:
    sides = zip(box[1:], _MARGINS, strict=True)
    margins = [(part, min(most, (part.stop - part.start) // 4)) for part, most in sides]
    return box[0], *(slice(part.start + margin, part.stop - margin) for part, margin in margins)
