"""Open an input, and narrow it down to what the user chose."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import PathLike
from tiledmpg.io.image.calibration import with_spacing
from tiledmpg.io.image.image import Dataset, Image
from tiledmpg.io.image.interpret import interpret
from tiledmpg.io.image.limits import MOST_CHANNELS, check_limit
from tiledmpg.io.image.selection import chosen_indices, select
from tiledmpg.io.image.series import check_no_gaps, single_series
from tiledmpg.io.readers.opening import open_dataset
from tiledmpg.io.storage.locate import locate
from tiledmpg.io.storage.location import Location
from tiledmpg.run.input.source import Input, fullest, noise_sets, series_text
from tiledmpg.run.input.unnamed_axis import DepthTest, examine, settled
from tiledmpg.run.options.groups import Options, Request, Sizes
from tiledmpg.run.options.maps import read_maps

_NAME_THE_AXES = "If one of its axes is time, name them all with --axes, such as tyx or tzyx."


def zarr_kind(dataset: Dataset) -> str:
    """The kind of output that an input suggests. A plain Zarr array gives another."""
    return "zarr" if dataset.is_plain_zarr else "ome-zarr"


@contextlib.contextmanager
def opened_input(
    source: PathLike | Location | Image,
    request: Request,
    output_kind: Callable[[Dataset], str] = lambda _: "ome-zarr",
    depth_test: DepthTest = examine,
    *,
    keep_shape: bool = False,
) -> Iterator[Input]:
    """Open a file, or take an array's image, and apply the request to it.

    Axes that mean the same become one, unless the caller must `keep_shape`. No pixel is read,
    unless the `depth_test` of an unnamed axis does so.
    """
    series, is_lenient = request.selection.series, request.selection.forbidden_is_absent
    if isinstance(source, Image):
        location, dataset = None, single_series(series, source, [])
        dataset = replace(dataset, is_plain_zarr=not dataset.is_collection)
    else:
        location = locate(source)
        dataset = open_dataset(location, series, forbidden_is_absent=is_lenient)
    with contextlib.closing(dataset):
        interpreted = _interpreted(dataset, request, depth_test, keep_shape)
        yield _selected(location, interpreted, request, output_kind(dataset))


def _interpreted(
    dataset: Dataset, request: Request, depth_test: DepthTest, keep_shape: bool
) -> Dataset:
    """Images that share their noise share the verdict on an unnamed axis too."""
    images = {}
    for path, image in dataset.images.items():
        with _naming(dataset, path):
            images[path] = interpret(image, request.selection.axes, keep_shape=keep_shape)
    for alike in noise_sets(replace(dataset, images=dict(images))):
        with _naming(dataset, next(iter(alike))):
            images |= settled(dataset.images, alike, request, depth_test, keep_shape)
    return replace(dataset, images=images)


def _selected(location: Location | None, dataset: Dataset, request: Request, kind: str) -> Input:
    images, choices, selection = dict(dataset.images), {}, request.selection
    for path, image in images.items():
        with _naming(dataset, path):
            choices[path] = chosen_indices(image, selection.channels, selection.region)
    chosen = choices[fullest(images)]
    if not all(each.items() <= chosen.items() for each in choices.values()):
        raise InputError(
            "The channels or the region lie at other places in each of the input's images. "
            "Give numbers, and both ends of each range; or choose one image with --series."
        )
    options = _applied(request, images, chosen, kind)
    for path, image in images.items():
        spacing = options.spacing and {a: options.spacing[a] for a in image.axes.spatial}
        images[path] = select(with_spacing(image, spacing), choices[path], sort_axes=kind != "zarr")
        with _naming(dataset, path):
            check_no_gaps(images[path])
    _check_is_movie(images.values(), options)
    return Input(location, replace(dataset, images=images), options)


def _applied(
    request: Request, images: Mapping[str, Image], chosen: Mapping[str, Sequence[int]], kind: str
) -> Options:
    """Values for each axis follow the input's own order of axes, whatever the output's is."""
    first, series = images[fullest(images)], request.selection.series
    spatial = max((image.axes.spatial for image in (first, *images.values())), key=len)
    sizes, total = _for_planes(request.sizes, first).by_letter(spatial), first.axes.size("c")
    check_limit(total, MOST_CHANNELS, "channels")
    maps, checksums = read_maps(request.maps, images.values(), chosen)
    return Options(
        axes=first.letters,
        series=None if series is None else str(series),
        channels=tuple(chosen["c"]) if "c" in chosen else None,
        region={a: (kept[0], kept[-1] + 1) for a, kept in chosen.items() if a != "c"} or None,
        conversions=tuple(dict.fromkeys(t for image in images.values() for t in image.conversions)),
        output_kind=kind,
        maps=maps,
        noise=request.noise.for_channels(chosen.get("c", range(total)), total),
        method=request.method,
        output=request.output,
        run=request.run,
        batch=request.batch,
        **sizes | checksums,
    )


def _for_planes(sizes: Sizes, image: Image) -> Sizes:
    """Sizes that were given for a volume still hold for its planes, if those are denoised alone."""
    if not image.guessed or "z" in image.letters:
        return sizes
    first = 0 if image.letters[-1] in image.guessed else 1
    tiling = {name: getattr(sizes, name) or () for name in ("tile", "halo", "blend")}
    of_planes = {name: each[first : first + 2] for name, each in tiling.items() if len(each) == 3}
    return replace(sizes, **of_planes)


@contextlib.contextmanager
def _naming(dataset: Dataset, path: str) -> Iterator[None]:
    """A refusal within says which of several images it is for."""
    try:
        yield
    except InputError as error:
        if not path:
            raise
        kind = "series" if dataset.is_collection else "field"
        name = series_text({path: dataset.images[path]})
        raise InputError(f"In {kind} {name}: {error}") from error


def _check_is_movie(images: Iterable[Image], options: Options) -> None:
    """Refuse to pool where there is nothing to pool."""
    axes = max((image.axes for image in images), key=lambda axes: axes.size("t"))
    if options.method.over_time and axes.size("t") == 1:
        was_cut = "t" in (options.region or {})
        lack = "only one time point" if "t" in axes.letters else "no time axis"
        fix = "Widen --region." if was_cut else _NAME_THE_AXES
        raise InputError(
            f"over_time needs a movie, and this image ({axes.letters}) has {lack}. {fix}"
        )
