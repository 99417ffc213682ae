"""Choose a bounded set of crops that shows one channel's whole range of brightness.

The choice depends only on the pixels, so every format, chunking and machine gives the same sample.
A few cells spread over the image are read first. Only if they show nothing but background does the
search go on, up to a fixed number of pixels.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tiledmpg.core.boxes import grid_shape
from tiledmpg.core.values import Array, Shape

Position = Shape  # frame, z, y, x
Reader = Callable[[int, tuple[slice, ...]], Array | None]  # a (z, y, x) box of a frame, if readable

MOST_PIXELS_READ = 2**27
_MOST_CELLS_READ = 512
_HINTS_FOLLOWED = 8
_CONTRAST_IN_SD = 3.5
_ENOUGH_BRIGHT_SPOTS = 256
_SPOT = 4  # brightness is judged on means of 4 x 4 pixels


class _Sizes(NamedTuple):
    crop: tuple[int, int, int]
    first_cell: tuple[int, int, int]
    search_cell: tuple[int, int, int]
    first_pixels: int
    kept_pixels: int


_PLANE = _Sizes((1, 128, 128), (1, 512, 512), (1, 2048, 2048), 3 * 2**20, 2**19)
_VOLUME = _Sizes((32, 64, 64), (32, 256, 256), (64, 256, 256), 3 * 2**22, 3 * 2**19)


@dataclass(frozen=True)
class Crop:
    """Some (z, y, x) pixels, where they are, and the level of their brightest spot.

    `image` names the image, in a sample of several.
    """

    position: Position
    pixels: Array
    peak: float
    image: str = ""

    @property
    def varies(self) -> bool:
        """Whether it shows anything. One that does not has no peak."""
        return math.isfinite(self.peak)


@dataclass(frozen=True)
class _Cell:
    """One cell. A spot above `threshold` is an object rather than background."""

    crops: list[Crop]
    spots: Array
    threshold: float


def take_sample(
    read: Reader,
    frames: int,
    shape: Shape,
    hints: Callable[[], Iterable[Position]] = tuple,
    shared_by: int = 1,
) -> list[Crop]:
    """Crops of one channel, brightest first; none if nothing can be read.

    `hints` names likely places, as a last resort. `shared_by` images share the budget for reading.
    """
    sizes = _VOLUME if shape[0] > 1 else _PLANE
    first = list(_corners(frames, shape, sizes.first_cell, sizes.first_pixels // shared_by))
    read_cell = functools.partial(_read_cell, read, shape=shape, crop=sizes.crop)
    cells = [cell for at in first for cell in read_cell(at, cell=sizes.first_cell)]
    crops = _thin_out([crop for cell in cells for crop in cell.crops], sizes.kept_pixels)
    if len(first) == frames * math.prod(grid_shape(shape, sizes.first_cell)):
        return crops
    threshold = min((cell.threshold for cell in cells), default=math.inf)
    found = sum(np.count_nonzero(cell.spots > threshold) for cell in cells)
    del cells

    def further_corners() -> Iterator[Position]:
        spread = list(_corners(frames, shape, sizes.search_cell, MOST_PIXELS_READ // shared_by))
        yield from spread
        if len(spread) == frames * math.prod(grid_shape(shape, sizes.search_cell)):
            return  # hints depend on the format, and would only have cells counted twice
        for frame, *place in itertools.islice(hints(), _HINTS_FOLLOWED):
            at = frame, *(p // c * c for p, c in zip(place, sizes.search_cell, strict=True))
            if at not in spread:
                spread.append(at)
                yield at

    corners = further_corners()
    while found < _ENOUGH_BRIGHT_SPOTS and (corner := next(corners, None)) is not None:
        for cell in read_cell(corner, cell=sizes.search_cell):
            threshold = min(threshold, cell.threshold)
            found += np.count_nonzero(cell.spots > threshold)
            crops = _with_new_crops(crops, cell, threshold, sizes.kept_pixels)
    return crops


def merge_samples(samples: Mapping[str, list[Crop]]) -> list[Crop]:
    """One sample of the usual size from those of several images."""
    crops = [replace(crop, image=name) for name, sample in samples.items() for crop in sample]
    sizes = _VOLUME if len(crops[0].pixels) > 1 else _PLANE
    return crops if len(samples) == 1 else _thin_out(crops, sizes.kept_pixels)


def spread_of(crops: Sequence[Array], pixels: int, fewest: int) -> list[int]:
    """The places of an even spread of crops with about so many pixels. Slivers would mislead."""
    largest = max(crop.size for crop in crops)
    sizes = {place: crop.size for place, crop in enumerate(crops) if 2 * crop.size >= largest}
    count = min(max(-(-pixels * len(sizes) // sum(sizes.values())), fewest), len(sizes))
    return [list(sizes)[i] for i in np.linspace(0, len(sizes) - 1, count).round().astype(int)]


def _with_new_crops(crops: list[Crop], cell: _Cell, threshold: float, budget: int) -> list[Crop]:
    """Add a cell's bright crops, or all of them while the sample is still short."""
    known = {crop.position for crop in crops}
    is_short = sum(crop.pixels.size for crop in crops if crop.varies) < budget // 2
    new = [c for c in cell.crops if c.position not in known and (is_short or c.peak > threshold)]
    return _thin_out(crops + new, budget) if new else crops


def _corners(frames: int, shape: Shape, cell: Shape, budget: int) -> Iterator[Position]:
    """Corners of grid cells, from the middle on, in an order that spreads them evenly."""
    grid = [frames, *grid_shape(shape, cell)]
    total = math.prod(grid)
    stride = next(n for n in itertools.count(round(0.618 * total)) if math.gcd(n, total) == 1)
    middle = int(np.ravel_multi_index([count // 2 for count in grid], grid))
    for step in range(min(total, _MOST_CELLS_READ)):
        frame, *index = map(int, np.unravel_index((middle + step * stride) % total, grid))
        corner = [i * side for i, side in zip(index, cell, strict=True)]
        yield frame, *corner
        budget -= math.prod(min(c, n - at) for c, n, at in zip(cell, shape, corner, strict=True))
        if budget <= 0:
            return


def _read_cell(
    read: Reader, corner: Position, shape: Shape, cell: Shape, crop: Shape
) -> Iterator[_Cell]:
    """A cell; if it cannot be read, those of its quarters that can."""
    frame, *start = corner
    box = tuple(slice(at, min(at + c, n)) for at, c, n in zip(start, cell, shape, strict=True))
    if (pixels := read(frame, box)) is not None:
        yield _study(pixels, corner, crop)
    elif cell[1] > crop[1] and math.prod(shape) <= 4 * math.prod(cell):
        # Only in a small image, where no other cell could stand in.
        half = (cell[0], cell[1] // 2, cell[2] // 2)
        for y, x in itertools.product(*(range(s.start, s.stop, half[1]) for s in box[1:])):
            yield from _read_cell(read, (frame, start[0], y, x), shape, half, crop)


def _study(pixels: Array, corner: Position, crop: Shape) -> _Cell:
    frame, *start = corner
    spots = _spot_levels(pixels)
    crops = []
    for index in np.ndindex(*grid_shape(pixels.shape, crop)):
        part = tuple(slice(i * side, (i + 1) * side) for i, side in zip(index, crop, strict=True))
        inside = spots[part[0], *(slice(s.start // _SPOT, s.stop // _SPOT) for s in part[1:])]
        varies = inside.size and inside.max() > inside.min()
        position = (frame, *(at + s.start for at, s in zip(start, part, strict=True)))
        crops.append(Crop(position, pixels[part], float(inside.max()) if varies else -math.inf))
    thinned = pixels[::4, ::8].astype(np.float64)
    with np.errstate(invalid="ignore"):
        steps = np.diff(thinned)[(thinned[..., 1:] != 0) & (thinned[..., :-1] != 0)]
    steps, lit = np.abs(steps[np.isfinite(steps)]), spots[::2, ::2, ::2]
    lit = lit[lit != 0]
    if not steps.size or not lit.size:
        return _Cell(crops, spots, math.inf)
    sd = np.quantile(steps, 0.7) / 1.47  # of one pixel, were the noise normal
    return _Cell(crops, spots, float(np.quantile(lit, 0.1) + _CONTRAST_IN_SD * sd))


def _spot_levels(pixels: Array) -> Array:
    """Means of small squares: the lesser of two interleaved sets, to pass over hot pixels."""
    rows, columns = (size // _SPOT * _SPOT for size in pixels.shape[1:])
    with np.errstate(invalid="ignore", over="ignore"):
        halves = []
        for y, x in ((0, 0), (1, 1)):
            upper, lower = pixels[:, y:rows:_SPOT], pixels[:, y + 2 : rows : _SPOT]
            lines = np.add(upper, lower, dtype=np.float32)
            halves.append(lines[..., x:columns:_SPOT] + lines[..., x + 2 : columns : _SPOT])
        spots: Array = np.minimum(*halves) / 4
    spots[~np.isfinite(spots)] = 0
    return spots


def _thin_out(crops: list[Crop], budget: int) -> list[Crop]:
    """Keep the brightest crops for a third of the budget, and an even spread of the rest."""
    ranked = sorted(crops, key=lambda crop: (-crop.peak, -crop.pixels.size, crop.position))
    ranked = [crop for crop in ranked if crop.varies] or ranked
    pixels = sum(crop.pixels.size for crop in ranked) or 1
    count = min(budget * len(ranked) // pixels, _MOST_CELLS_READ)
    if count < len(ranked):
        spread = np.linspace(count // 3, len(ranked) - 1, count - count // 3).round().astype(int)
        ranked = ranked[: count // 3] + [ranked[i] for i in spread]
    return [replace(crop, pixels=np.array(crop.pixels)) for crop in ranked]
