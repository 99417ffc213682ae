"""Peak memory and time under --memory 1GB, for volumes, slides, movies, N5 and zip files."""

import json
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
import z5py
import zarr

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
from tiledmpg.core.boxes import pieces, whole
from tiledmpg.core.text import sides_text

VOLUMES = [(100, 1000, 1000), (1000, 1000, 1000)]
CHUNKS = [(128, 128, 128), (1, 1000, 1000)]
MOVIES = {"tyx": (20_000, 256, 256), "tzyx": (24, 64, 512, 512)}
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


def n5(folder: Path) -> Path:
    """The gigavoxel as BigDataViewer lays it out, in blocks of 128 x 128 x 64 with gzip."""
    path, draft = folder / "gigavoxel.n5", folder / "draft.n5"
    if not path.exists():
        source = zarr.open_array(noisy_zarr(folder, VOLUMES[1], CHUNKS[0]), mode="r")
        dataset = z5py.N5File(draft, "w").create_dataset(
            "setup0/timepoint0/s0",
            source.shape,
            "u2",
            chunks=(64, 128, 128),
            compression="gzip",
            level=1,
        )
        for box in pieces(whole(source.shape), CHUNKS[0]):
            dataset[box] = source[box]
        draft.rename(path)
    return path


def zipped(folder: Path, deflated: bool) -> Path:
    """The gigavoxel in shards of 512³, which are far too large to unpack in memory."""
    path, draft = (
        folder / f"gigavoxel-{'deflated' if deflated else 'stored'}.zip",
        folder / "draft.zarr",
    )
    if not path.exists():
        source = zarr.open_array(noisy_zarr(folder, VOLUMES[1], CHUNKS[0]), mode="r")
        sharded = {"chunks": (64,) * 3, "shards": (512,) * 3, "compressors": source.compressors}
        copy = zarr.create_array(draft, shape=source.shape, dtype="u2", overwrite=True, **sharded)
        for box in pieces(whole(source.shape), copy.shards):
            copy[box] = source[box]
        method = zipfile.ZIP_DEFLATED if deflated else zipfile.ZIP_STORED
        with zipfile.ZipFile(folder / "draft.zip", "w", method, compresslevel=1) as archive:
            for file in draft.rglob("*"):
                archive.write(file, file.relative_to(draft))
        remove(draft)
        (folder / "draft.zip").rename(path)
    return path


def measure(name: str, source: Path, out: Path, *flags: str) -> list[str]:
    """One row of the table."""
    run = timed([*TILEDMPG, "denoise", source, out, "--memory", "1GB", "--json", *flags], out)
    report = json.loads(run.output)
    remove(out)
    predicted, decodes = report["plan"]["peak_memory"], report["plan"]["decodes"]
    figures = (run.peak_bytes / 1e6, predicted / 1e6, run.seconds)
    return [name, *(f"{figure:.0f}" for figure in figures), f"{decodes:.1f}"]


def rows(folder: Path, only: str | None) -> Iterator[list[str]]:
    """All cases, or those of one kind."""
    for shape in VOLUMES if only in (None, "volumes") else []:
        for chunks in CHUNKS:
            name = f"{math.prod(shape) / 1e9:g} gigavoxel, chunks of {sides_text(chunks)}"
            yield measure(name, noisy_zarr(folder, shape, chunks), folder / "out.zarr")
    for tiled in (False, True) if only in (None, "slides") else []:
        for kind, suffix in (("OME-Zarr", "zarr"), ("OME-TIFF", "tif")):
            name = f"1 gigapixel {'tiled' if tiled else 'one-plane'} TIFF to {kind}"
            yield measure(name, slide(folder, tiled), folder / f"out.ome.{suffix}")
    for axes, shape in MOVIES.items() if only in (None, "movies") else []:
        source = noisy_zarr(folder, shape, (*[1] * (len(shape) - 2), *shape[-2:]), is_movie=True)
        name, flags = f"{sides_text(shape)}, over time", ("--axes", axes, "--over-time")
        yield measure(name, source, folder / "out.ome.zarr", *flags)
    if only in (None, "containers"):
        plain = noisy_zarr(folder, VOLUMES[1], CHUNKS[0])
        yield measure("1 gigavoxel Zarr folder to OME-Zarr", plain, folder / "out.ome.zarr")
        yield measure("1 gigavoxel N5 to OME-Zarr", n5(folder), folder / "out.ome.zarr")
        for deflated in (False, True):
            name = f"1 gigavoxel {'deflated' if deflated else 'stored'} zip to OME-Zarr"
            yield measure(name, zipped(folder, deflated), folder / "out.ome.zarr")


def main() -> None:
    """Print the table."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=("volumes", "slides", "movies", "containers"))
    options = arguments.parse_args()
    options.folder.mkdir(exist_ok=True)
    print_machine()
    header = ["job", "peak, MB", "predicted, MB", "seconds", "decodes"]
    print_table(header, rows(options.folder, options.only))


if __name__ == "__main__":
    main()
