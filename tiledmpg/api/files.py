"""`denoise_file`: all that `tiledmpg denoise` does."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any

from numpy.typing import DTypeLike

from tiledmpg.aliases import PathLike
from tiledmpg.api.file_job import FileJob
from tiledmpg.api.options import Nodata, Noise, Numbers, Sizes
from tiledmpg.api.record import Order
from tiledmpg.api.report import Report
from tiledmpg.api.request import Request
from tiledmpg.checks import check_choice
from tiledmpg.errors import InputError
from tiledmpg.formats.layout import OME_VERSIONS, Kind
from tiledmpg.formats.location import locate
from tiledmpg.formats.reading import unreadable_text
from tiledmpg.formats.selection import Region
from tiledmpg.jobs.fingerprint import fingerprint
from tiledmpg.jobs.pools import choose_pool
from tiledmpg.jobs.target import Target
from tiledmpg.restore.design import Wishes


def denoise_file(
    source: PathLike,
    target: PathLike,
    *,
    axes: str | None = None,
    spacing: Numbers = None,
    noise: Noise | PathLike = None,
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
    series: int | str | None = None,
    channels: Sequence[int | str] | None = None,
    region: Region | None = None,
    ome_version: str = "0.5",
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
        noise: As for `denoise`, or the path of a file from `tiledmpg estimate --json`.
        gain: Of a known camera, as are `offset` and `read_noise`. What is left out is fitted.
        series: Which image of the input, by number from 0 or by name.
        channels: Which channels, by number from 0 or by name.
        region: Which part, as "z=10:50,y=0:512" or as slices. It cuts the camera's maps too.
        ome_version: "0.5" (Zarr v3, sharded) or "0.4" (Zarr v2).
        workers: Threads or local processes. By default, the CPUs that this process may use.
        memory: The peak of the whole job, as bytes or as "2GB"; on a cluster, of each worker.
        scheduler: "threads", "processes", an address, a scheduler file or a `Client`. By default
            the active `Client`, or threads if there is none.
        wait: Seconds to wait for a cluster that has no workers.
        part: "I/N": do share I of N. I runs from 1 to N, or from 0 to N - 1.
        dry_run: Only plan, and write nothing.
        overwrite: Replace an existing image.
        quiet: Show no progress bar.

    Raises:
        InputError: If the input, the target or an option cannot be used. Nothing was changed.
        JobError: If the job stopped early. Finished work is kept.
    """
    wishes = Wishes(strength, method, refine, lambda1, lambda2, iterations, tol, hot_pixels)
    version = check_choice("ome_version", str(ome_version), OME_VERSIONS)
    share = None if part is None else _parse_part(part)
    pool = choose_pool(scheduler, workers, memory, wait)
    output = Target(locate(target))
    output.check_name()
    may_be_plain = not output.is_tiff and not output.location.name.lower().endswith(".ome.zarr")
    request = Request.open(
        source,
        wishes,
        keep_plain_order=may_be_plain,
        axes=axes,
        series=series,
        channels=channels,
        region=region,
        spacing=spacing,
        noise=noise,
        gain=gain,
        offset=offset,
        read_noise=read_noise,
        nodata=nodata,
        tile=tile,
        halo=halo,
        blend=blend,
        dtype=dtype,
        rounding=rounding,
        offset_map=offset_map,
        variance_map=variance_map,
        gain_map=gain_map,
        dark=dark,
    )
    with contextlib.closing(request), contextlib.closing(pool):
        output.check_apart_from(request.files)
        kind = _output_kind(request, output, may_be_plain)
        try:
            order = Order(request, kind, version, fingerprint(request.dataset.files))
        except OSError as error:
            raise InputError(unreadable_text(request.source, error)) from error
        return FileJob(order, output, pool, share, overwrite, shown=not quiet).run(dry_run)


def _output_kind(request: Request, output: Target, may_be_plain: bool) -> Kind:
    if not output.is_tiff:
        return "zarr" if may_be_plain and request.dataset.is_plain_zarr else "ome-zarr"
    from tiledmpg.formats.tiff_output import check_tiff_dtype

    check_tiff_dtype(request.dtype)
    if request.dataset.groups:
        raise InputError(
            "A plate cannot be written as OME-TIFF. Write OME-Zarr, "
            "or choose a field with --series."
        )
    return "ome-tiff"


def _parse_part(part: str | tuple[int, int]) -> tuple[int, int]:
    """Share 0 is share N, so that job arrays may count from either 0 or 1."""
    text = "/".join(map(str, part)) if isinstance(part, tuple | list) else str(part)
    match = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text)
    if match is None or not 0 < int(match[2]) >= int(match[1]):
        raise InputError(f"part must be I/N with I from 1 to N, such as 2/8, not {part!r}.")
    return (int(match[1]) - 1) % int(match[2]), int(match[2])
