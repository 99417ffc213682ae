"""A TIFF's pixels: the tiles or strips of a series, or of pages that metadata has put in order."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION

from tiledmpg.core.boxes import cells_under, corner_of, grid_shape, pieces, relative_to, shape_of
from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array, Box, DType, Shape
from tiledmpg.io.image.file_pixels import (
    OpenedOnDemand,
    RawPixels,
    Scattered,
    flat_index,
    plane_indices,
)
from tiledmpg.io.image.image import Dataset
from tiledmpg.io.image.limits import check_dtype
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.image.series import holding
from tiledmpg.io.readers.tiff.file import (
    check_is_inside,
    check_no_damage,
    complaints,
    open_tiff,
    page_at,
)
from tiledmpg.io.readers.tiff.tags import tagged_image
from tiledmpg.io.storage.faults import DamagedError, damaged, decoding
from tiledmpg.io.storage.location import Location

_END_OF_JPEG = b"\xff\xd9"


class _Page(NamedTuple):
    """All that reading a page takes. tifffile works some of it out on first use, from its file."""

    file: Location
    offsets: tuple[int, ...]
    byte_counts: tuple[int, ...]
    raw_dtype: DType | None
    decode: Callable[..., Any]
    end_marker: bytes


class _Opened(NamedTuple):
    content: Any
    close: Callable[[], None]


class _PagePixels(OpenedOnDemand):
    """An array whose leading axes count pages like `page`, and whose last axes lie within one.

    A tile that the file leaves out has the value `background`.
    """

    def __init__(self, page: Any, shape: Shape, background: float | None = None) -> None:
        self._background = page.nodata if background is None else background
        self._shaped: Shape = tuple(page.shaped)  # separate samples, depth, rows, columns, samples
        pixels = math.prod(self._shaped)
        self._leading = next(n for n in range(len(shape)) if math.prod(shape[n:]) == pixels)
        strip = (1, min(page.rowsperstrip or page.imagelength, page.imagelength), page.imagewidth)
        tile = (page.tiledepth, page.tilelength, page.tilewidth) if page.is_tiled else strip
        self._cell: Shape = (1, *tile, self._shaped[-1])
        self._is_raw = bool(page.is_final)
        within = [cell for cell, size in zip(self._cell, self._shaped, strict=True) if size > 1]
        sizes = iter([1] * len(within) if self._is_raw else within)
        chunks = [next(sizes) if a >= self._leading and n > 1 else 1 for a, n in enumerate(shape)]
        super().__init__(shape, page.dtype, chunks)

    def read(self, box: Box, out: Array) -> None:
        in_page = zip(box[self._leading :], self.shape[self._leading :], strict=True)
        parts = iter([part for part, size in in_page if size > 1])
        region = tuple(next(parts) if size > 1 else slice(0, 1) for size in self._shaped)
        for index, place in plane_indices(box, self._leading):
            number = flat_index(index, self.shape[: self._leading])
            page = self._page(number)
            # Only axes of length one come or go, so this is a view.
            self._read_page(page, region, out[place].reshape(shape_of(region)))

    def _page(self, number: int) -> _Page:
        raise NotImplementedError

    def _described(self, page: Any, file: Location) -> _Page:
        key, stored = page.keyframe, np.dtype(page.parent.byteorder + self.dtype.char)
        return _Page(
            file,
            page.dataoffsets,
            page.databytecounts,
            stored if self._is_raw and page.is_contiguous else None,
            functools.partial(key.decode, jpegtables=page.jpegtables, jpegheader=key.jpegheader),
            # NDPI's tiles are parts of one stream.
            _END_OF_JPEG * (key.compression == COMPRESSION.JPEG and key.jpegheader is None),
        )

    def _read_page(self, page: _Page, region: Box, out: Array) -> None:
        if page.raw_dtype is not None:
            RawPixels(page.file, page.offsets[0], self._shaped, page.raw_dtype).read(region, out)
            return
        counts = grid_shape(self._shaped, self._cell)
        with page.file.open() as file:
            for piece in pieces(region, self._cell):
                cell = corner_of(cells_under(piece, self._cell))
                number = flat_index(cell, counts)
                target = relative_to(piece, corner_of(region))
                if not (page.offsets[number] and page.byte_counts[number]):
                    out[target] = self._background
                    continue
                file.seek(page.offsets[number])
                data = file.read(page.byte_counts[number])
                # JPEG's decoder would fill in the rest.
                if len(data) < page.byte_counts[number] or data.rfind(page.end_marker) < 0:
                    raise DamagedError(f"a tile or strip of {page.file.name} is cut short")
                with decoding():
                    segment = page.decode(data, number)[0]
                corner = [i * size for i, size in zip(cell, self._cell, strict=True)]
                out[target] = segment[None][relative_to(piece, corner)]


class SeriesPixels(_PagePixels):
    """A series as tifffile finds it in one file, which it opens with `options`."""

    def __init__(
        self,
        location: Location,
        series: Any,
        index: int,
        options: dict[str, Any],
        background: float | None,
    ) -> None:
        self._address = (location, index, options)
        super().__init__(series.keyframe, series.shape, background)

    def open(self) -> _Opened:
        location, index, options = self._address
        with contextlib.ExitStack() as stack:
            with complaints():
                found = stack.enter_context(open_tiff(location, **options)).series
                series = found[index].levels[0]
            return _Opened(series, stack.pop_all().close)

    def _page(self, number: int) -> _Page:
        location = self._address[0]
        with self.lock, decoding():
            with complaints():
                page = self.opened.content[number]
            return self._described(page, location)


class ListedPixels(_PagePixels):
    """Pages in any order and any files. `places` is as for `Scattered`, with each one's IFD."""

    def __init__(self, files: Sequence[Location], places: Array, page: Any) -> None:
        self._files, self._places, self._file = files, places.reshape(-1, 2), files[0]
        super().__init__(page, places.shape[:-1] + page.shape)

    def open(self) -> _Opened:
        with contextlib.ExitStack() as stack:
            return _Opened(stack.enter_context(open_tiff(self._file)), stack.pop_all().close)

    def _page(self, number: int) -> _Page:
        file, offset = self._places[number].tolist()
        assert file >= 0, "a plane that the file lacks was asked for"
        with self.lock, decoding(), complaints():
            if self._file != self._files[file]:
                self.close()
                self._file = self._files[file]
            return self._described(page_at(self.opened.content, offset), self._file)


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
