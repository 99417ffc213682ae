"""An array that the caller holds: NumPy, Dask, Zarr or xarray."""

import sys
from typing import Any

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box
from tiledmpg.errors import InputError, error_text
from tiledmpg.image.image import Image, Step
from tiledmpg.image.limits import check_dtype
from tiledmpg.image.pixels import Pixels
from tiledmpg.storage.faults import DamagedError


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
    """Whether it is a `DataArray`."""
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
            steps[position] = Step(size, image[name].attrs.get("units"))
    return array, Image(_ArrayPixels(array), image.dims, steps)
