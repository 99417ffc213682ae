"""Read a region of a TIFF series, decoding only the tiles or strips under it."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import tifffile

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape, corner_of, grid_shape, pieces, relative_to, shape_of
from tiledmpg.formats.location import Location, RemoteLocation
from tiledmpg.formats.pixels import OpenedOnDemand, RawPixels, flat_index, native, plane_indices


@contextlib.contextmanager
def open_tiff(location: Location, **options: Any) -> Iterator[Any]:
    """A `TiffFile`.

    A local one is opened by name, so that it can find the files that it refers to.
    """
    with contextlib.ExitStack() as stack:
        remote = isinstance(location, RemoteLocation)
        file: Any = stack.enter_context(location.open()) if remote else location.path
        yield stack.enter_context(tifffile.TiffFile(file, **options))


class _OpenSeries(contextlib.ExitStack):
    def __init__(self, location: Location, index: int, options: dict[str, Any]) -> None:
        super().__init__()
        self.series = self.enter_context(open_tiff(location, **options)).series[index].levels[0]


class TiffPixels(OpenedOnDemand):
    """A series whose leading axes count pages and whose last axes lie within a page."""

    def __init__(
        self, location: Location, series: Any, index: int, options: dict[str, Any]
    ) -> None:
        super().__init__()
        self._address = (location, index, options)
        page = series.keyframe
        self.shape: Shape = tuple(series.shape)
        self.dtype = native(series.dtype)
        self._shaped: Shape = tuple(page.shaped)  # separate samples, depth, rows, columns, samples
        self._leading = next(
            count
            for count in range(len(self.shape))
            if math.prod(self.shape[count:]) == math.prod(self._shaped)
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
        self.chunks: Shape = tuple(
            next(sizes) if axis >= self._leading and size > 1 else 1
            for axis, size in enumerate(self.shape)
        )

    def open(self) -> _OpenSeries:
        return _OpenSeries(*self._address)

    def read(self, box: Box, out: Array) -> None:
        in_page = zip(box[self._leading :], self.shape[self._leading :], strict=True)
        parts = iter([part for part, size in in_page if size > 1])
        region = tuple(next(parts) if size > 1 else slice(0, 1) for size in self._shaped)
        for index, place in plane_indices(box, self._leading):
            number = flat_index(index, self.shape[: self._leading])
            with self.lock:
                page = self.opened.series[number]
            # Only axes of length one come or go, so this is a view.
            self._read_page(page, region, out[place].reshape(shape_of(region)))

    def _read_page(self, page: Any, region: Box, out: Array) -> None:
        key, handle = page.keyframe, page.parent.filehandle
        location = self._address[0]
        location = location if isinstance(location, RemoteLocation) else Location(handle.path)
        if self._is_raw and page.is_contiguous:
            stored = np.dtype(page.parent.byteorder + self.dtype.char)
            RawPixels(location, page.dataoffsets[0], self._shaped, stored).read(region, out)
            return
        counts = grid_shape(self._shaped, self._cell)
        with location.open() as file:
            for piece in pieces(region, self._cell):
                cell = [
                    start // size for start, size in zip(corner_of(piece), self._cell, strict=True)
                ]
                number = flat_index(cell, counts)
                target = relative_to(piece, corner_of(region))
                if not page.databytecounts[number]:
                    out[target] = key.nodata
                    continue
                file.seek(page.dataoffsets[number])
                data = file.read(page.databytecounts[number])
                tables = {"jpegtables": page.jpegtables, "jpegheader": key.jpegheader}
                segment = key.decode(data, number, **tables)[0]
                corner = [i * size for i, size in zip(cell, self._cell, strict=True)]
                out[target] = segment[None][relative_to(piece, corner)]
