"""How the job scales: an empty 10 TB array, one worker against two, and ten gigavoxels."""

import math
import statistics
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
import zarr

from benchmarks.common import (
    TILEDMPG,
    Scene,
    medians,
    noisy_zarr,
    parser,
    print_machine,
    print_table,
    remove,
    timed,
)
from tiledmpg.core.text import sides_text

TEN_TERABYTES = (12_500, 20_000, 20_000)
VOLUME, CHUNKS = (1000, 1000, 1000), (128, 128, 128)
LONG_VOLUME = (1600, 2500, 2500)


def empty(folder: Path, shape: tuple[int, ...]) -> Path:
    """An array with no stored chunk."""
    zarr.create_array(
        path := folder / "empty.zarr",
        shape=shape,
        chunks=CHUNKS,
        dtype="u2",
        dimension_names=list("zyx"),
        overwrite=True,
    )
    return path


def start_of_job(source: Path, out: Path) -> tuple[float, int]:
    """The seconds until a window is recorded, and the most memory until ten seconds later."""
    remove(out)
    start, first, peak = time.perf_counter(), math.inf, 0
    command = [*TILEDMPG, "denoise", source, out, "--memory", "1GB", "--quiet"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and time.perf_counter() - start < first + 10:
            peak = max(peak, psutil.Process(process.pid).memory_info().rss)
            if any(out.glob(".tiledmpg/done/*")):
                first = min(first, time.perf_counter() - start)
            time.sleep(0.02)
        process.kill()
    return first, peak


def huge(folder: Path) -> Iterator[list[str]]:
    """Starting a job must not depend on its size."""
    out = folder / "out.zarr"
    for name, shape in (("0.1 TB", (1250, 5000, 8000)), ("10 TB", TEN_TERABYTES)):
        source = empty(folder, shape)
        dry = timed([*TILEDMPG, "denoise", source, out, "--dry-run"], out)
        preview = timed([*TILEDMPG, "preview", source, folder / "preview.png"])
        first, peak = start_of_job(source, out)
        yield [
            name,
            f"{dry.seconds:.1f}",
            f"{preview.seconds:.1f}",
            f"{first:.1f}",
            f"{peak / 1e6:.0f}",
        ]


def cells(folder: Path) -> Path:
    """10 TB in four channels, with cells in the middle, where the sample looks first."""
    shape = (4, TEN_TERABYTES[0] // 4, *TEN_TERABYTES[1:])
    source = folder / "cells.zarr"
    array = zarr.create_array(source, shape=shape, chunks=(1, *CHUNKS), dtype="u2", overwrite=True)
    middle = tuple(
        slice(n // 2 - side, n // 2 + side)
        for n, side in zip(shape[1:], (64, 832, 832), strict=True)
    )
    pixels = Scene(3)[middle]
    for channel in range(shape[0]):
        array[channel, *middle] = pixels
    return source


def preview_of_cells(folder: Path) -> float:
    """At three strengths."""
    flags = ["--axes", "czyx", "--strength", "0.5,1,2"]
    return timed([*TILEDMPG, "preview", cells(folder), folder / "preview.png", *flags]).seconds


def long_job(folder: Path, repeats: int) -> Iterator[list[str]]:
    """Ten gigavoxels against one, to OME-Zarr, on all cores within one budget."""
    out = folder / "out.ome.zarr"
    command = [*TILEDMPG, "denoise", "--quiet", "--axes", "zyx", "--memory", "2GB"]
    sources = {shape: noisy_zarr(folder, shape, CHUNKS) for shape in (VOLUME, LONG_VOLUME)}
    rounds = [
        [timed([*command, source, out], out) for source in sources.values()] for _ in range(repeats)
    ]
    for shape, runs in zip(sources, zip(*rounds, strict=True), strict=True):
        seconds, peak = (
            statistics.median(run.seconds for run in runs),
            max(run.peak_bytes for run in runs),
        )
        yield [
            sides_text(shape),
            f"{seconds:.0f}",
            f"{seconds / math.prod(shape) * 1e9:.1f}",
            f"{peak / 1e6:.0f}",
        ]
    remove(out)


def workers(folder: Path, repeats: int) -> Iterator[list[str]]:
    """One gigavoxel, with 2 GB for each."""
    out = folder / "out.zarr"
    command = [
        *TILEDMPG,
        "denoise",
        noisy_zarr(folder, VOLUME, CHUNKS),
        out,
        "--quiet",
        "--axes",
        "zyx",
    ]
    commands = {str(n): [*command, "--workers", n, "--memory", f"{2 * n}GB"] for n in (1, 2)}
    seconds = medians(commands, out, repeats)
    for count, taken in seconds.items():
        yield [count, f"{taken:.0f}", f"{seconds['1'] / taken:.2f}"]


def main() -> None:
    """Print the tables."""
    arguments = parser(__doc__, rounds=True)
    arguments.add_argument("--only", choices=("start", "workers", "long"))
    options = arguments.parse_args()
    folder = options.folder
    folder.mkdir(exist_ok=True)
    print_machine()
    if options.only in (None, "start"):
        header = ["empty array", "--dry-run, s", "preview, s", "first window, s", "peak, MB"]
        print_table(header, huge(folder))
        print(
            f"\nPreview of 10 TB, four channels, three strengths: {preview_of_cells(folder):.1f} s"
        )
    if options.only in (None, "workers"):
        print_table(["workers", "s", "speed-up"], workers(folder, options.repeats))
    if options.only in (None, "long"):
        print_table(
            ["volume", "s", "ns for a voxel", "peak, MB"], long_job(folder, options.repeats)
        )


if __name__ == "__main__":
    main()
