"""Inputs that could cost more than their pixels: small parts, absent chunks and stripes."""

import json
import math
import shutil
import string
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import zarr

from benchmarks.common import (
    CODEC,
    TILEDMPG,
    Scene,
    medians,
    noisy_zarr,
    parser,
    print_machine,
    print_table,
)
from benchmarks.speed import CASES
from tiledmpg.core.boxes import cells_under, pieces, shape_of, whole
from tiledmpg.core.values import Box

PLANE = (4096, 4096)
FIELDS_IN_A_WELL, WELLS_IN_A_ROW = 16, 16
CORE, FULL, SPARSE = (256, 512, 512), (512, 1024, 1024), (4096, 4096, 4096)


def squares(side: int) -> Iterator[np.ndarray]:
    """The plane, cut up."""
    plane = Scene(2)[whole(PLANE)]
    return (plane[box] for box in pieces(whole(PLANE), (side, side)))


def frames(folder: Path, side: int) -> Path:
    """A movie with a chunk for each frame."""
    if not (path := folder / f"frames-{side}.zarr").exists():
        zarr.create_array(
            path,
            data=np.array(list(squares(side))),
            chunks=(1, side, side),
            compressors=CODEC,
            dimension_names="tyx",
        )
    return path


def plate(folder: Path, side: int) -> Path:
    """An OME-Zarr plate."""
    if (path := folder / f"plate-{side}.ome.zarr").exists():
        return path

    def describe(group: str, **ome: object) -> None:
        attributes = {"ome": {"version": "0.5", **ome}}
        document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        (path / group / "zarr.json").write_text(json.dumps(document))

    axes = [{"name": name, "type": "space"} for name in "yx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1.0, 1.0]}]}
    wells = {}
    for number, pixels in enumerate(squares(side)):
        row, column = divmod(number // FIELDS_IN_A_WELL, WELLS_IN_A_ROW)
        well = f"{string.ascii_uppercase[row]}/{column + 1}"
        wells[well] = {"path": well, "rowIndex": row, "columnIndex": column}
        field = f"{well}/{number % FIELDS_IN_A_WELL}"
        zarr.create_array(path / field / "0", data=pixels, chunks=pixels.shape, compressors=CODEC)
        describe(field, multiscales=[{"axes": axes, "datasets": [level]}])
    for well in wells:
        describe(well, well={"images": [{"path": str(n)} for n in range(FIELDS_IN_A_WELL)]})
    rows, columns = (
        [{"name": name} for name in dict.fromkeys(well.split("/")[part] for well in wells)]
        for part in (0, 1)
    )
    describe("", plate={"rows": rows, "columns": columns, "wells": list(wells.values())})
    return path


def small_parts(folder: Path, repeats: int) -> Iterator[list[str]]:
    """The same pixels in other shapes, to OME-Zarr."""
    inputs = {
        "one plane of 4096 x 4096": noisy_zarr(folder, PLANE, (1024, 1024)),
        "4,096 frames of 64 x 64": frames(folder, 64),
    }
    for side in (256, 128, 64):
        count = math.prod(PLANE) // side**2
        inputs[f"a plate of {count:,} fields of {side} x {side}"] = plate(folder, side)
    seconds = _denoised(inputs, folder, repeats)
    for name, taken in seconds.items():
        yield [name, f"{taken:.1f}", f"{taken / next(iter(seconds.values())):.1f}"]


def sparse(folder: Path, side: int, fill: int) -> Path:
    """The core's chunks, in the middle of an array that has no others."""
    if (path := folder / f"sparse-{side}-{fill}.zarr").exists():
        return path
    chunks = (side,) * 3
    core = noisy_zarr(folder, CORE, chunks)
    zarr.create_array(
        path,
        shape=SPARSE,
        chunks=chunks,
        dtype="u2",
        compressors=CODEC,
        fill_value=fill,
        dimension_names=list("zyx"),
    )
    cells: Box = cells_under(whole(CORE), chunks)
    for index in np.ndindex(*shape_of(cells)):
        place = np.add(index, np.subtract(SPARSE, CORE) // 2 // side)
        (target := path.joinpath("c", *map(str, place))).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(core.joinpath("c", *map(str, index)), target)
    return path


def absent(folder: Path, repeats: int) -> Iterator[list[str]]:
    """What each further voxel adds to the job of a small core, to OME-Zarr."""
    for side, fill in ((128, 0), (64, 0), (128, 100)):
        inputs = {
            "core": noisy_zarr(folder, CORE, (side,) * 3),
            "full": noisy_zarr(folder, FULL, (side,) * 3),
            "absent": sparse(folder, side, fill),
        }
        seconds = _denoised(inputs, folder, repeats, "--axes", "zyx")
        full, empty = (
            (seconds[name] - seconds["core"]) / (math.prod(shape) - math.prod(CORE)) * 1e9
            for name, shape in (("full", FULL), ("absent", SPARSE))
        )
        yield [f"{side}³", str(fill), f"{full:.1f}", f"{empty:.2f}", f"{empty / full:.1%}"]


def stripes(folder: Path, repeats: int) -> Iterator[list[str]]:
    """The 3D input, with rows that differ from plane to plane and columns that are fixed."""
    shape, chunks = CASES["3D"]
    clean, rng = noisy_zarr(folder, shape, chunks), np.random.default_rng(0)
    if not (path := folder / "striped.zarr").exists():
        pixels = np.add(zarr.open_array(clean), rng.normal(0, 2, (*shape[:2], 1)), dtype="f4")
        pixels = np.rint(pixels + rng.normal(0, 1.5, shape[2]).astype("f4")).astype("u2")
        zarr.create_array(path, data=pixels, chunks=chunks, compressors=CODEC)
    seconds = _denoised({"clean": clean, "striped": path}, folder, repeats, "--axes", "zyx")
    for name, taken in seconds.items():
        yield [name, f"{taken:.1f}", f"{taken / seconds['clean']:.1f}"]


def _denoised(inputs: dict[str, Path], folder: Path, repeats: int, *flags: str) -> dict[str, float]:
    out, command = folder / "out.ome.zarr", [*TILEDMPG, "denoise", "--quiet", *flags]
    return medians({name: [*command, path, out] for name, path in inputs.items()}, out, repeats)


def main() -> None:
    """Print the tables."""
    tables = {
        "parts": (small_parts, ["input", "s", "over the plane's"]),
        "absent": (absent, ["chunks", "fill value", "a full voxel, ns", "an absent one", "share"]),
        "stripes": (stripes, ["volume", "s", "over the clean one's"]),
    }
    arguments = parser(__doc__, rounds=True)
    arguments.add_argument("--only", choices=tables)
    options = arguments.parse_args()
    options.folder.mkdir(exist_ok=True)
    print_machine()
    for name, (rows, header) in tables.items():
        if options.only in (None, name):
            print_table(header, rows(options.folder, options.repeats))


if __name__ == "__main__":
    main()
