"""`denoise` and `estimate_noise`, for arrays in memory and lazy ones."""

import logging
import sys
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from tiledmpg.aliases import Array
from tiledmpg.api.denoiser import Denoiser
from tiledmpg.api.map_files import MAP_NAMES, read_maps
from tiledmpg.api.messages import check_warnings, fit_warnings, notes, warn
from tiledmpg.api.options import Nodata, Noise, Numbers, Options, Sizes
from tiledmpg.api.settings import set_up
from tiledmpg.api.survey import survey_channel
from tiledmpg.axes import Axes, letters_from_names
from tiledmpg.boxes import Box, Shape, corner_of, map_boxes, pieces, whole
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
from tiledmpg.restore.check import Check
from tiledmpg.restore.design import Wishes
from tiledmpg.tiling.overlap import compute_box, map_tiles

_log = logging.getLogger(__name__)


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
    rounding: str = "auto",
    offset_map: Any = None,
    variance_map: Any = None,
    gain_map: Any = None,
    dark: Any = None,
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
        rounding: How floats become integers: "nearest", "dither", or "auto" to dither only where
            the nearest would change the intensity.
        offset_map: Each pixel's offset, as a (y, x) array or an image file. With any of the maps,
            the result has no fixed pattern, and keeps the mean offset and the mean gain.
        variance_map: Each pixel's variance without light, in counts².
        gain_map: Each pixel's counts for a photon.
        dark: Frames taken without light. They give the first two maps.

    Raises:
        InputError: If the image or an option cannot be used.
    """
    array, described = _describe(image, axes)
    wishes = Wishes(strength, method, refine, lambda1, lambda2, iterations, tol, hot_pixels)
    geometry = axes_of(described)
    maps = dict(zip(MAP_NAMES, (offset_map, variance_map, gain_map, dark), strict=True))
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
        rounding=rounding,
        maps=read_maps(maps, (geometry.size("y"), geometry.size("x"))),
    )
    channels = range(geometry.size("c"))
    surveys = [survey_channel({"": described}, channel, options) for channel in channels]
    warn(fit_warnings(surveys, options, channels))
    setup = set_up({"": described}, surveys, options)[""]
    for note in notes(setup.denoiser.recipes, channels):
        _log.info("%s.", note)
    result_dtype = array.dtype if options.dtype is None else options.dtype
    if isinstance(array, np.ndarray):
        result: Any = compute_box(
            array, whole(array.shape), setup.grid, setup.denoiser, result_dtype, usable_cpus()
        )
        checks = _checks(array, result, setup.denoiser)
        warn(check_warnings(checks, setup.denoiser.recipes, options, result_dtype, channels))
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


def _checks(image: Array, result: Array, denoiser: Denoiser) -> list[Check]:
    """Each channel's result against its input."""
    axes = denoiser.axes
    frames = list(pieces(whole(axes.shape), axes.from_volume(axes.volume_shape, 1, axes.size("c"))))
    sums = map_boxes(
        lambda box: denoiser.measure(image[box], result[box], corner_of(box)), frames, usable_cpus()
    )
    return [
        Check.from_sums(np.sum([each[channel] for each in sums], axis=0).tolist())
        for channel in sums[0]
    ]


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
