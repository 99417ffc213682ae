"""A folder or glob of files, one for each plane."""

import collections
import contextlib
import fnmatch
import glob
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import PurePath
from typing import Any

import numpy as np
import PIL.Image

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape
from tiledmpg.errors import InputError
from tiledmpg.formats.faults import decoding, is_storage_fault
from tiledmpg.formats.image import Dataset, Image, single_series
from tiledmpg.formats.limits import MOST_PLANE_FILES, check_limit
from tiledmpg.formats.location import Location
from tiledmpg.formats.pixels import Stacked, native
from tiledmpg.formats.retries import retried
from tiledmpg.formats.tiff import names_other_files, read_tiff

_TIFF_SUFFIXES = (".tif", ".tiff")
_SUFFIXES = (*_TIFF_SUFFIXES, ".png", ".jpg", ".jpeg", ".bmp")


@dataclass(frozen=True)
class _PicturePixels:
    """A plane that is not TIFF. It is decoded whole."""

    location: Location
    shape: Shape
    dtype: np.dtype[Any]

    @property
    def chunks(self) -> Shape:
        return self.shape

    def read(self, box: Box, out: Array) -> None:
        out[...] = _decode(self.location)[box]

    def close(self) -> None:
        pass


@decoding()
def _decode(location: Location) -> Array:
    # dask-image takes only local names, and reads each as a pattern. So it takes a failing disk
    # for no match, and only a read of our own can tell what is wrong.
    if location.is_local and not glob.has_magic(location.path):
        from dask_image.imread import imread

        with contextlib.suppress(Exception):
            return np.asarray(imread(location.path)[0].compute(scheduler="sync", callbacks=()))
    import imageio.v3

    return np.asarray(imageio.v3.imread(location.read()))


def plane_files(location: Location) -> list[Location]:
    """The image files in a folder, or those that a pattern matches, without hidden ones."""
    if location.is_folder():
        files = [location / name for name in location.names()]
    else:
        files = _matches(location)
    return [f for f in files if f.name.lower().endswith(_SUFFIXES) and not f.name.startswith(".")]


def _matches(pattern: Location) -> list[Location]:
    """What a pattern names. A folder that is there is taken as it is, brackets or not."""
    parent = pattern.parent
    is_literal = not glob.has_magic(parent.path) or parent.is_folder()
    return [
        folder / name
        for folder in ([parent] if is_literal else _matches(parent))
        for name in fnmatch.filter(folder.names(), pattern.name)
        if pattern.name.startswith(".") or not name.startswith(".")
    ]


def read_planes(files: Sequence[Location], series: int | str | None) -> Dataset:
    """Stack files along z, in the order of the numbers in their names."""
    check_limit(len(files), MOST_PLANE_FILES, "plane files")
    files = sorted(files, key=lambda file: _name_parts(file.path))
    if (linked := _linked_ome_tiff(files, series)) is not None:
        return linked
    _check_numbering(files)
    planes = _read_headers(files)
    kinds = [(plane.pixels.shape, str(plane.pixels.dtype)) for plane in planes]
    usual = collections.Counter(kinds).most_common(1)[0][0]
    for file, kind in zip(files, kinds, strict=True):
        if kind != usual:
            raise InputError(
                f"{file.name} has shape {kind[0]} and dtype {kind[1]}, but the other planes have "
                f"{usual[0]} and {usual[1]}. Replace it, or move it out of the folder."
            )
    first = planes[0]
    leading = next((letter for letter in "zt" if letter not in (first.axes or "zt")), None)
    axes = leading + first.axes if leading and first.axes else None
    pixels = Stacked((len(files),), [plane.pixels for plane in planes])
    # A single plane's header cannot know the distance to the next file.
    sizes = {letter: size for letter, size in first.calibration.items() if letter != leading}
    return single_series(series, replace(first, pixels=pixels, axes=axes, calibration=sizes), files)


def _linked_ome_tiff(files: Sequence[Location], series: int | str | None) -> Dataset | None:
    """The files of one OME-TIFF name each other, and the first opens the whole."""
    if not names_other_files(files[0]):
        return None
    dataset = read_tiff(files[0], series)
    if (
        series is None
        and len(dataset.files) > 1
        and {f.name for f in files} - {f.name for f in dataset.files}
    ):
        raise InputError(
            f"{files[0].name} is part of an OME-TIFF that lacks the other files. Give one file."
        )
    return dataset if len(dataset.files) > 1 or series is not None else None


def _name_parts(path: str) -> list[Any]:
    """Text and numbers in turn, so that z2 sorts before z10, and z0.25 before z0.5."""
    parts = re.split(r"(\d+(?:\.\d+)?)", str(PurePath(path).with_suffix("")).lower())
    return [Decimal(part) if i % 2 else part for i, part in enumerate(parts)]


def _check_numbering(files: Sequence[Location]) -> None:
    names = [_name_parts(file.path) for file in files]
    pattern = collections.Counter(tuple(name[::2]) for name in names).most_common(1)[0][0]
    for file, name in zip(files, names, strict=True):
        if tuple(name[::2]) != pattern:
            raise InputError(
                f"{file.name} is not named like the other planes. Move it, or choose the planes "
                "with a quoted pattern such as 'folder/z*.tif'."
            )
    varying = [
        column
        for column in zip(*(name[1::2] for name in names), strict=True)
        if len(set(column)) > 1
    ]
    for (before, first), (after, second) in itertools.pairwise(zip(files, names, strict=True)):
        if first == second:
            raise InputError(f"{before.name} and {after.name} are the same plane. Remove one.")
    if not varying:
        return
    numbers = varying[0]
    if len(set(numbers)) < len(numbers):
        raise InputError(
            f"The names from {files[0].name} to {files[-1].name} count along more than one axis. "
            "Choose one stack with a quoted pattern such as 'folder/*_c0.tif'."
        )
    steps = np.diff(np.array(numbers, object))
    # Numbers that all differ by uneven steps, such as times or positions, show no gap.
    if len(gaps := np.flatnonzero(steps > steps.min())) and not (steps % steps.min()).any():
        at = gaps[0]
        raise InputError(
            f"Plane {numbers[at] + steps.min()} is missing, between {files[at].name} and "
            f"{files[at + 1].name}. Restore it, or renumber the files."
        )


def _read_headers(files: Sequence[Location]) -> list[Image]:
    planes = []
    pictures: dict[object, Array] = {}
    for file in files:
        try:
            planes.append(_read_header(file, pictures))
        except Exception as error:
            if isinstance(error, InputError) or is_storage_fault(error):
                raise
            raise InputError(
                f"Cannot read the plane {file.name}: {error}. Copy it again."
            ) from error
    return planes


@retried
def _read_header(file: Location, pictures: dict[object, Array]) -> Image:
    """Of pictures that are not TIFF, one of each kind is decoded, and noted in `pictures`."""
    if file.name.lower().endswith(_TIFF_SUFFIXES):
        return read_tiff(file, None).images[""]
    with file.open() as opened, decoding(), PIL.Image.open(opened) as header:
        kind = (header.size, header.mode)
    if kind not in pictures:
        decoded = _decode(file)
        pictures[kind] = np.broadcast_to(np.zeros((), decoded.dtype), decoded.shape)
    like = pictures[kind]
    pixels = _PicturePixels(file, like.shape, native(like.dtype))
    return Image(pixels, "yxc"[: like.ndim], is_rgb=like.shape[2:] in ((3,), (4,)))
