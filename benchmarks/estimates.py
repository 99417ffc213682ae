"""The time that --dry-run predicts, against that of the job."""

import json
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.common import TILEDMPG, noisy_zarr, parser, print_machine, print_table, timed
from benchmarks.memory import n5, zipped
from benchmarks.shapes import PLANE, frames, plate, sparse
from benchmarks.speed import CASES

MOVIE = (32, 1024, 1024)


def jobs(folder: Path) -> dict[str, tuple[Path, str, str]]:
    """Each one's input, the suffix of its output, and its flags."""
    flat, deep = (noisy_zarr(folder, *case) for case in CASES.values())
    movie = noisy_zarr(folder, MOVIE, (1, *MOVIE[1:]), is_movie=True)
    return {
        "the 2D input": (flat, "zarr", ""),
        "the 2D input, to OME-TIFF": (flat, "ome.tif", ""),
        "the 3D input": (deep, "zarr", "--axes zyx"),
        "the 3D input, on one worker with 700 MB": (
            deep,
            "ome.zarr",
            "--axes zyx --workers 1 --memory 700MB",
        ),
        "one plane of 4096²": (noisy_zarr(folder, PLANE, (1024, 1024)), "ome.zarr", ""),
        "4,096 frames of 64²": (frames(folder, 64), "ome.zarr", ""),
        "4,096 fields of 64²": (plate(folder, 64), "ome.zarr", ""),
        "4096³, nearly all absent": (sparse(folder, 128, 0), "ome.zarr", "--axes zyx"),
        "32 frames of 1024², over time": (movie, "ome.zarr", "--axes tyx --over-time"),
        "1 gigavoxel, N5 with gzip": (n5(folder), "ome.zarr", ""),
        "1 gigavoxel, zip with Deflate": (zipped(folder, deflated=True), "ome.zarr", "--axes zyx"),
    }


def one_round(command: Sequence[object], out: Path) -> tuple[float, float]:
    """The seconds predicted, and those taken."""
    report = json.loads(timed([*command, "--dry-run", "--json"], out).output)
    return report["plan"]["seconds"], timed(command, out).seconds


def rows(folder: Path, repeats: int) -> Iterator[list[str]]:
    """The medians of some rounds, and the range of their ratios."""
    for name, (source, suffix, flags) in jobs(folder).items():
        out = folder / f"out.{suffix}"
        command = [*TILEDMPG, "denoise", source, out, "--quiet", *flags.split()]
        rounds = [one_round(command, out) for _ in range(repeats)]
        predicted, taken = map(statistics.median, zip(*rounds, strict=True))
        ratios = [said / took for said, took in rounds]
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        yield [name, f"{predicted:.1f}", f"{taken:.1f}", f"{predicted / taken:.2f}", spread]


def main() -> None:
    """Print the table."""
    options = parser(__doc__, rounds=True).parse_args()
    options.folder.mkdir(exist_ok=True)
    print_machine()
    header = ["job", "predicted, s", "taken, s", "ratio", "in single rounds"]
    print_table(header, rows(options.folder, options.repeats))


if __name__ == "__main__":
    main()
