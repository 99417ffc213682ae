"""The time per pixel of each stage of the default job, on one worker."""

import collections
import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.common import noisy_zarr, parser, print_machine, print_table, remove
from benchmarks.speed import CASES
from tiledmpg import denoise_file
from tiledmpg.engine import operations, window
from tiledmpg.engine.ledger.receipts import Ledger
from tiledmpg.io.zarr.stored_array import StoredArray
from tiledmpg.method.solvers.fused import Workspace
from tiledmpg.method.steps.learned.step import Learned
from tiledmpg.method.steps.tv import AdaptiveTV
from tiledmpg.method.steps.wiener.step import Wiener
from tiledmpg.run.job import life
from tiledmpg.run.prepare.denoiser import Denoiser

SET_UP = "sample, noise fit and choice of strength"
STAGES = {
    SET_UP: (life, "new_record"),
    "read and decode": (window, "read_input"),
    "`map_overlap`, rounding and copies": (operations, "compute_box"),
    "to photons, blur and weights": (AdaptiveTV, "apply"),
    "solver": (Workspace, "solve"),
    "Wiener refinement": (Wiener, "apply"),
    "learned step": (Learned, "apply"),
    "checks": (Denoiser, "measure"),
    "encode": (StoredArray, "encode"),
    "write, flush and checksum": (Ledger, "store"),
}


def profile(source: Path, out: Path, axes: str) -> dict[str, float]:
    """The seconds in each stage, without those of the stages inside it."""
    seconds: dict[str, float] = collections.defaultdict(float)
    entered: list[str] = []

    def timing(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            if SET_UP in entered:
                return function(*arguments)
            entered.append(name)
            start = time.perf_counter()
            result = function(*arguments)
            taken = time.perf_counter() - start
            seconds[entered.pop()] += taken
            seconds[entered[-1] if entered else "the rest"] -= taken
            return result

        return timed

    remove(out)
    with contextlib.ExitStack() as patches:
        for name, (owner, attribute) in STAGES.items():
            patches.enter_context(
                mock.patch.object(owner, attribute, timing(name, getattr(owner, attribute)))
            )
        total = denoise_file(source, out, axes=axes, workers=1, quiet=True).seconds
    return {**seconds, "the rest": seconds["the rest"] + total, "all": total}


def main() -> None:
    """Print the table."""
    folder = parser(__doc__).parse_args().folder
    folder.mkdir(exist_ok=True)
    print_machine()
    columns = []
    for shape, chunks in CASES.values():
        seconds = profile(
            noisy_zarr(folder, shape, chunks), folder / "out.zarr", "zyx"[-len(shape) :]
        )
        columns.append(
            {name: f"{taken / math.prod(shape) * 1e9:.1f}" for name, taken in seconds.items()}
        )
    names = [*STAGES, "the rest", "all"]
    print_table(
        ["ns per pixel", *CASES], ([name, *(column[name] for column in columns)] for name in names)
    )


if __name__ == "__main__":
    main()
