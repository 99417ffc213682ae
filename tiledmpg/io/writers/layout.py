"""Lay out an output: its arrays and their pyramids, where each comes from, and the groups."""

import posixpath
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from tiledmpg.core.boxes import grid_shape
from tiledmpg.core.values import Array, DType, Json, Shape, float_type
from tiledmpg.io.image.calibration import voxel_size
from tiledmpg.io.image.image import Calibration, Dataset, Group, Image, Label
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.storage.location import Location, with_parents
from tiledmpg.io.writers import ome_metadata
from tiledmpg.io.writers.ome_metadata import TYPES, Described, ome_xml
from tiledmpg.io.zarr.array import METADATA_FILES, OME_XML
from tiledmpg.io.zarr.stored_array import StoredArray, ZarrFormat, fit_chunks, usual_shard

OME_VERSIONS = ("0.5", "0.4")
XARRAY_NAMES = "_ARRAY_DIMENSIONS"

_LEAST_SIDES_HALVED = {"z": 64, "y": 256}
_SMALLEST_SIDE = 256


class Form(NamedTuple):
    """How an image is stored, and the display limits of each of its channels.

    It `is_widened` if its dtype is wider than the input's. Its pyramid then has shards of half the
    pixels, so that a budget which suits the input suits the pyramid too.
    """

    dtype: DType
    shard: dict[str, int]
    contrast: Sequence[Sequence[float]]
    is_widened: bool = False


@dataclass(frozen=True)
class Level:
    """An array and its origin. `image` is the path of the image that it is the result for, if any.

    An origin that is stored is shrunk by `factors`, and is of an earlier `phase`.
    """

    array: StoredArray
    origin: Pixels | StoredArray
    phase: int = 0
    image: str | None = None
    factors: Shape = ()
    averaged: bool = False


@dataclass
class Layout:
    """All that an output will hold.

    `kind` is "zarr", "ome-zarr", or that of a `FileFormat`. `displaced` are the paths of
    companions that are left out, because the output needs their names. `pyramids` holds the
    numbers of each image's levels, by its path.
    """

    kind: str
    version: str
    keep_z: bool = False
    is_compact: bool = False
    levels: list[Level] = field(default_factory=list)
    groups: dict[str, Json] = field(default_factory=dict)
    companions: dict[str, Location] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)
    displaced: list[str] = field(default_factory=list)
    pyramids: dict[str, range] = field(default_factory=dict)
    documents: dict[str, str] = field(default_factory=dict)

    @property
    def is_packed(self) -> bool:
        """Whether the arrays are only there to be streamed into one file, plane by plane."""
        return self.kind not in ("zarr", "ome-zarr")

    @property
    def zarr_format(self) -> ZarrFormat:
        """The Zarr format that goes with the OME-Zarr version."""
        return 2 if self.version == "0.4" else 3

    def add_group(self, path: str, ome: Json, attributes: Json) -> None:
        self.groups[path] = ome_metadata.attributes(self.version, ome, attributes)


def lay_out(layout: Layout, dataset: Dataset, forms: Mapping[str, Form]) -> Layout:
    if dataset.is_collection:
        _add_collection(layout, dataset, forms)
    for path, group in dataset.groups.items():
        layout.add_group(path, group.ome, group.attributes)
        layout.groups.setdefault(posixpath.dirname(path), {})
    for path, image in dataset.images.items():
        if layout.kind == "zarr":
            array = _array(layout, "", image.axes.sizes, forms[path].dtype, forms[path].shard)
            array = replace(array, attributes=_attributes(image), guessed=image.guessed)
            layout.levels.append(Level(array, image.pixels, image=path))
        else:
            _add_image(layout, path, image, forms[path])
    if layout.kind == "ome-zarr":
        layout.companions, layout.labels = companions_of(dataset), list(labels_of(dataset))
    layout.displaced = _displaced(layout)
    for path in layout.displaced:
        del layout.companions[path]
    return layout


def companions_of(dataset: Dataset) -> dict[str, Location]:
    """The input's tables and other files, by their paths in an output."""
    owners: list[tuple[str, Group | Image]] = [*dataset.groups.items(), *dataset.images.items()]
    return {
        posixpath.join(path, name): place
        for path, owner in owners
        for name, place in owner.companions.items()
    }


def labels_of(dataset: Dataset) -> dict[str, Label]:
    """The input's labels, by their paths in an output."""
    return {
        posixpath.join(path, "labels", name): label
        for path, image in dataset.images.items()
        for name, label in image.labels.items()
    }


def _add_collection(layout: Layout, dataset: Dataset, forms: Mapping[str, Form]) -> None:
    """Add the groups of bioformats2raw, which is OME-Zarr's one way to hold several images."""
    layout.add_group("", {"bioformats2raw.layout": 3}, {})
    layout.add_group("OME", {"series": list(dataset.images)}, {})
    images = [Described(image, forms[path].dtype) for path, image in dataset.images.items()]
    if all(each.dtype.name in TYPES for each in images):
        layout.documents[OME_XML] = ome_xml(images)


def _attributes(image: Image) -> Json:
    """xarray's names no longer hold if axes were taken out or combined."""
    names = image.attributes.get(XARRAY_NAMES)
    is_stale = isinstance(names, list) and len(names) != len(image.letters)
    return image.attributes | ({XARRAY_NAMES: list(image.letters)} if is_stale else {})


def _displaced(layout: Layout) -> list[str]:
    """Companions that would lie at, above or inside what is written, on any file system."""
    arrays = {level.array.path.casefold() for level in layout.levels}
    written = arrays | {path.casefold() for path in layout.groups}
    taken = {place for path in written for place in with_parents(path)}
    return [
        path
        for path in layout.companions
        if path.casefold() in taken
        or arrays.intersection(with_parents(path.casefold()))
        or posixpath.basename(path).casefold() in METADATA_FILES
    ]


def _calibrations(image: Image) -> dict[str, Calibration]:
    return {letter: image.calibration.get(letter, Calibration()) for letter in image.letters}


def _array(
    layout: Layout, path: str, sizes: dict[str, int], dtype: DType, shard: dict[str, int]
) -> StoredArray:
    shard_shape, chunks = fit_chunks(sizes, shard, layout.is_packed)
    form = ("".join(sizes), tuple(sizes.values()), dtype, shard_shape, chunks, layout.zarr_format)
    return StoredArray(path, *form, is_compact=layout.is_compact and not layout.is_packed)


def _further_array(
    layout: Layout, path: str, sizes: dict[str, int], dtype: DType, is_widened: bool = False
) -> StoredArray:
    """A level or a label. Its shards span no more time points than those of the last array."""
    last = layout.levels[-1].array
    frames = dict(zip(last.axes, last.shard, strict=True)).get("t", 1)
    shard = usual_shard(sizes, most_frames=frames)
    long_sides = [a for a, least in _LEAST_SIDES_HALVED.items() if shard.get(a, 1) >= least]
    if is_widened and long_sides:
        shard[long_sides[0]] = -(-shard[long_sides[0]] // 2)
    return _array(layout, path, sizes, dtype, shard)


def _add_image(layout: Layout, path: str, image: Image, form: Form) -> None:
    dtype, shard, ranges, is_widened = form
    labels = image.labels if layout.kind == "ome-zarr" else {}
    count = max([level_count(image.axes.sizes), *(len(label.levels) for label in labels.values())])
    array = _array(layout, posixpath.join(path, "0"), image.axes.sizes, dtype, shard)
    layout.pyramids[path] = range(len(layout.levels), len(layout.levels) + count)
    layout.levels.append(Level(array, image.pixels, image=path))
    scales = _add_coarser_levels(
        layout, path, [_calibrations(image)], count, averaged=True, is_widened=is_widened
    )
    ome = {
        "multiscales": ome_metadata.multiscales(image.name, array.axes, scales, "mean"),
        "omero": ome_metadata.omero(image, dtype, ranges),
    }
    layout.add_group(path, ome, image.attributes)
    if labels:
        folder = posixpath.join(path, "labels")
        layout.add_group(folder, {"labels": list(labels)}, {})
        for name, label in labels.items():
            _add_label(layout, f"{folder}/{name}", label, count)


def _add_label(layout: Layout, path: str, label: Label, count: int) -> None:
    """Copy the stored levels, and add more until there are as many as the image has."""
    planes = label.levels[0].axes.size("z")
    levels = [each for each in label.levels if not layout.keep_z or each.axes.size("z") == planes]
    for number, level in enumerate(levels):
        array = _further_array(layout, f"{path}/{number}", level.axes.sizes, level.pixels.dtype)
        layout.levels.append(Level(array, level.pixels))
    scales = list(map(_calibrations, levels))
    scales = _add_coarser_levels(layout, path, scales, count, averaged=False)
    multiscales = ome_metadata.multiscales(label.levels[0].name, array.axes, scales, "nearest")
    ome = {"multiscales": multiscales, "image-label": label.description}
    layout.add_group(path, ome, label.attributes)
    layout.groups.setdefault(posixpath.dirname(path), {})


def _add_coarser_levels(
    layout: Layout,
    path: str,
    scales: list[dict[str, Calibration]],
    count: int,
    *,
    averaged: bool,
    is_widened: bool = False,
) -> list[dict[str, Calibration]]:
    """Continue a pyramid from the level that was added last."""
    for number in range(len(scales), count):
        finer = layout.levels[-1]
        sizes = dict(zip(finer.array.axes, finer.array.shape, strict=True))
        factors = next_factors(sizes, scales[-1], keep_z=layout.keep_z or layout.is_packed)
        smaller = dict(zip(sizes, grid_shape(finer.array.shape, factors), strict=True))
        place = posixpath.join(path, str(number))
        array = _further_array(layout, place, smaller, finer.array.dtype, is_widened)
        layout.levels.append(Level(array, finer.array, finer.phase + 1, None, factors, averaged))
        steps = zip(sizes, factors, strict=True)
        scales.append({a: coarser(scales[-1][a], f, averaged=averaged) for a, f in steps})
    return scales


def level_count(sizes: Mapping[str, int]) -> int:
    """Enough levels that the last fits on a screen."""
    return 1 + ((max(sizes["y"], sizes["x"]) - 1) // _SMALLEST_SIDE).bit_length()


def next_factors(
    sizes: Mapping[str, int], calibration: Mapping[str, Calibration], keep_z: bool
) -> Shape:
    """Halve y and x, and z too once the voxels are no longer tall."""
    voxel = voxel_size(calibration, "zx") or {"z": 1.0, "x": 1.0}
    halved = "yx" if keep_z or voxel["z"] > 1.5 * voxel["x"] else "zyx"
    return tuple(2 if letter in halved and size > 1 else 1 for letter, size in sizes.items())


def coarser(calibration: Calibration, factor: int, *, averaged: bool) -> Calibration:
    """A pixel's position is its centre, which an average moves."""
    scale, translation, unit = calibration
    return Calibration(scale * factor, translation + (factor - 1) / 2 * scale * averaged, unit)


def shrink(pixels: Array, factors: Shape, *, averaged: bool) -> Array:
    """Average pairs of pixels, passing over NaN. Labels cannot be averaged, and keep the first."""
    if not averaged:
        return pixels[tuple(slice(None, None, factor) for factor in factors)]
    if pixels.dtype.kind == "f" and np.isnan(pixels).any():
        present = ~np.isnan(pixels)
        with np.errstate(invalid="ignore"):
            means = _mean(np.where(present, pixels, 0), factors) / _mean(present, factors)
    else:
        means = _mean(pixels, factors)
    return np.asarray(means if pixels.dtype.kind == "f" else np.rint(means)).astype(pixels.dtype)


def _mean(pixels: Array, factors: Shape) -> Array:
    floats = float_type(pixels)
    for axis in np.flatnonzero(np.array(factors) == 2).tolist():
        along = pixels.swapaxes(0, axis)
        means = np.multiply(along[::2], 0.5, dtype=floats)
        with np.errstate(invalid="ignore"):
            means[: len(along) // 2] += np.multiply(along[1::2], 0.5, dtype=floats)
        means[len(along) // 2 :] *= 2
        pixels = means.swapaxes(0, axis)
    return pixels.astype(floats, copy=False)
