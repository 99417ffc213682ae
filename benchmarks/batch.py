"""A batch of small files against a shell loop over them, and its memory with many workers."""

import filecmp
import statistics
from collections.abc import Iterator
from pathlib import Path

import tifffile

from benchmarks.common import TILEDMPG, parser, print_machine, print_table, timed
from tiledmpg.synthetic import photograph, specimen

PEAKS = (5, 20, 80, 300)
LOOP = """
in=$1 out=$2; shift 2
for f in "$in"/*.tif; do "$@" denoise "$f" "$out/$(basename "$f" .tif).ome.zarr" --quiet; done
"""


def files(folder: Path, count: int, shape: tuple[int, ...]) -> Path:
    """TIFFs of other specimens and exposures, made if they are not there yet."""
    (place := folder / f"{count}-of-{'x'.join(map(str, shape))}").mkdir(exist_ok=True)
    for number in range(count):
        if not (file := place / f"{number:03}.tif").exists():
            photons = specimen(shape, PEAKS[number % len(PEAKS)], seed=number)
            metadata = {"axes": "ZYX"[-len(shape) :]}
            tifffile.imwrite(file, photograph(photons, seed=number), ome=True, metadata=metadata)
    return place


def against_a_loop(folder: Path, count: int, repeats: int) -> Iterator[list[str]]:
    """Each round runs all three, one after the other."""
    source, looped, out = files(folder, count, (512, 512)), folder / "looped", folder / "batch"
    batch = [*TILEDMPG, "batch", f"{source}/*.tif", "--out", out, "--quiet", "--noise-from"]
    rounds = [
        {
            "shell loop": timed(["bash", "-ec", LOOP, "loop", source, looped, *TILEDMPG], looped),
            "`batch --noise-from shared`": timed([*batch, "shared"], out),
            "`batch`": timed([*batch, "each"], out),
        }
        for _ in range(repeats)
    ]
    written = [str(file.relative_to(looped)) for file in looped.rglob("*") if file.is_file()]
    same, *_ = filecmp.cmpfiles(looped, out, written, shallow=False)
    print(f"\n{len(same):,} of the loop's {len(written):,} files have the same bytes in the batch.")
    for name in rounds[0]:
        seconds = statistics.median(each[name].seconds for each in rounds)
        ratios = (each[name].seconds / each["shell loop"].seconds for each in rounds)
        yield [name, f"{seconds:.0f}", ", ".join(f"{ratio:.3f}" for ratio in ratios)]


def memory(folder: Path) -> Iterator[list[str]]:
    """More workers than the budget holds."""
    for count, shape in ((16, (2048, 2048)), (8, (8, 1024, 1024)), (8, (96, 512, 512))):
        command = ["batch", f"{files(folder, count, shape)}/*.tif", "--out", folder / "batch"]
        flags = ["--workers", 16, "--memory", "1GB", "--quiet"]
        peak = timed([*TILEDMPG, *command, *flags], folder / "batch").peak_bytes
        yield [f"{count} of {' x '.join(map(str, shape))}", f"{peak / 1e6:.0f}"]


def main() -> None:
    """Print both tables."""
    arguments = parser(__doc__)
    arguments.add_argument("--files", type=int, default=200)
    arguments.add_argument("--repeats", type=int, default=1)
    arguments.add_argument("--only", choices=("time", "memory"))
    options = arguments.parse_args()
    options.folder.mkdir(exist_ok=True)
    print_machine()
    if options.only != "memory":
        rows = list(against_a_loop(options.folder, options.files, options.repeats))
        print_table([f"{options.files} files of 512 x 512", "s", "over the loop's"], rows)
    if options.only != "time":
        print_table(["16 workers, `--memory 1GB`", "peak, MB"], memory(options.folder))


if __name__ == "__main__":
    main()
