"""An image from TIFF pages that metadata has put in order, across any number of files."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import tifffile

from tiledmpg.core.arrays import Array
from tiledmpg.core.errors import InputError
from tiledmpg.io.image.file_pixels import RawPixels, Scattered
from tiledmpg.io.image.gaps import holding
from tiledmpg.io.image.image import Dataset
from tiledmpg.io.image.limits import check_dtype
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.readers.tiff.file import (
    check_is_inside,
    check_no_damage,
    complaints,
    open_tiff,
    page_at,
)
from tiledmpg.io.readers.tiff.segments import ListedPixels
from tiledmpg.io.readers.tiff.tags import tagged_image
from tiledmpg.io.storage.faults import damaged
from tiledmpg.io.storage.location import Location


def read_pages(
    files: Sequence[Location], places: Array, names: Sequence[object], *, by_offset: bool = False
) -> Dataset:
    """`places` has an axis for each name, and a last one with a file's number and a page's.

    A plane is lacking if its file's number is -1, or if the file ends before its page.
    `by_offset` says that pages are given by where they lie, and not by their number.
    """
    rows = places.reshape(-1, 2)
    order = np.lexsort((rows[:, 1], rows[:, 0]))
    numbers, starts = np.unique(rows[order, 0], return_index=True)
    found = np.full((len(rows), 3), -1, np.int64)  # the file, the page's offset, the pixels'
    used: list[Location] = []
    kind = None
    for number, mine in zip(numbers, np.split(order, starts[1:]), strict=True):
        if number < 0:
            continue
        with complaints() as heard, open_tiff(file := files[number]) as tiff:
            pages = _pages(file, tiff, rows[mine, 1].tolist(), by_offset)
            for row, page in zip(mine, pages, strict=False):
                if (kind := kind or page.keyframe.hash) != page.keyframe.hash:
                    raise InputError(
                        f"{file.name} is stored otherwise than {used[0].name}, though they are "
                        "parts of one image. Export them again."
                    )
                found[row] = len(used), page.offset, page.dataoffsets[0]
            check_no_damage(file, heard)
        used += [file] * bool(found[mine[0], 0] >= 0)
    if not used:
        raise damaged(files[0], "it holds none of the planes that it lists")
    return _dataset(used, found.reshape(*places.shape[:-1], 3), names)


def _pages(file: Location, tiff: Any, wanted: list[int], by_offset: bool) -> Iterator[Any]:
    """Only the first is parsed in full, and the others must be like it."""
    key = None
    count = tiff.filehandle.size if by_offset else len(tiff.pages)
    for place in wanted:
        if place >= count and by_offset:
            raise damaged(file, "some pixels lie past its end")
        if place >= count:
            return
        if not by_offset:
            if key is None:
                tiff.pages.set_keyframe(place)
                tiff.pages.useframes = True
            page = tiff.pages[place]
        elif key is None:
            page = page_at(tiff, place)
        else:
            page = tifffile.TiffFrame(tiff, 1, offset=place, keyframe=key)
        key = key or page.keyframe
        check_is_inside(file, page)
        yield page


def _dataset(files: list[Location], found: Array, names: Sequence[object]) -> Dataset:
    held = found[..., 0] >= 0
    with complaints(), open_tiff(files[0]) as tiff:
        page = page_at(tiff, int(found[found[..., 0] == 0][0, 1]))
        check_dtype(np.dtype(page.dtype or "V1"), files[0].name)
        stored, start = np.dtype(tiff.byteorder + page.dtype.char), found[..., 2].ravel()
        in_a_row = len(files) == 1 and held.all() and (np.diff(start) == page.nbytes).all()
        pixels: Pixels
        if not page.is_final:
            pixels = ListedPixels(files, found[..., :2].copy(), page)
        elif in_a_row:
            pixels = RawPixels(files[0], int(start[0]), held.shape + page.shape, stored)
        else:
            like = RawPixels(files[0], 0, page.shape, stored)
            pixels = Scattered(files, found[..., ::2].copy(), like)
        image = tagged_image(files[0], page, pixels, [*names, *page.axes.lower()])
    return Dataset({"": holding(image, held)}, sorted(files, key=lambda file: file.path))
