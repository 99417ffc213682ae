"""Choose a few places to show, and denoise them exactly as the whole job would."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage

from tiledmpg.aliases import Array
from tiledmpg.api.settings import Setup
from tiledmpg.api.survey import Survey
from tiledmpg.axes import Axes
from tiledmpg.boxes import Box, corner_of, describe, relative_to
from tiledmpg.errors import JobError
from tiledmpg.formats.pixels import Pixels
from tiledmpg.formats.reading import UnreadableError, read_input
from tiledmpg.noise.missing import measured_values
from tiledmpg.tiling.overlap import compute_box

_CROP = {"t": 1, "z": 32, "y": 128, "x": 128}
_LARGEST_REGION = {"t": 1, "z": 64, "y": 512, "x": 512}


@dataclass(frozen=True)
class Comparison:
    """One box of one channel, as (z, y, x) volumes: the input, and the result of each setup."""

    box: Box
    noisy: Array
    results: list[Array]


def choose_boxes(survey: Survey, axes: Axes, channel: int, count: int) -> list[Box]:
    """Boxes around bright, middling and dim structure, which do not overlap."""
    crops = [crop for crop in survey.crops if crop.varies] or survey.crops
    wanted = [round(share * (len(crops) - 1)) for share in (0.0, 0.4, 0.75)]
    boxes: list[Box] = []
    for crop in (crops[index] for index in [*wanted, *range(len(crops))]):
        values = measured_values(crop.pixels, survey.padding)
        present = np.isfinite(values)
        values[~present] = values[present].min() if present.any() else 0
        smooth = scipy.ndimage.uniform_filter(
            scipy.ndimage.minimum_filter(values, (1, 2, 2)), (3, 9, 9)
        )
        peak = np.add(crop.position[1:], np.unravel_index(smooth.argmax(), smooth.shape)).tolist()
        centre = dict(
            zip(axes.letters, axes.from_volume(peak, crop.position[0], channel), strict=True)
        )
        box = tuple(_around(centre[a], _CROP.get(a, 1), range(axes.size(a))) for a in axes.letters)
        if not any(_overlap(box, other) for other in boxes):
            boxes.append(box)
        if len(boxes) == count:
            break
    return boxes


def region_box(region: Mapping[str, range], axes: Axes, channel: int) -> Box:
    """The user's region; of a large one, or along an axis that it leaves open, the middle."""
    spans = {**region, "c": range(channel, channel + 1)}
    return tuple(
        _around(span[len(span) // 2], (_LARGEST_REGION if a in region else _CROP).get(a, 1), span)
        for a in axes.letters
        for span in [spans.get(a, range(axes.size(a)))]
    )


def compare(pixels: Pixels, box: Box, setups: Sequence[Setup], dtype: np.dtype[Any]) -> Comparison:
    """Read only the box and its halo, and run each setup on it."""
    axes, results = setups[0].denoiser.axes, []
    for setup in setups:
        grid = setup.grid
        while (smaller := setup.denoiser.smaller_grid(grid)) is not None:
            grid = smaller
        wanted = grid.input_for(box)
        try:
            given = read_input(pixels, wanted)
        except UnreadableError as error:
            raise JobError(
                f"Cannot read the input in {describe(wanted, axes.letters)} ({error}). Repair it."
            ) from error
        results.append(axes.volume_of(compute_box(given, box, grid, setup.denoiser, dtype, 1)))
    return Comparison(box, axes.volume_of(given[relative_to(box, corner_of(wanted))]), results)


def _around(centre: int, side: int, span: range) -> slice:
    start = max(min(centre - side // 2, span.stop - side), span.start)
    return slice(start, min(start + side, span.stop))


def _overlap(first: Box, second: Box) -> bool:
    """Whether two boxes share more than a quarter of their extent along every axis."""
    return all(
        4 * (min(a.stop, b.stop) - max(a.start, b.start)) > a.stop - a.start
        for a, b in zip(first, second, strict=True)
    )
