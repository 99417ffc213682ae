"""Choose one of an input's images, or all, and deal with the planes that it lacks.

Each position of each image is a series. An acquisition may have stopped early; any other gap is
refused."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tiledmpg.core.boxes import whole
from tiledmpg.core.errors import InputError
from tiledmpg.core.text import some_of
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.io.image.axes import POSITION, UNKNOWN, axes_meaning
from tiledmpg.io.image.image import Dataset, Image, Position
from tiledmpg.io.image.limits import MOST_FIELDS, MOST_PLANES, check_limit
from tiledmpg.io.image.pixels import Pixels, Reopened, Reshaped, cut
from tiledmpg.io.storage.location import Location

Wanted = int | str | None

ALL = "all"

_SIDE_IMAGE = re.compile(r"(^| - |\[)(label|macro|thumbnail|overview|preview)( image)?\]?$", re.I)
_LABELS_OR_THUMBNAILS = re.compile(r"(^|/)(label|thumbnail)s?(/|$)", re.I)  # in HDF5, N5 or Zarr
_MOST_SERIES_LISTED = 12
_MOST_LEFT_OPEN = 64


class Listed(NamedTuple):
    """What is known of an image before it is read. Most fields are those of `Image`."""

    name: str
    shape: Shape
    names: Sequence[object] | None = None
    positions: Sequence[Position] = ()
    is_label: bool = False

    @classmethod
    def of(cls, image: Image) -> "Listed":
        return cls(image.name, image.pixels.shape, image.names, image.positions)


class _Series(NamedTuple):
    """A series, which answers to any of its `names`. An image's only one has no `position`."""

    names: tuple[str, ...]
    shape: Shape
    image: int
    position: int | None = None


def choose_series(
    listed: Sequence[Listed], wanted: Wanted, read: Callable[[int], Dataset]
) -> Dataset:
    """The series that the user named, or else the only image that is not a slide's side image.

    That image keeps all its positions, for `--axes` to name. Without that, `interpret` refuses it.
    """
    if not listed:
        raise InputError("The input holds no image. Check it.")
    found = list(_all_series(listed))
    if wanted == ALL and not any(ALL in series.names for series in found):
        return _every_series(listed, found, read)
    chosen = _chosen(listed, found, wanted)
    dataset = read(chosen.image)
    if "" not in dataset.images:
        return dataset
    image = _image_of(dataset, chosen)
    if wanted == ALL and len(found) > 1:
        image = image.warning(f"one series is called {ALL!r}, and only that is taken")
    return replace(dataset, images={"": image})


def single_series(wanted: Wanted, image: Image, files: Sequence[Location]) -> Dataset:
    """The dataset of a format that holds one image."""
    return choose_series([Listed.of(image)], wanted, lambda _: Dataset({"": image}, files))


def check_one_position(image: Image) -> None:
    """Refuse an image that is several series."""
    if len(found := list(_all_series([Listed.of(image)]))) > 1:
        example = "--axes tyx or zyx" if len(image.pixels.shape) == 3 else "--axes"
        refusal = _refusal(f"The input holds {len(found)} series", found)
        raise InputError(f"{refusal}. If they are no positions, name all axes with {example}.")


def _every_series(
    listed: Sequence[Listed], found: Sequence[_Series], read: Callable[[int], Dataset]
) -> Dataset:
    """All series but labels, thumbnails, and positions that an acquisition never came to."""
    kept = [n for n, each in enumerate(listed) if len(listed) == 1 or not _is_no_specimen(each)]
    if not kept:
        raise _refusal("All series are named like labels or thumbnails", found, may_take_all=False)
    datasets = {number: _closed(read(number)) for number in kept}
    if plate := next((each for each in datasets.values() if "" not in each.images), None):
        if len(datasets) > 1:
            raise _refusal("The input holds a plate beside other series", found, may_take_all=False)
        return plate
    every = {s: _image_of(datasets[s.image], s) for s in found if s.image in datasets}
    lacking = [series.names[0] for series, image in every.items() if is_unrecorded(image)]
    images = [
        replace(
            image.rearranged(Reopened) if len(datasets) > _MOST_LEFT_OPEN else image,
            name=image.name or (series.names[0] if len(found) > 1 else ""),
        )
        for series, image in every.items()
        if len(lacking) == len(every) or not is_unrecorded(image)
    ]
    if lacking:
        images[0] = images[0].warning(
            f"nothing was recorded of the series {some_of(lacking)}, so the result lacks them. "
            "If the acquisition was not stopped early, copy the input again"
        )
    others = [repr(each.name) for number, each in enumerate(listed) if number not in datasets]
    return Dataset(
        {str(number) if len(images) > 1 else "": image for number, image in enumerate(images)},
        list(dict.fromkeys(file for each in datasets.values() for file in each.files)),
        is_plain_zarr=len(images) == 1 and datasets[kept[0]].is_plain_zarr,
        members=list(dict.fromkeys(file for each in datasets.values() for file in each.members)),
        notes=(f"labels and thumbnails are left out: {some_of(others)}",) * bool(others),
    )


def _is_no_specimen(image: Listed) -> bool:
    is_so_named = _SIDE_IMAGE.search(image.name) or _LABELS_OR_THUMBNAILS.search(image.name)
    return image.is_label or bool(is_so_named)


def _closed(dataset: Dataset) -> Dataset:
    dataset.close()
    return dataset


def _image_of(dataset: Dataset, series: _Series) -> Image:
    image = dataset.images[""]
    if series.position is not None:
        image = _at_position(image, series.position)
    return without_unrecorded_end(image)


def _chosen(listed: Sequence[Listed], found: Sequence[_Series], wanted: Wanted) -> _Series:
    if wanted is None:
        main = [i for i, each in enumerate(listed) if not _SIDE_IMAGE.search(each.name)]
        if len(listed) == 1 or len(main) == 1:
            return _Series((), (), main[0] if main else 0)
        raise _refusal(f"The input holds {len(found)} series", found)
    if not str(wanted).isdecimal():
        matching = [series for series in found if wanted in series.names]
    else:
        matching = list(found[int(wanted) :][:1])
    if len(matching) != 1:
        raise _refusal(f"There is no single series {wanted!r}", found)
    return matching[0]


def _all_series(listed: Sequence[Listed]) -> Iterator[_Series]:
    axes = [axes_meaning(POSITION, each.names) for each in listed]
    counts = [math.prod(each.shape[a] for a in of) for each, of in zip(listed, axes, strict=True)]
    check_limit(sum(counts), MOST_FIELDS, "series")
    for number, (name, shape, _, positions, _) in enumerate(listed):
        if counts[number] <= 1:
            yield _Series((name, "position 0"), shape, number)
            continue
        shape = tuple(size for axis, size in enumerate(shape) if axis not in axes[number])
        prefix = f"{name}/" if len(listed) > 1 else ""
        for index, position in itertools.zip_longest(range(counts[number]), positions):
            if index is not None:
                names = filter(None, (position and position.name, f"position {index}"))
                yield _Series(tuple(prefix + each for each in names), shape, number, index)


def _at_position(image: Image, index: int) -> Image:
    axes = axes_meaning(POSITION, image.names)
    names = [name for axis, name in enumerate(image.names or ()) if axis not in axes]
    steps = {
        key - sum(axis < key for axis in axes) if isinstance(key, int) else key: step
        for key, step in image.steps.items()
        if key not in axes
    }
    one = image.rearranged(lambda pixels: Reshaped(pixels, axes, (), index))
    one = replace(one, names=names, steps=steps, positions=(), labels={})
    if image.labels:
        one = one.warning("labels are not copied for one position of an array")
    return one.at(image.positions[index]) if index < len(image.positions) else one


def _refusal(problem: str, found: Sequence[_Series], may_take_all: bool = True) -> InputError:
    shown = enumerate(found[:_MOST_SERIES_LISTED])
    listed = "; ".join(f"{i}: {series.names[0]!r} {series.shape or ''}" for i, series in shown)
    more = "; ..." if len(found) > _MOST_SERIES_LISTED else ""
    every = f", or give --series {ALL}" if may_take_all else ""
    return InputError(f"{problem}. Choose one with --series{every}: {listed}{more}")


class _Mask(Pixels):
    def __init__(self, planes: Array, shape: Shape) -> None:
        super().__init__(shape, bool)
        self._planes = planes.reshape(planes.shape + (1,) * (len(shape) - planes.ndim))

    def read(self, box: Box, out: Array) -> None:
        out[...] = np.broadcast_to(self._planes, self.shape)[box]


def holding(image: Image, planes: Array) -> Image:
    """An image of which only some planes are there. `planes` covers its leading axes."""
    return image if planes.all() else replace(image, held=_Mask(planes, image.pixels.shape))


def unbroken(numbers: Collection[int]) -> range:
    """All numbers from the first to the last, so that one which is skipped shows as a gap."""
    check_limit(max(numbers) - min(numbers), MOST_PLANES, "planes, by their numbers")
    return range(min(numbers), max(numbers) + 1)


def without_unrecorded_end(image: Image) -> Image:
    """Cut off what was planned and never recorded, with any time point that was only begun."""
    kinds = (("t", "frames"), (UNKNOWN, "frames"), ("z", "planes"))
    is_outermost = True
    for axis, things in ((a, word) for m, word in kinds for a in axes_meaning(m, image.names)):
        if image.held is None:
            break
        held = np.moveaxis(_planes(image.held, image), axis, 0)
        begun = int(np.flatnonzero(held.reshape(len(held), -1).any(1)).max(initial=0)) + 1
        kept = begun - (is_outermost and _has_broken_off(held[:begun]))
        if kept < len(held):
            image = image.rearranged(functools.partial(cut, chosen={axis: range(kept)}))
            image = replace(image, is_cut_short=True).warning(
                f"the input holds only {kept:,} of its {len(held):,} planned {things}"
                + (", and a part of the next, which is left out" if kept < begun else "")
                + ". If the acquisition was not stopped early, copy it again"
            )
        if held[:kept].all():
            image = replace(image, held=None)
        is_outermost &= kept == 1
    return image


def is_unrecorded(image: Image) -> bool:
    return image.held is not None and not _planes(image.held, image).any()


def check_no_gaps(image: Image) -> None:
    if image.held is None or (held := _planes(image.held, image)).all():
        return
    names = image.letters or image.names or ()
    if not (frames := np.asarray(held.any(axes_meaning("c", names), keepdims=True))).all():
        held = frames  # a frame that lacks all its channels is named once
    first = np.unravel_index(np.argmin(held), held.shape)
    place = zip(names, first, held.shape, strict=True)
    where = ", ".join(f"{name}={index}" for name, index, size in place if size > 1)
    count = held.size - int(np.count_nonzero(held))
    raise InputError(
        f"The frame at {where or 'the start'}, counted from 0, is missing from the input"
        f"{f' ({count:,} are in all)' * (count > 1)}. Copy the input again, or leave out what it "
        "lacks with --region or --channels."
    )


def _has_broken_off(held: Array) -> bool:
    """Whether only the last entry lacks planes, and just those that would come last."""
    last = np.atleast_1d(held[-1].squeeze())
    if len(held) < 2 or last.all() or not held[:-1].all():
        return False
    orders = (last.transpose(order).ravel() for order in itertools.permutations(range(last.ndim)))
    return any(planes[: np.count_nonzero(planes)].all() for planes in orders)


def _planes(held: Pixels, image: Image) -> Array:
    """One value for each plane."""
    names = image.letters or image.names
    within = axes_meaning("y", names) + axes_meaning("x", names)
    shape = [1 if axis in within else size for axis, size in enumerate(held.shape)]
    held.read(whole(shape), planes := np.empty(shape, bool))
    return planes
