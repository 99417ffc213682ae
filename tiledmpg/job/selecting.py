"""Open an input, and narrow it down to what the user chose."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from tiledmpg.aliases import PathLike
from tiledmpg.errors import InputError
from tiledmpg.image.axes import Axes
from tiledmpg.image.calibration import with_spacing
from tiledmpg.image.gaps import check_no_gaps
from tiledmpg.image.image import Dataset, Image
from tiledmpg.image.interpret import interpret
from tiledmpg.image.selection import chosen_indices, select
from tiledmpg.image.series import single_series
from tiledmpg.job.channels import fullest, noise_sets, series_text
from tiledmpg.job.guessing import Judge, for_planes, settled
from tiledmpg.job.input import Input
from tiledmpg.readers.opening import open_dataset
from tiledmpg.settings.map_files import with_maps
from tiledmpg.settings.noise_file import read_noise_file
from tiledmpg.settings.options import PER_CHANNEL, Options
from tiledmpg.settings.over_time import check_is_movie
from tiledmpg.settings.unnamed_axis import examine
from tiledmpg.storage.location import Location, locate


@contextlib.contextmanager
def opened_input(
    source: PathLike | Location | Image,
    given: Mapping[str, Any],
    output: Callable[[Dataset], str] = lambda _: "ome-zarr",
    judge: Judge = examine,
) -> Iterator[Input]:
    """Open and select, for the kind of `output` that the dataset gives. An image is an array's.

    No pixel is read, unless the `judge` of an unnamed axis does so.
    """
    if isinstance(source, Image):
        location, dataset = None, single_series(given.get("series"), source, [])
        dataset = replace(dataset, is_plain_zarr=not dataset.is_collection)
    else:
        location, is_lenient = locate(source), bool(given.get("forbidden_is_absent"))
        dataset = open_dataset(location, given.get("series"), forbidden_is_absent=is_lenient)
    with contextlib.closing(dataset):
        yield select_input(location, dataset, given, output(dataset), judge)


def select_input(
    location: Location | None,
    dataset: Dataset,
    given: Mapping[str, Any],
    output: str = "ome-zarr",
    judge: Judge = examine,
) -> Input:
    """Check a public function's arguments against a dataset, for a kind of output."""
    images, choices = _interpreted(dataset, given, judge), {}
    for path, image in images.items():
        with _naming(dataset, path):
            choices[path] = chosen_indices(image, given.get("channels"), given.get("region"))
    first, chosen = images[fullest(images)], choices[fullest(images)]
    if not all(each.items() <= chosen.items() for each in choices.values()):
        raise InputError(
            "The channels or the region lie at other places in each of the input's images. "
            "Give numbers, and both ends of each range; or choose one image with --series."
        )
    given = for_planes(given, first)
    # Values for each axis follow the input's own order of axes, whatever the output's is.
    axes = _axes_for_options([select(first, chosen, sort_axes=False), *images.values()])
    options = replace(
        Options.checked(_for_chosen_channels(given, chosen.get("c"), first.axes.size("c")), axes),
        axes=first.letters,
        series=None if given.get("series") is None else str(given["series"]),
        channels=tuple(chosen["c"]) if "c" in chosen else None,
        region={a: (kept[0], kept[-1] + 1) for a, kept in chosen.items() if a != "c"} or None,
        conversions=tuple(dict.fromkeys(t for image in images.values() for t in image.conversions)),
        output=output,
    )
    options = with_maps(options, given, images.values(), chosen)
    for path, image in images.items():
        spacing = options.spacing and {a: options.spacing[a] for a in image.axes.spatial}
        images[path] = select(
            with_spacing(image, spacing), choices[path], sort_axes=output != "zarr"
        )
        with _naming(dataset, path):
            check_no_gaps(images[path])
    check_is_movie(images.values(), options)
    return Input(location, replace(dataset, images=images), options)


def _interpreted(dataset: Dataset, given: Mapping[str, Any], judge: Judge) -> dict[str, Image]:
    """Images that share their noise share the verdict on an unnamed axis too."""
    images = {}
    for path, image in dataset.images.items():
        with _naming(dataset, path):
            images[path] = interpret(image, given.get("axes"))
    for alike in noise_sets(replace(dataset, images=dict(images))):
        with _naming(dataset, next(iter(alike))):
            images |= settled(dataset.images, alike, given, judge)
    return images


@contextlib.contextmanager
def _naming(dataset: Dataset, path: str) -> Iterator[None]:
    """A refusal within says which of several images it is for."""
    try:
        yield
    except InputError as error:
        if not path:
            raise
        kind = "series" if dataset.is_collection else "field"
        raise InputError(
            f"In {kind} {series_text({path: dataset.images[path]})}: {error}"
        ) from error


def _axes_for_options(images: Sequence[Image]) -> Axes:
    """The channels of the first, and the spatial axes of whichever has most."""
    spatial = max((image.axes.spatial for image in images), key=len)
    return Axes(f"c{spatial}", (images[0].axes.size("c"), *[1] * len(spatial)))


def _for_chosen_channels(
    given: Mapping[str, Any], chosen: Sequence[int] | None, total: int
) -> dict[str, Any]:
    """Lists and noise files may cover all of the input's channels."""
    narrowed = dict(given)
    if isinstance(given.get("noise"), str | os.PathLike):
        narrowed["noise"] = read_noise_file(given["noise"])
    for name in PER_CHANNEL:
        value = narrowed.get(name)
        if chosen is not None and isinstance(value, list | tuple) and len(value) == total:
            narrowed[name] = [value[index] for index in chosen]
    return narrowed
