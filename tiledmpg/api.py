"""The public functions. Each parses its keywords into a `Request`, and hands that on."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import DTypeLike

from tiledmpg.core.values import PathLike
from tiledmpg.engine.pools.pool import choose_pool
from tiledmpg.io.image.selection import Region
from tiledmpg.method.noise.model import NoiseModel
from tiledmpg.method.options import MethodOptions
from tiledmpg.run.batch.folder import digest_of
from tiledmpg.run.batch.life import run_batch
from tiledmpg.run.in_memory import fit_array, run_on_array
from tiledmpg.run.job.life import run_job
from tiledmpg.run.job.report import Report
from tiledmpg.run.lazy.image import DenoisedImage, LazySource
from tiledmpg.run.messages import Caller
from tiledmpg.run.options.groups import (
    NoiseOptions,
    OutputOptions,
    Request,
    RunOptions,
    Selection,
    Sizes,
)
from tiledmpg.run.options.maps import MapSources

Counts = int | Sequence[int] | None
Numbers = float | Sequence[float] | None
Noise = NoiseModel | Sequence[NoiseModel] | PathLike | None
Nodata = float | str | None

_OF_A_JOB = ("ome_version", "keep_z", "part", "dry_run", "overwrite")


def denoise(
    image: Any,
    *,
    axes: str | None = None,
    spacing: Numbers = None,
    noise: Noise = None,
    gain: Numbers = None,
    offset: Numbers = None,
    read_noise: Numbers = None,
    strength: float = 1.0,
    method: str = "bcaf",
    refine: bool = True,
    lambda1: float | None = None,
    lambda2: float | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    nodata: Nodata = "auto",
    tile: Counts = None,
    halo: Counts = None,
    blend: Counts = None,
    dtype: DTypeLike | None = None,
    hot_pixels: bool = False,
    rounding: str = "auto",
    compact: bool = False,
    offset_map: Any = None,
    variance_map: Any = None,
    gain_map: Any = None,
    dark: Any = None,
    over_time: bool = False,
    fast: bool = False,
) -> Any:
    """Remove mixed Poisson-Gaussian noise. Values stay in the input's units.

    A NumPy array gives a NumPy array. A Dask or Zarr array gives a lazy Dask array, after a bounded
    sample has been read. An xarray `DataArray` keeps its dims, coordinates and attributes.

    Args:
        image: An array of 2 to 5 axes, of integers or floats.
        axes: Letters from "tczyx". z, y and x are denoised together; each c is separate, and
            so is each t unless `over_time` is set.
            By default 2D is "yx". 3D is "yxc" if the last axis has 3 or 4 entries, "zyx" if a
            sample shows a volume, and otherwise "tyx".
        spacing: The voxel size along each spatial axis, in any one unit.
        noise: One `NoiseModel`, one for each channel, or the path of a file from
            `tiledmpg estimate --json`. Fitted from the image by default.
        gain: Of a known camera, as are `offset` and `read_noise`. What is left out is fitted.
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
        dtype: Of the result. By default, or with "auto", the input's where whole numbers can hold
            the result, and float32 where they cannot. "input" always keeps the type. Integers are
            rounded and clipped.
        hot_pixels: First replace single pixels that are too sharp to be part of the specimen.
        rounding: How floats become integers: "nearest", "dither", or "auto" to dither only where
            the nearest could change the intensity. Either of the first two keeps the input's type.
        compact: Keep only the precision that the noise justifies, so that the result compresses
            far better. No pixel moves by more than an eighth of the noise's standard deviation.
        offset_map: Each pixel's offset, as a (y, x) array or an image file. With any of the maps,
            the result has no fixed pattern, and keeps the mean offset and the mean gain.
        variance_map: Each pixel's variance without light, in counts².
        gain_map: Each pixel's counts for a photon.
        dark: Frames taken without light. They give the first two maps.
        over_time: Pool neighbouring time points of a movie where they agree within the noise.
            Their results are then no longer independent.
        fast: Leave out the learned step. That takes about half the time, but flattens faint spots.

    Raises:
        InputError: If the image or an option cannot be used.
    """
    request = Request(
        Selection(axes),
        Sizes.parse(spacing, tile, halo, blend),
        NoiseOptions.parse(noise, gain, offset, read_noise, nodata),
        MapSources(offset_map, variance_map, gain_map, dark),
        MethodOptions.parse(
            strength, method, refine, lambda1, lambda2, iterations, tol, over_time, hot_pixels, fast
        ),
        OutputOptions.parse(dtype, rounding, compact),
    )
    return run_on_array(image, request, dtype)


def denoise_file(
    source: PathLike,
    target: PathLike,
    *,
    axes: str | None = None,
    spacing: Numbers = None,
    noise: Noise = None,
    gain: Numbers = None,
    offset: Numbers = None,
    read_noise: Numbers = None,
    strength: float = 1.0,
    method: str = "bcaf",
    refine: bool = True,
    lambda1: float | None = None,
    lambda2: float | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    nodata: Nodata = "auto",
    tile: Counts = None,
    halo: Counts = None,
    blend: Counts = None,
    dtype: DTypeLike | None = None,
    hot_pixels: bool = False,
    rounding: str = "auto",
    compact: bool = False,
    offset_map: Any = None,
    variance_map: Any = None,
    gain_map: Any = None,
    dark: Any = None,
    over_time: bool = False,
    fast: bool = False,
    series: int | str | None = None,
    channels: Sequence[int | str] | None = None,
    region: Region | None = None,
    forbidden_is_absent: bool = False,
    ome_version: str = "0.5",
    keep_z: bool = False,
    workers: int | None = None,
    memory: int | str | None = None,
    scheduler: Any = None,
    wait: float = 60.0,
    part: str | tuple[int, int] | None = None,
    dry_run: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
) -> Report:
    """Denoise an image on disk, in bounded memory. Calling it again resumes an unfinished job.

    The options that `denoise` has mean the same here, and axes and spacing default to the file's.

    Args:
        source: The path or URL of any supported input.
        target: Where to write. ".tif" or ".tiff" gives OME-TIFF. A plain Zarr array gives another,
            unless the name ends in ".ome.zarr". All else gives OME-Zarr. The ending of another
            format, such as ".h5", is refused.
        series: Which image of the input, by number from 0 or by name. "all" writes every one
            but labels and thumbnails into one output.
        channels: Which channels, by number from 0 or by name.
        region: Which part, as "z=10:50,y=0:512" or as slices. It cuts the camera's maps too.
        forbidden_is_absent: Take a chunk as empty if its server refuses it as it does any file
            that it lacks, like S3 without the right to list.
        ome_version: "0.5" (Zarr v3, sharded) or "0.4" (Zarr v2).
        keep_z: Keep all z planes in every level of the pyramid, as viewers built on Viv need.
        workers: Threads or local processes. By default, the CPUs that this process may use.
        memory: The peak of the whole job, as bytes or as "2GB"; on a cluster, of each worker.
        scheduler: "threads", "processes", an address, a scheduler file or a `Client`. By default
            the active `Client`, or threads if there is none.
        wait: Seconds to wait for a cluster that has no workers.
        part: "I/N": do share I of N. I runs from 1 to N, or from 0 to N - 1.
        dry_run: Only plan, and write nothing.
        overwrite: Replace an existing image, once the new one is complete. One that tiledmpg did
            not write is renamed, not deleted.
        quiet: Show no progress bar.

    Raises:
        InputError: If the input, the target or an option cannot be used. Nothing was changed.
        JobError: If the job stopped early. Finished work is kept.
    """
    request = Request(
        Selection.parse(axes, series, channels, region, forbidden_is_absent),
        Sizes.parse(spacing, tile, halo, blend),
        NoiseOptions.parse(noise, gain, offset, read_noise, nodata),
        MapSources(offset_map, variance_map, gain_map, dark),
        MethodOptions.parse(
            strength, method, refine, lambda1, lambda2, iterations, tol, over_time, hot_pixels, fast
        ),
        OutputOptions.parse(dtype, rounding, compact, ome_version, keep_z),
        RunOptions.parse(part, dry_run, overwrite, quiet),
    )
    return run_job(source, target, choose_pool(scheduler, workers, memory, wait), request)


def denoise_files(
    sources: PathLike | Iterable[PathLike],
    folder: PathLike,
    *,
    suffix: str = ".ome.zarr",
    noise_from: str = "each",
    workers: int | None = None,
    memory: int | str | None = None,
    scheduler: Any = None,
    wait: float = 60.0,
    **options: Any,
) -> list[Report]:
    """Denoise many files, on one pool of workers. Calling it again does only what is missing.

    Args:
        sources: Each is a path or URL, a pattern such as "plate/*.tif", or "@" and the path of a
            text file with one of those on each line.
        folder: Gets each input's name without its extensions, and a table of results.
        suffix: Ends each output's name, and so decides its format.
        noise_from: "each" gives every file the result of `denoise_file`. "shared" gives all one
            noise model and strength, so that they can be compared.
        workers: As for `denoise_file`, but for the whole batch; and so is `memory`.
        options: Any other keywords of `denoise_file`.

    Returns:
        A report for each input, in their order; with `part`, for those that this part worked on.

    Raises:
        InputError: If the names or an option cannot be used. Nothing was changed.
        BatchError: If some inputs failed, once the rest are done. It holds their reports.
        JobError: If the whole batch stopped early. Finished work is kept.
    """
    request, pool = Request().updated(**options), choose_pool(scheduler, workers, memory, wait)
    request = replace(request, maps=request.maps.located())
    digest = digest_of(options, request)
    return run_batch(sources, folder, suffix, noise_from, pool, request, digest)


def open_denoised(
    source: Any, *, cache: int | str = "512MB", workers: int | None = None, **options: Any
) -> DenoisedImage:
    """A lazy array of the pixels that `denoise_file` would write to a name that ends in ".zarr".

    Each channel takes a bounded sample: on opening if the dtype depends on it, and otherwise when
    it is first used. Beyond that, only what is sliced is read.

    Args:
        source: The path or URL of any supported input, or an array as for `denoise`.
        cache: How much of the result to keep for later slices, as bytes or as "2GB".
        workers: How many threads denoise. By default, the CPUs that this process may use.
        options: Any keywords of `denoise_file` that choose the input or change the pixels.

    Raises:
        InputError: If the input or an option cannot be used.
    """
    if of_a_job := [name for name in _OF_A_JOB if name in options]:
        raise TypeError(f"got an unexpected keyword argument {of_a_job[0]!r}")
    request = Request().updated(**options)
    lazy = LazySource(source, request, Caller(quiet=True))
    return lazy.at(request.method.strength, cache, workers)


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
    known = NoiseOptions.parse(None, gain, offset, read_noise, nodata)
    return fit_array(image, Request(Selection(axes), noise=known), channel)
