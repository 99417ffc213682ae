"""Time whole processes in turn, Zarr to Zarr: tiledmpg, a blur, a copy, and scikit-image TV."""

import os
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import (
    TILEDMPG,
    medians,
    noisy_zarr,
    parser,
    print_machine,
    print_table,
    timed,
)

CASES = {"2D": ((16384, 16384), (1024, 1024)), "3D": ((256, 768, 768), (64, 256, 256))}
PEERS = [sys.executable, Path(__file__).with_name("peers.py")]
TV = "Anscombe + scikit-image TV"
PIPELINES = {
    "tiledmpg": [*TILEDMPG, "denoise", "--quiet"],
    "tiledmpg `--fast`": [*TILEDMPG, "denoise", "--quiet", "--fast"],
    TV: [*PEERS, "tv"],
    "Gaussian blur": [*PEERS, "gaussian"],
    "copy": [*PEERS, "copy"],
}


def start_up(folder: Path) -> Iterator[list[str]]:
    """The first run on a machine, and later ones."""
    small, out = noisy_zarr(folder, (512, 512), (512, 512)), folder / "out.zarr"
    command = [*PIPELINES["tiledmpg"], small, out]
    with tempfile.TemporaryDirectory() as empty:
        first = timed(["env", f"NUMBA_CACHE_DIR={empty}", *command], out)
    yield ["512 x 512, first run", f"{first.seconds:.1f}"]
    for name, arguments in (
        ("512 x 512, kernels cached", command),
        ("--help", [*TILEDMPG, "--help"]),
    ):
        yield [name, f"{statistics.median(timed(arguments, out).seconds for _ in range(5)):.2f}"]


def throughput(folder: Path, repeats: int, with_tv: bool) -> Iterator[list[str]]:
    """The median of some rounds, in each of which every pipeline runs once."""
    out = folder / "out.zarr"
    for case, (shape, chunks) in CASES.items():
        source = noisy_zarr(folder, shape, chunks)
        commands = {name: [*command, source, out] for name, command in PIPELINES.items()}
        for name in filter(lambda name: name.startswith("tiledmpg"), commands):
            commands[name] += ["--axes", "zyx"[-len(shape) :]]
        if not with_tv:
            del commands[TV]
        seconds = medians(commands, out, repeats)
        for name, taken in seconds.items():
            yield [case, name, f"{taken:.1f}", f"{taken / seconds['Gaussian blur']:.2f}"]


def main() -> None:
    """Print both tables."""
    arguments = parser(__doc__, rounds=True)
    arguments.add_argument("--tv", action="store_true", help="also TV, which takes ten minutes")
    options = arguments.parse_args()
    os.makedirs(options.folder, exist_ok=True)
    print_machine()
    print_table(["start-up", "seconds"], start_up(options.folder))
    print_table(
        ["input", "pipeline", "seconds", "over the blur's"],
        throughput(options.folder, options.repeats, options.tv),
    )


if __name__ == "__main__":
    main()
