"""Choose a few places to show, and denoise them exactly as the whole job would."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from tiledmpg.core.boxes import region_text, span_around
from tiledmpg.core.values import Array, Box, DType, Shape
from tiledmpg.engine.tiling.tiles import cast
from tiledmpg.io.image.axes import Axes
from tiledmpg.io.image.image import Image
from tiledmpg.io.image.pixels import read_input
from tiledmpg.io.storage.faults import reading
from tiledmpg.method.noise.missing import measured_values
from tiledmpg.method.noise.sample import Crop
from tiledmpg.run.lazy.chunks import BoxDenoiser
from tiledmpg.run.prepare.denoiser import Denoiser
from tiledmpg.run.prepare.survey import Survey

_CROP = {"t": 1, "z": 32, "y": 128, "x": 128}
_LARGEST_REGION = {"t": 1, "z": 64, "y": 512, "x": 512}
_RANKS_SHOWN = (0.0, 0.9, 0.45)  # from the brightest object to the dimmest
_OBJECT_IN_SD = 2.5


class Place(NamedTuple):
    """A box of one channel and time point, in the image or field at `path`."""

    path: str
    box: Box


@dataclass(frozen=True)
class Comparison:
    """A place as (z, y, x) volumes: the input, and the result of each strength.

    `unrounded` is the first result before it took the output's dtype.
    """

    place: Place
    noisy: Array
    results: list[Array]
    unrounded: Array


def choose_places(
    survey: Survey, images: Mapping[str, Image], channel: int, count: int
) -> list[Place]:
    """Places around the brightest object, a dim one, and those between. They do not overlap."""
    objects = _with_objects(survey)
    ranked = [objects[round(rank * (len(objects) - 1))] for rank in _RANKS_SHOWN]
    places: list[Place] = []
    for crop in [*ranked, *objects[::-1], *survey.crops]:
        axes, (frame, *corner) = images[crop.image].axes, crop.position
        peak = np.add(corner, brightest_spot(measured_values(crop.pixels, survey.padding))).tolist()
        centres = zip(axes.letters, axes.from_volume(peak, frame, channel), strict=True)
        box = tuple(span_around(at, _CROP.get(a, 1), range(axes.size(a))) for a, at in centres)
        if not any(other.path == crop.image and _overlap(box, other.box) for other in places):
            places.append(Place(crop.image, box))
        if len(places) == count:
            break
    return places


def brightest_spot(values: Array) -> Shape:
    """Where a (z, y, x) volume has its brightest object. A hot pixel is none, and NaN is dark."""
    present = np.isfinite(values)
    # Darker than any pixel, so that the spot keeps away from gaps and borders.
    gap = values[present].min() - (np.ptp(values[present]) / 4 or 1) if present.any() else 0
    without_spikes = scipy.ndimage.minimum_filter(np.where(present, values, gap), (1, 2, 2))
    smooth = scipy.ndimage.gaussian_filter(without_spikes, (0.8, 2, 2), mode="constant", cval=gap)
    return tuple(map(int, np.unravel_index(smooth.argmax(), smooth.shape)))


def region_box(region: Mapping[str, range], axes: Axes, channel: int) -> Box:
    """The user's region; of a large one, or along an axis that it leaves open, the middle."""
    spans = {**{a: range(axes.size(a)) for a in axes.letters}, **region}
    spans["c"] = range(channel, channel + 1)
    sides = {**_CROP, **{letter: _LARGEST_REGION.get(letter, 1) for letter in region}}
    middles = {letter: span[len(span) // 2] for letter, span in spans.items()}
    return tuple(span_around(middles[a], sides.get(a, 1), spans[a]) for a in axes.letters)


def compare(
    image: Image, place: Place, denoisers: Sequence[Denoiser], dtype: DType, threads: int
) -> Comparison:
    """Read only the box and its halo, and run each denoiser on it."""
    axes, box, floats = image.axes, place.box, []
    with reading(f"the input around {region_text(box, axes.letters)}"):
        noisy = axes.volume_of(read_input(image.pixels, box, threads))
        for denoiser in denoisers:
            floats.append(axes.volume_of(BoxDenoiser(image.pixels, denoiser, threads)(box)))
            denoiser.release()
    return Comparison(place, noisy, [cast(result.copy(), dtype) for result in floats], floats[0])


def _with_objects(survey: Survey) -> list[Crop]:
    """The crops in which something stands out from the background, brightest first; else any."""
    crops = [crop for crop in survey.crops if crop.varies]
    if not crops:
        return survey.crops
    dimmest = measured_values(crops[-1].pixels, survey.padding)
    dimmest = dimmest[np.isfinite(dimmest)]
    background = float(np.median(dimmest)) if dimmest.size else crops[-1].peak
    threshold = background + _OBJECT_IN_SD * survey.fit.model.variance(background) ** 0.5
    return [crop for crop in crops if crop.peak > threshold] or crops


def _overlap(first: Box, second: Box) -> bool:
    """Whether two boxes share more than a quarter of their extent along every axis."""
    return all(
        4 * (min(a.stop, b.stop) - max(a.start, b.start)) > a.stop - a.start
        for a, b in zip(first, second, strict=True)
    )
