"""The size of results against that of the raw data, in floats, compact, and in the default type."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import tifffile
from numcodecs import Blosc

from benchmarks.common import parser, print_machine, print_table, remove
from tiledmpg import denoise_file

FORMS = {
    "float32": {"dtype": "float32"},
    "float32, compact": {"dtype": "float32", "compact": True},
    "default dtype": {},
    "default dtype, compact": {"compact": True},
}


def rows(paths: Sequence[Path], out: Path) -> Iterator[list[str]]:
    """How many times smaller than the raw data each result is, without its pyramid."""
    ratios = np.empty((len(paths), len(FORMS)))
    for number, path in enumerate(paths):
        raw = tifffile.imread(path)
        shuffles = (Blosc.SHUFFLE, Blosc.BITSHUFFLE)
        raw_bytes = min(len(Blosc("zstd", 3, each).encode(raw)) for each in shuffles)
        for column, options in enumerate(FORMS.values()):
            remove(out)
            denoise_file(path, out, quiet=True, **options)
            files = (file for file in (out / "0").rglob("*") if file.is_file())
            ratios[number, column] = raw_bytes / sum(file.stat().st_size for file in files)
        yield [path.stem, *(f"{ratio:.2f}" for ratio in ratios[number])]
    yield ["mean", *(f"{ratio:.2f}" for ratio in ratios.mean(axis=0))]


def main() -> None:
    """Print the table."""
    arguments = parser(__doc__)
    arguments.add_argument("volumes", nargs="+", type=Path, help="noisy TIFF volumes")
    options = arguments.parse_args()
    options.folder.mkdir(exist_ok=True)
    print_machine()
    print_table(["volume", *FORMS], rows(options.volumes, options.folder / "out.ome.zarr"))


if __name__ == "__main__":
    main()
