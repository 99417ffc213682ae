"""An array that the caller holds: NumPy, Dask, Zarr or xarray."""

import math
import sys
from typing import Any

import numpy as np

from tiledmpg.core.errors import InputError, error_text
from tiledmpg.core.values import Array, Box
from tiledmpg.io.image.file_pixels import RawPixels
from tiledmpg.io.image.image import AxisStep, Dataset, Image
from tiledmpg.io.image.limits import check_dtype, check_size
from tiledmpg.io.image.pixels import Pixels, View
from tiledmpg.io.image.series import Wanted, single_series
from tiledmpg.io.storage.faults import DamagedError
from tiledmpg.io.storage.location import Location


class _ArrayPixels(Pixels):
    def __init__(self, array: Any) -> None:
        super().__init__(array.shape, array.dtype)
        self.array = array

    def read(self, box: Box, out: Array) -> None:
        try:
            pixels = np.asarray(self.array[box])
        except (MemoryError, OSError):
            raise
        except Exception as error:  # a lazy array runs the caller's own code
            raise DamagedError(error_text(error)) from error
        out[...] = pixels


def is_xarray(image: Any) -> bool:
    return "xarray" in sys.modules and isinstance(image, sys.modules["xarray"].DataArray)


def read_in_memory(image: Any) -> tuple[Any, Image]:
    """The array behind the argument, and what it says of itself."""
    if isinstance(image, str) or hasattr(image, "__fspath__"):
        raise InputError(
            "This takes an array. For a path, use denoise_file or the tiledmpg command."
        )
    if isinstance(image, np.ma.MaskedArray):
        raise InputError("A mask would be ignored. Fill it first, with NaN or with a nodata value.")
    array = image.data if is_xarray(image) else image
    if not hasattr(array, "chunks"):
        array = np.asarray(array)
    check_dtype(np.dtype(array.dtype), "The image")
    if np.isnan(array.shape).any():
        raise InputError(
            "The Dask array's shape is unknown. Call compute_chunk_sizes() on it first."
        )
    if not is_xarray(image):
        names = getattr(getattr(image, "metadata", None), "dimension_names", None)
        return array, Image(_ArrayPixels(array), names)
    steps = {}
    for position, name in enumerate(image.dims):
        if name in image.coords and image[name].dtype.kind in "uif" and image.sizes[name] > 1:
            size = np.median(np.abs(np.diff(image[name].values.astype(np.float64))))
            steps[position] = AxisStep(size, image[name].attrs.get("units"))
    return array, Image(_ArrayPixels(array), image.dims, steps)


def read_npy(location: Location, series: Wanted) -> Dataset:
    """The array in a .npy file. Nothing is ever unpickled."""
    with location.open() as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(file)
        offset = file.tell()
    check_dtype(dtype, location.name)
    check_size(shape, dtype, location.name)
    if offset + math.prod(shape) * dtype.itemsize > location.size():
        raise InputError(
            f"{location.name} is truncated: too short for its shape {shape}. Copy it again."
        )
    pixels: Pixels = RawPixels(location, offset, shape[::-1] if is_fortran else shape, dtype)
    if is_fortran:
        pixels = View(pixels, tuple(map(range, pixels.shape)), tuple(reversed(range(len(shape)))))
    return single_series(series, Image(pixels), [location])
