"""How long `open_denoised` takes to show views of 512 x 512 in 10 TB, in a fresh process."""

import json
import statistics
import sys

from benchmarks.common import parser, print_machine, print_table, timed
from benchmarks.scale import cells

# The views lie within the cells, and on no border of a chunk.
LOOKING = """
import json, sys, time
marks = [time.perf_counter()]
import tiledmpg
image = tiledmpg.open_denoised(sys.argv[1], axes="czyx")
z, y, x = (size // 2 + shift for size, shift in zip(image.shape[1:], (3, -300, -700)))
for c, dz, dx in ((0, 0, 0), (0, 0, 512), (0, 1, 512), (0, 16, 512), (3, 16, 512)):
    assert image[c, z + dz, y : y + 512, x + dx : x + dx + 512].all()
    marks.append(time.perf_counter())
print(json.dumps([later - earlier for earlier, later in zip(marks, marks[1:])]))
"""
STEPS = (
    "import, open, and the first view",
    "the view beside it",
    "the next plane",
    "16 planes further",
    "another channel",
)


def main() -> None:
    """Print the medians."""
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=int, default=3)
    options = arguments.parse_args()
    options.folder.mkdir(exist_ok=True)
    print_machine()
    source = cells(options.folder)
    runs = [timed([sys.executable, "-c", LOOKING, source]) for _ in range(options.repeats)]
    seconds = zip(*(json.loads(run.output) for run in runs), strict=True)
    rows = [
        [step, f"{statistics.median(each):.2f}"] for step, each in zip(STEPS, seconds, strict=True)
    ]
    print_table(["step", "s"], rows)
    print(f"\nPeak memory: {max(run.peak_bytes for run in runs) / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
