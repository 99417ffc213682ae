"""A folder or glob of files, one for each plane."""

import collections
import contextlib
import glob
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import PurePath
from typing import Any

import numpy as np
import PIL.Image

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box
from tiledmpg.errors import InputError
from tiledmpg.image.image import ACROSS_FILES, Dataset, Image
from tiledmpg.image.limits import MOST_PLANE_FILES, check_limit
from tiledmpg.image.pixels import Pixels
from tiledmpg.readers.pixels import Stacked
from tiledmpg.readers.series import single_series
from tiledmpg.readers.table import TIFF_SUFFIXES
from tiledmpg.readers.tiff import names_other_files, read_tiff
from tiledmpg.storage.faults import decoding, is_storage_fault
from tiledmpg.storage.location import Location
from tiledmpg.storage.retries import retried


class _PicturePixels(Pixels):
    """A plane that is not TIFF. It is decoded whole."""

    def __init__(self, location: Location, like: Array) -> None:
        super().__init__(like.shape, like.dtype, like.shape)
        self.location = location

    def read(self, box: Box, out: Array) -> None:
        out[...] = _decode(self.location)[box]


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


def read_planes(files: Sequence[Location], series: int | str | None) -> Dataset:
    """Stack files in the order of the numbers in their names."""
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
    pixels = Stacked((len(files),), [plane.pixels for plane in planes])
    names = [ACROSS_FILES, *(planes[0].names or ())]
    return single_series(series, replace(planes[0], pixels=pixels, names=names), files)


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
    if file.name.lower().endswith(TIFF_SUFFIXES):
        return read_tiff(file, None).images[""]
    with file.open() as opened, decoding(), PIL.Image.open(opened) as header:
        kind = (header.size, header.mode)
    if kind not in pictures:
        decoded = _decode(file)
        pictures[kind] = np.broadcast_to(np.zeros((), decoded.dtype), decoded.shape)
    like = pictures[kind]
    return Image(
        _PicturePixels(file, like), "yxc"[: like.ndim], is_rgb=like.shape[2:] in ((3,), (4,))
    )
