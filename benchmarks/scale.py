"""How the job scales: an empty 10 TB array, one worker against two, and the scheduler's cost."""

import json
import math
import statistics
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
import zarr
from distributed import Client, LocalCluster

from benchmarks.common import (
    TILEDMPG,
    Scene,
    noisy_zarr,
    parser,
    print_machine,
    print_table,
    remove,
    timed,
)
from tiledmpg import NoiseModel, denoise_file

TEN_TERABYTES = (12_500, 20_000, 20_000)
VOLUME, CHUNKS = (1000, 1000, 1000), (128, 128, 128)
CORES, MEMORY_PER_CORE = 1000, "2GB"


def empty(folder: Path, shape: tuple[int, ...]) -> Path:
    """An array with no stored chunk."""
    zarr.create_array(
        path := folder / "empty.zarr", shape=shape, chunks=CHUNKS, dtype="u2", overwrite=True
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


def scheduler_seconds(folder: Path) -> float:
    """The CPU time that the driver and the scheduler take together, for each window."""
    source, out = noisy_zarr(folder, (4096, 4096), (128, 128)), folder / "out.zarr"
    options = {"tile": 128, "noise": NoiseModel(2, 100, 3), "overwrite": True, "quiet": True}
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    many = zarr.create_array(
        folder / "frames.zarr", shape=(2000, 64, 64), chunks=(1, 64, 64), dtype="u2", overwrite=True
    )
    squares = np.reshape(zarr.open_array(source, mode="r")[...], (64,) * 4).swapaxes(1, 2)
    many[...] = squares.reshape(-1, 64, 64)[:2000]
    with LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster, Client(cluster):
        costs = []
        for region in ("t=0:200", "t=0:200", "t=0:2000"):
            start = time.process_time()
            report = denoise_file(folder / "frames.zarr", out, axes="tyx", region=region, **options)
            costs.append((time.process_time() - start, report.plan.windows))
    return (costs[2][0] - costs[1][0]) / (costs[2][1] - costs[1][1])


def main() -> None:
    """Print the measurements, and the projection that follows from them."""
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=int, default=3)
    options = arguments.parse_args()
    folder, out = options.folder, options.folder / "out.zarr"
    folder.mkdir(exist_ok=True)
    print_machine()
    print_table(
        ["empty array", "--dry-run, s", "preview, s", "first window, s", "peak, MB"], huge(folder)
    )

    command = [*TILEDMPG, "denoise", noisy_zarr(folder, VOLUME, CHUNKS), out, "--json", "--workers"]
    rounds = [
        [timed([*command, n, "--memory", f"{2 * n}GB"], out) for n in (1, 2)]
        for _ in range(options.repeats)
    ]
    one, two = (
        statistics.median(run.seconds for run in runs) for runs in zip(*rounds, strict=True)
    )
    ratios = sorted(alone.seconds / both.seconds for alone, both in rounds)
    each = scheduler_seconds(folder)
    windows = math.prod(TEN_TERABYTES) / math.prod(
        json.loads(rounds[0][0].output)["plan"]["window"]
    )
    compute = 2 * two / math.prod(VOLUME) * math.prod(TEN_TERABYTES) / CORES
    print_table(
        ["figure", "value"],
        [
            [
                "preview of 10 TB, four channels, three strengths, s",
                f"{preview_of_cells(folder):.1f}",
            ],
            ["1 gigavoxel on one worker, s", f"{one:.1f}"],
            ["on two, s", f"{two:.1f}"],
            ["speed-up, median of rounds", f"{statistics.median(ratios):.2f}"],
            ["speed-up in each round", ", ".join(f"{ratio:.2f}" for ratio in ratios)],
            ["driver and scheduler, ms for each window", f"{1e3 * each:.1f}"],
            [f"projected: windows in 10 TB, with {MEMORY_PER_CORE} a core", f"{windows:,.0f}"],
            [f"projected: minutes of work for each of {CORES:,} cores", f"{compute / 60:.0f}"],
            ["projected: minutes of the scheduler, alongside", f"{windows * each / 60:.0f}"],
        ],
    )


if __name__ == "__main__":
    main()
