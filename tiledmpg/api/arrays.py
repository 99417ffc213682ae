"""`denoise` and `estimate_noise`, for arrays in memory and lazy ones."""

import sys
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from tiledmpg.aliases import Array
from tiledmpg.api.options import Nodata, Noise, Numbers, Options, Sizes
from tiledmpg.api.settings import notices, set_up
from tiledmpg.api.survey import survey_channel, warn
from tiledmpg.axes import Axes, letters_from_names
from tiledmpg.boxes import Box, Shape, whole
from tiledmpg.checks import check_count
from tiledmpg.errors import InputError, error_text
from tiledmpg.formats.faults import DamagedError
from tiledmpg.formats.image import Image, calibration, known
from tiledmpg.formats.limits import MOST_CHANNELS, check_dtype, check_limit
from tiledmpg.formats.pixels import native
from tiledmpg.formats.selection import axes_of
from tiledmpg.formats.units import unit_name
from tiledmpg.jobs.resources import usable_cpus
from tiledmpg.noise.model import NoiseModel
from tiledmpg.restore.design import Wishes
from tiledmpg.tiling.overlap import compute_box, map_tiles


def denoise(
    image: Any,
    *,
    axes: str | None = None,
    spacing: Numbers = None,
    noise: Noise = None,
    strength: float = 1.0,
    method: str = "bcaf",
    refine: bool = True,
    lambda1: float | None = None,
    lambda2: float | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    nodata: Nodata = "auto",
    tile: Sizes = None,
    halo: Sizes = None,
    blend: Sizes = None,
    dtype: DTypeLike | None = None,
    hot_pixels: bool = False,
) -> Any:
    """Remove mixed Poisson-Gaussian noise. Values stay in the input's units.

    A NumPy array gives a NumPy array. A Dask or Zarr array gives a lazy Dask array, after a bounded
    sample has been read. An xarray `DataArray` keeps its dims, coordinates and attributes.

    Args:
        image: An array of 2 to 5 axes, of integers or floats.
        axes: Letters from "tczyx". z, y and x are denoised together; each t and c is separate.
            By default 2D is "yx", and 3D is "zyx", or "yxc" if the last axis has 3 or 4 entries.
        spacing: The voxel size along each spatial axis, in any one unit.
        noise: One `NoiseModel`, or one for each channel. Fitted from the image by default.
        strength: 1 is the automatic choice. Larger is smoother.
        method: The solver: "bcaf" or "bca".
        refine: Follow the solver with the Wiener filter, which also keeps the total intensity.
        lambda1: λ1. With `lambda2`, solve the TV-IC model as written, on the values as given.
        lambda2: λ2. Smaller values of either are smoother.
        iterations: How many the solver does; with `tol`, the most that it may do.
        tol: Stop each tile when an iteration changes it by this fraction or less.
        nodata: The value of padding, which comes back unchanged as NaN and infinity do. "auto"
            takes zeros for padding where they cannot be photon counts. None means no padding.
        tile: The size of a tile, in pixels: one number, or one for each spatial axis.
        halo: How far a tile sees into its neighbours. By default, as far as the method reaches.
        blend: How far tiles fade into each other. By default half the halo, if that is too short.
        dtype: Of the result; by default the input's. Integers are rounded and clipped.
        hot_pixels: First replace single pixels that are too sharp to be part of the specimen.

    Raises:
        InputError: If the image or an option cannot be used.
    """
    array, described = _describe(image, axes)
    wishes = Wishes(strength, method, refine, lambda1, lambda2, iterations, tol, hot_pixels)
    geometry = axes_of(described)
    options = Options.parse(
        geometry,
        wishes,
        spacing=spacing,
        noise=noise,
        nodata=nodata,
        tile=tile,
        halo=halo,
        blend=blend,
        dtype=dtype,
    )
    surveys = [
        survey_channel({"": described}, channel, options) for channel in range(geometry.size("c"))
    ]
    warn(notices(surveys, options, range(len(surveys))))
    setup = set_up({"": described}, surveys, options)[""]
    result_dtype = array.dtype if options.dtype is None else options.dtype
    if isinstance(array, np.ndarray):
        result: Any = compute_box(
            array, whole(array.shape), setup.grid, setup.denoiser, result_dtype, usable_cpus()
        )
    else:
        lazy = (
            array
            if isinstance(array, da.Array)
            else da.from_array(array, setup.grid.tile, name=False)
        )
        result = map_tiles(lazy, setup.grid, setup.denoiser, result_dtype)
        if options.tile is not None:
            result = result.rechunk(
                tuple(options.tile.get(letter, 1) for letter in geometry.letters)
            )
    return image.copy(data=result, deep=False) if _is_xarray(image) else result


def estimate_noise(
    image: Any,
    *,
    axes: str | None = None,
    channel: int | None = None,
    offset: float | None = None,
    gain: float | None = None,
    read_noise: float | None = None,
    nodata: Nodata = "auto",
) -> NoiseModel:
    """Fit the noise model of one channel, from a bounded and deterministic sample.

    Args:
        image: As for `denoise`.
        axes: As for `denoise`.
        channel: Which channel, from 0. Needed if there are several.
        offset: The camera's dark level. Without it or `read_noise`, the variance is still right,
            but how it splits into those two is a guess.
        gain: The camera's counts for each photon. What is given is kept, and the rest is fitted.
        read_noise: The camera's read noise, in counts.
        nodata: As for `denoise`.
    """
    _, described = _describe(image, axes)
    geometry = axes_of(described)
    count = geometry.size("c")
    index = 0 if channel is None else check_count("channel", channel, least=0)
    if index >= count or (channel is None and count > 1):
        raise InputError(
            f"The image has {count} channel(s). Choose one with channel=, from 0 to {count - 1}."
        )
    options = Options.parse(
        geometry, Wishes(), gain=gain, offset=offset, read_noise=read_noise, nodata=nodata
    )
    fit = survey_channel({"": described}, index, options).fit
    warn(fit.warnings)
    return fit.model


@dataclass(frozen=True)
class _ArrayPixels:
    array: Any

    @property
    def shape(self) -> Shape:
        return tuple(self.array.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return native(self.array.dtype)

    @property
    def chunks(self) -> Shape:
        return (1,) * len(self.shape)

    def read(self, box: Box, out: Array) -> None:
        try:
            pixels = np.asarray(self.array[box])
        except (MemoryError, OSError):
            raise
        except Exception as error:  # a lazy array runs the caller's own code
            raise DamagedError(error_text(error)) from error
        out[...] = pixels

    def close(self) -> None:
        pass


def _is_xarray(image: Any) -> bool:
    return "xarray" in sys.modules and isinstance(image, sys.modules["xarray"].DataArray)


def _describe(image: Any, axes: str | None) -> tuple[Any, Image]:
    """The array behind the argument, and what is known of it."""
    if isinstance(image, str) or hasattr(image, "__fspath__"):
        raise InputError(
            "This takes an array. For a path, use denoise_file or the tiledmpg command."
        )
    if isinstance(image, np.ma.MaskedArray):
        raise InputError("A mask would be ignored. Fill it first, with NaN or with a nodata value.")
    array = image.data if _is_xarray(image) else image
    if not hasattr(array, "chunks"):
        array = np.asarray(array)
    check_dtype(np.dtype(array.dtype), "The image")
    if np.isnan(array.shape).any():
        raise InputError(
            "The Dask array's shape is unknown. Call compute_chunk_sizes() on it first."
        )
    names = (
        image.dims
        if _is_xarray(image)
        else getattr(getattr(image, "metadata", None), "dimension_names", None)
    )
    geometry = Axes.parse(
        letters_from_names(names) if axes is None and names else axes, tuple(array.shape)
    )
    check_limit(geometry.size("c"), MOST_CHANNELS, "channels")
    steps = {}
    for letter, name in zip(
        geometry.letters, image.dims if _is_xarray(image) else (), strict=False
    ):
        if name in image.coords and image[name].dtype.kind in "uif" and image.sizes[name] > 1:
            step = np.median(np.abs(np.diff(image[name].values.astype(np.float64))))
            steps[letter] = calibration(step, unit_name(image[name].attrs.get("units")))
    return array, Image(_ArrayPixels(array), geometry.letters, known(steps))
