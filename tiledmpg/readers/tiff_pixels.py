"""Read a region of a TIFF series, decoding only the tiles or strips under it."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape, corner_of, grid_shape, pieces, relative_to, shape_of
from tiledmpg.readers.pixels import OpenedOnDemand, RawPixels, flat_index, plane_indices
from tiledmpg.readers.tiff_file import complaints, open_tiff
from tiledmpg.storage.faults import SourceGoneError, decoding
from tiledmpg.storage.location import Location


class _Page(NamedTuple):
    """All that reading a page takes. tifffile works some of it out on first use, from its file."""

    file: Location
    offsets: tuple[int, ...]
    byte_counts: tuple[int, ...]
    raw_dtype: np.dtype[Any] | None
    nodata: float
    decode: Callable[..., Any]


class _OpenSeries(NamedTuple):
    series: Any
    close: Callable[[], None]


class TiffPixels(OpenedOnDemand):
    """A series whose leading axes count pages and whose last axes lie within a page."""

    def __init__(
        self, location: Location, series: Any, index: int, options: dict[str, Any]
    ) -> None:
        self._address = (location, index, options)
        page, shape = series.keyframe, series.shape
        self._shaped: Shape = tuple(page.shaped)  # separate samples, depth, rows, columns, samples
        self._leading = next(
            count
            for count in range(len(shape))
            if math.prod(shape[count:]) == math.prod(self._shaped)
        )
        self._cell: Shape = (
            (1, page.tiledepth, page.tilelength, page.tilewidth)
            if page.is_tiled
            else (
                1,
                1,
                min(page.rowsperstrip or page.imagelength, page.imagelength),
                page.imagewidth,
            )
        )
        self._cell += (self._shaped[-1],)
        self._is_raw = bool(page.is_final)
        within = [cell for cell, size in zip(self._cell, self._shaped, strict=True) if size > 1]
        sizes = iter([1] * len(within) if self._is_raw else within)
        chunks = [next(sizes) if a >= self._leading and n > 1 else 1 for a, n in enumerate(shape)]
        super().__init__(shape, series.dtype, chunks)

    def open(self) -> _OpenSeries:
        location, index, options = self._address
        with contextlib.ExitStack() as stack:
            with complaints(location):
                found = stack.enter_context(open_tiff(location, **options)).series
                series = found[index].levels[0]
            return _OpenSeries(series, stack.pop_all().close)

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
        location = self._address[0]
        with self.lock, decoding():
            with complaints(location):
                page = self.opened.series[number]
            if page is None:
                self.close()
                raise SourceGoneError(f"A file that {location.name} names is not there any more.")
            key, stored = page.keyframe, np.dtype(page.parent.byteorder + self.dtype.char)
            return _Page(
                Location(page.parent.filehandle.path) if location.is_local else location,
                page.dataoffsets,
                page.databytecounts,
                stored if self._is_raw and page.is_contiguous else None,
                key.nodata,
                functools.partial(
                    key.decode, jpegtables=page.jpegtables, jpegheader=key.jpegheader
                ),
            )

    def _read_page(self, page: _Page, region: Box, out: Array) -> None:
        if page.raw_dtype is not None:
            RawPixels(page.file, page.offsets[0], self._shaped, page.raw_dtype).read(region, out)
            return
        counts = grid_shape(self._shaped, self._cell)
        with page.file.open() as file:
            for piece in pieces(region, self._cell):
                cell = [
                    start // size for start, size in zip(corner_of(piece), self._cell, strict=True)
                ]
                number = flat_index(cell, counts)
                target = relative_to(piece, corner_of(region))
                if not page.byte_counts[number]:
                    out[target] = page.nodata
                    continue
                file.seek(page.offsets[number])
                data = file.read(page.byte_counts[number])
                with decoding():
                    segment = page.decode(data, number)[0]
                corner = [i * size for i, size in zip(cell, self._cell, strict=True)]
                out[target] = segment[None][relative_to(piece, corner)]
