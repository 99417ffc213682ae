"""What the benchmarks share: made-up inputs, timing of whole processes, and tables."""

import argparse
import os
import platform
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from tiledmpg.core.boxes import corner_of, pieces, shape_of, whole
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.engine.pools.resources import usable_cpus
from tiledmpg.synthetic import SCMOS, photograph, specimen

TILEDMPG = [sys.executable, "-m", "tiledmpg"]
PEAK_PHOTONS = 50
CODEC = BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")


class Run(NamedTuple):
    """What one process took."""

    seconds: float
    peak_bytes: int
    output: str


def parser(description: str | None, rounds: bool = False) -> argparse.ArgumentParser:
    """A parser with the folder in which inputs are kept between runs."""
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--folder", type=Path, default=Path("benchmark-data"))
    if rounds:
        result.add_argument("--repeats", type=int, default=3)
    return result


class Scene:
    """Noisy pixels of any extent: one specimen, repeated, with fresh noise in each box."""

    def __init__(self, ndim: int) -> None:
        self.photons = specimen((2048, 2048) if ndim == 2 else (128, 256, 256), PEAK_PHOTONS)

    def __getitem__(self, box: Box) -> np.ndarray:
        """An axis before the specimen's is time."""
        spatial = zip(box[-self.photons.ndim :], self.photons.shape, strict=True)
        photons = self.photons[np.ix_(*(np.arange(p.start, p.stop) % n for p, n in spatial))]
        return photograph(
            np.broadcast_to(photons, shape_of(box)),
            seed=abs(hash((*corner_of(box), *shape_of(box)))),
        )


def noisy_zarr(
    folder: Path, shape: tuple[int, ...], chunks: tuple[int, ...], is_movie: bool = False
) -> Path:
    """A compressed uint16 array, made if it is not there yet."""
    name = "-".join("x".join(map(str, sides)) for sides in (shape, chunks))
    path = folder / f"{'movie-' * is_movie}{name}.zarr"
    if not path.exists():
        draft, scene = folder / "draft.zarr", Scene(len(shape) - is_movie)
        array = zarr.create_array(
            draft, shape=shape, chunks=chunks, dtype="u2", compressors=CODEC, overwrite=True
        )
        with ThreadPoolExecutor(usable_cpus()) as pool:
            list(
                pool.map(
                    lambda box: array.__setitem__(box, scene[box]), pieces(whole(shape), chunks)
                )
            )
        draft.rename(path)
    return path


def timed(command: Sequence[object], removing: Path | None = None) -> Run:
    """Run a process to its end, after removing its earlier output."""
    if removing is not None:
        remove(removing)
    os.sync()  # or this run would pay for the writes of the last
    launcher = [sys.executable, str(Path(__file__).with_name("launch.py")), *map(str, command)]
    start = time.perf_counter()
    *output, peak = subprocess.run(
        launcher, stdout=subprocess.PIPE, text=True, check=True
    ).stdout.splitlines()
    return Run(time.perf_counter() - start, int(peak), "\n".join(output))


def medians(commands: Mapping[str, Sequence[object]], out: Path, repeats: int) -> dict[str, float]:
    """The seconds of each command, over rounds in each of which every one runs once."""
    rounds = [[timed(each, out).seconds for each in commands.values()] for _ in range(repeats)]
    return dict(zip(commands, map(statistics.median, zip(*rounds, strict=True)), strict=True))


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def print_machine() -> None:
    """Say where the figures were measured."""
    print(f"{usable_cpus()} cores, {platform.machine()}, Python {platform.python_version()}")


def uneven_camera(shape: Shape, *, seed: int = 0) -> dict[str, Array]:
    """The maps of a sensor like `SCMOS`, on which one pixel in 25 is far noisier than the rest."""
    rng = np.random.default_rng(seed)
    excess = np.where(rng.random(shape) < 0.04, rng.lognormal(4, 1.1, shape), 0)
    return {
        "offset_map": rng.normal(SCMOS.offset, 0.6, shape),
        "variance_map": SCMOS.read_noise**2 * rng.lognormal(0, 0.15, shape) + excess,
        "gain_map": SCMOS.gain * rng.normal(1, 0.03, shape),
    }
