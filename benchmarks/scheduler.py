"""What the driver and the scheduler spend on a 10 TB plan, on a real cluster of local processes.

The array is empty, so that two workers can get through it. The driver does not know that: it makes
the windows, the tasks and the audits of a full one, and is told to keep 1,000 cores busy.
"""

import contextlib
import math
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import psutil
from distributed import Client
from distributed.scheduler import heartbeat_interval

from benchmarks.common import noisy_zarr, parser, print_machine, print_table, remove
from benchmarks.scale import CHUNKS, TEN_TERABYTES, VOLUME, empty
from tiledmpg import NoiseModel, denoise_file
from tiledmpg.engine.pools.clusters import Cluster

CORES = 1000
OPTIONS = {"axes": "zyx", "memory": "2GB", "quiet": True}
IDLE_WORKERS, IDLE_SECONDS = (1, 9), 20


class Spent(NamedTuple):
    """CPU seconds, and what they were spent on."""

    driver: float
    scheduler: float
    workers: float
    tasks: int
    windows: int

    @property
    def overhead(self) -> float:
        """All but the workers'."""
        return self.driver + self.scheduler


@contextlib.contextmanager
def cluster(folder: Path, workers: int) -> Iterator[list[psutil.Process]]:
    """The processes of a scheduler and of its workers, on loopback, with an active client."""
    file = folder / "scheduler.json"
    common = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--memory-limit", "0"]
    with contextlib.ExitStack() as stack:
        processes = []
        for command in (["scheduler", "--port", "0"], *[worker] * workers):
            started = psutil.Popen(
                [sys.executable, "-m", "dask", *command, *common], stderr=subprocess.DEVNULL
            )
            stack.callback(started.wait)
            stack.callback(started.terminate)
            processes.append(started)
        stack.enter_context(Client(scheduler_file=file)).wait_for_workers(workers)
        yield processes


def cpu_seconds(processes: list[psutil.Process]) -> np.ndarray:
    """So far: of this process, of the first, and of the rest."""
    scheduler, *workers = (sum(process.cpu_times()[:2]) for process in processes)
    return np.array([time.process_time(), scheduler, sum(workers)])


def spent(processes: list[psutil.Process], source: Path, out: Path, **options: object) -> Spent:
    """On one job."""
    remove(out)
    before, tasks, submit = cpu_seconds(processes), [], Cluster.submit
    with mock.patch.object(Cluster, "submit", lambda *given: tasks.append(None) or submit(*given)):
        report = denoise_file(source, out, **OPTIONS, **options)
    return Spent(*(cpu_seconds(processes) - before).tolist(), len(tasks), report.plan.windows)


def one_round(folder: Path) -> dict[str, float]:
    """The figures, by name."""
    out, noise = folder / "out.ome.zarr", NoiseModel(2, 100, 3)
    with cluster(folder, 2) as processes:
        full = spent(processes, noisy_zarr(folder, VOLUME, CHUNKS), out)
        small = empty(folder, (1250, 8000, 8000))
        usual = spent(processes, small, out, noise=noise)
        with mock.patch.object(Cluster, "bundling", return_value=(0, 1)):
            single = spent(processes, small, out, noise=noise)
        with mock.patch.object(Cluster, "threads", CORES):
            whole = spent(processes, empty(folder, TEN_TERABYTES), out, noise=noise)
    work = full.workers / math.prod(VOLUME) * math.prod(TEN_TERABYTES)
    each = (single.overhead - usual.overhead) / (single.tasks - usual.tasks)
    return {
        "driver and scheduler, ms for each further task": 1e3 * each,
        "10 TB: windows at full resolution": whole.windows,
        "10 TB: tasks": whole.tasks,
        "10 TB: driver, CPU s": whole.driver,
        "10 TB: scheduler, CPU s": whole.scheduler,
        "projected from a gigavoxel: workers, CPU s": work,
        "projected: driver and scheduler, % of the workers": 100 * whole.overhead / work,
    }


def heartbeat_seconds(folder: Path) -> float:
    """What the scheduler spends on each sign of life from a worker."""
    seconds = []
    for workers in IDLE_WORKERS:
        with cluster(folder, workers) as processes:
            time.sleep(IDLE_SECONDS / 4)
            before = cpu_seconds(processes)[1]
            time.sleep(IDLE_SECONDS)
            seconds.append(cpu_seconds(processes)[1] - before)
    beats = [workers * IDLE_SECONDS / heartbeat_interval(workers) for workers in IDLE_WORKERS]
    return (seconds[1] - seconds[0]) / (beats[1] - beats[0])


def main() -> None:
    """Print the medians."""
    options = parser(__doc__, rounds=True).parse_args()
    options.folder.mkdir(exist_ok=True)
    print_machine()
    rounds = [one_round(options.folder) for _ in range(options.repeats)]
    figures = {name: statistics.median(each[name] for each in rounds) for name in rounds[0]}
    figures["scheduler, ms for each heartbeat"] = 1e3 * (beat := heartbeat_seconds(options.folder))
    figures["projected: heartbeats, % of the workers"] = 100 * beat / heartbeat_interval(CORES)
    print_table(["figure", "value"], ([name, f"{value:,.6g}"] for name, value in figures.items()))


if __name__ == "__main__":
    main()
