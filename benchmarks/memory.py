"""Peak memory and time under --memory 1GB, for volumes and for a gigapixel slide."""

import json
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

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
from tiledmpg.boxes import pieces, whole
from tiledmpg.text import sides_text

VOLUMES = [(100, 1000, 1000), (1000, 1000, 1000)]
CHUNKS = [(128, 128, 128), (1, 1000, 1000)]
SLIDE, SLIDE_TILE = (32_000, 32_000), (512, 512)


def slide(folder: Path, tiled: bool) -> Path:
    """A TIFF of compressed tiles, or of one uncompressed plane."""
    path, draft = folder / f"slide-{'tiled' if tiled else 'plane'}.tif", folder / "draft.tif"
    if path.exists():
        return path
    if tiled:
        plane = tifffile.memmap(slide(folder, False), mode="r")
        tiles = (np.array(plane[box]) for box in pieces(whole(SLIDE), SLIDE_TILE))
        options = {"compression": "zlib", "compressionargs": {"level": 1}, "bigtiff": True}
        tifffile.imwrite(draft, tiles, shape=SLIDE, dtype="u2", tile=SLIDE_TILE, **options)
    else:
        plane, scene = tifffile.memmap(draft, shape=SLIDE, dtype="u2", bigtiff=True), Scene(2)
        for box in pieces(whole(SLIDE), (2048, 2048)):
            plane[box] = scene[box]
        plane.flush()
    return draft.rename(path)


def measure(name: str, source: Path, out: Path) -> list[str]:
    """One row of the table."""
    run = timed([*TILEDMPG, "denoise", source, out, "--memory", "1GB", "--json"], out)
    report = json.loads(run.output)
    remove(out)
    predicted, decodes = report["plan"]["peak_memory"], report["plan"]["decodes"]
    per_pixel = run.seconds / math.prod(report["shape"]) * 1e9
    figures = (run.peak_bytes / 1e6, predicted / 1e6, run.seconds, per_pixel)
    return [name, *(f"{figure:.0f}" for figure in figures), f"{decodes:.1f}"]


def rows(folder: Path, only: str | None) -> Iterator[list[str]]:
    """All cases, or those of one kind."""
    for shape in VOLUMES if only != "slides" else []:
        for chunks in CHUNKS:
            name = f"{math.prod(shape) / 1e9:g} gigavoxel, chunks of {sides_text(chunks)}"
            yield measure(name, noisy_zarr(folder, shape, chunks), folder / "out.zarr")
    for tiled in (False, True) if only != "volumes" else []:
        for kind, suffix in (("OME-Zarr", "zarr"), ("OME-TIFF", "tif")):
            name = f"1 gigapixel {'tiled' if tiled else 'one-plane'} TIFF to {kind}"
            yield measure(name, slide(folder, tiled), folder / f"out.ome.{suffix}")


def main() -> None:
    """Print the table."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=("volumes", "slides"))
    options = arguments.parse_args()
    options.folder.mkdir(exist_ok=True)
    print_machine()
    print_table(
        ["job", "peak, MB", "predicted, MB", "seconds", "ns per pixel", "decodes"],
        rows(options.folder, options.only),
    )


if __name__ == "__main__":
    main()
