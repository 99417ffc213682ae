"""Tune all methods, print the paper's two tables, and draw its curves."""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.common import print_machine
from benchmarks.paper.cases import load_cases
from benchmarks.paper.curves import draw_curves
from benchmarks.paper.methods import METHODS
from benchmarks.paper.tables import print_quality, print_times
from benchmarks.paper.tuning import tune
from tiledmpg.engine.pools.resources import usable_cpus


def main() -> None:
    """Only the tuning runs in parallel; whatever is timed runs alone."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="a folder with cameraman.tif and fluocells1.tif")
    parser.add_argument("--curves", type=Path, default=Path("docs/images/paper-curves.png"))
    options = parser.parse_args()
    cases = load_cases(options.images)
    print_machine()
    with ProcessPoolExecutor(usable_cpus()) as pool:
        searches = [pool.map(tune, METHODS, itertools.repeat(case)) for case in cases]
        tuned = [
            (case, dict(zip(METHODS, found, strict=True)))
            for case, found in zip(cases, searches, strict=True)
        ]
    print_quality(tuned)
    draw_curves(tuned, options.curves)
    print_times(tuned)


if __name__ == "__main__":
    main()
