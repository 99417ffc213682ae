"""Choose one of an input's images, or all. Each position of each image is a series."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from tiledmpg.core.arrays import Shape
from tiledmpg.core.errors import InputError
from tiledmpg.core.text import some_of
from tiledmpg.io.image.axes import POSITION, axes_meaning
from tiledmpg.io.image.gaps import is_unrecorded, without_unrecorded_end
from tiledmpg.io.image.image import Dataset, Image, Position
from tiledmpg.io.image.limits import MOST_FIELDS, check_limit
from tiledmpg.io.image.views import Reopened, Reshaped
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
        """For one that is read."""
        return cls(image.name, image.pixels.shape, image.names, image.positions)


class _Series(NamedTuple):
    """It answers to any of its `names`. `position` is None for an image that has only one."""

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
    """Without labels, thumbnails, and positions that an acquisition never came to."""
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
            name=image.name or series.names[0] * (len(found) > 1),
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
        {str(number) * (len(images) > 1): image for number, image in enumerate(images)},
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
        prefix = f"{name}/" * (len(listed) > 1)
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
    every = f", or give --series {ALL}" * may_take_all
    return InputError(f"{problem}. Choose one with --series{every}: {listed}{more}")
