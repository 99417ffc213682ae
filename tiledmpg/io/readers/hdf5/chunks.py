"""Read a region of an HDF5 dataset, whichever codec it has."""

import importlib.util
import sys
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tiledmpg.core.arrays import Array, Box, Shape
from tiledmpg.core.errors import InputError
from tiledmpg.io.image.file_pixels import OpenedOnDemand
from tiledmpg.io.readers.formats import importing
from tiledmpg.io.readers.hdf5.sources import open_hdf5, source_files
from tiledmpg.io.storage.faults import decoding
from tiledmpg.io.storage.location import Location

_BUILT_IN_FILTERS = {1, 2, 3, 4, 5, 6, 32000}


class Hdf5Pixels(OpenedOnDemand):
    """A dataset. It may be padded past `shape`, or hold the bits of another `dtype`.

    `files` are all that hold its pixels.
    """

    def __init__(self, dataset: Any, shape: Shape | None = None, dtype: Any = None) -> None:
        self.location = Location(str(Path(dataset.file.filename).resolve()))
        self.files = list(dict.fromkeys([self.location, *source_files(dataset)]))
        self._name, self._needs_plugins = dataset.name, _needs_plugins(dataset, self.location)
        super().__init__(shape or dataset.shape, dtype or dataset.dtype, dataset.chunks)

    def open(self) -> Any:
        if self._needs_plugins:
            _load_plugins(self.location)
        return open_hdf5(self.location)

    def read(self, box: Box, out: Array) -> None:
        with decoding():
            stored = self.opened[self._name][box]
        np.copyto(out, stored, casting="unsafe")


def _needs_plugins(dataset: Any, location: Location) -> bool:
    """The sources of a virtual dataset have codecs of their own."""
    listed = dataset.id.get_create_plist()
    numbers = {listed.get_filter(i)[0] for i in range(listed.get_nfilters())} - _BUILT_IN_FILTERS
    if dataset.is_virtual:
        return importlib.util.find_spec("hdf5plugin") is not None
    if not all(map(h5py.h5z.filter_avail, numbers)):
        _load_plugins(location)
    if unknown := [number for number in numbers if not h5py.h5z.filter_avail(number)]:
        raise InputError(
            f"{location.name} is compressed with the HDF5 filter {unknown[0]}, which is "
            "unsupported. Put its plugin in HDF5_PLUGIN_PATH, or export the image with another."
        )
    return bool(numbers) and "hdf5plugin" in sys.modules


def _load_plugins(location: Location) -> None:
    with importing("hdf5", location):
        importlib.import_module("hdf5plugin")
