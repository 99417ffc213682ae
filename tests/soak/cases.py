"""Draw a job: its image, how that is saved, its options, and what goes wrong."""

import math
import random
from dataclasses import dataclass

import h5py
import numpy as np
import scipy.ndimage
import tifffile

from tests.helpers import save_ome_zarr, save_zarr
from tiledmpg.synthetic import photograph, specimen

AXES = ["yx"] * 4 + ["zyx"] * 4 + ["cyx", "tyx", "yxc", "xy", "czyx", "zcyx", "tczyx", "xyz"]
TIFF_DTYPES = ["u1", "u2", "u2", "u2", ">u2", "i1", "i2", "u4", "i4", "f4", "f4", "f8"]
DTYPES = [*TIFF_DTYPES, "f2", "i8", "u8"]
SCENES = ["cells"] * 4 + ["padded", "padded", "island", "blank", "dim", "flat", "constant", "holes"]
INPUTS = ["zarr 2", "zarr 3", "sharded", "ome-zarr", "ome-zarr", "tiled tiff", "tiff", "npy", "h5"]
OUTPUTS = ["out.zarr", "out.ome.zarr", "out.ome.zarr", "out.ome.tif"]

_MOST_PIXELS, _MOST_FILES, _MOST_TILES = 900_000, 60, 40


@dataclass(frozen=True)
class Case:
    """`stop` is the signal that ends the first run, and the number of the write that it meets."""

    seed: int
    axes: str
    shape: tuple
    dtype: str
    scene: str
    saved_as: str
    chunks: tuple
    read_from: str
    output: str
    written_to: str
    ome_version: str
    region: tuple | None
    tile: tuple | None
    workers: int
    memory: str | None
    on_cluster: bool
    delay: float
    failure_rate: float
    stop: tuple
    over_time: bool


def draw(seed, everywhere):
    """`everywhere` adds HTTP, S3 and clusters to local threads."""
    chance = random.Random(seed)
    pick, axes, output = chance.choice, chance.choice(AXES), chance.choice(OUTPUTS)
    shape, scene = _shape(chance, axes), pick(SCENES)
    if axes == "yx" and chance.random() < 0.15:  # larger than the sample, with little to find
        shape, scene = (chance.randint(1700, 2200), chance.randint(1900, 2200)), "beads"
    read_from = pick(["disk", "disk", "http", "s3"]) if everywhere else "disk"
    saved_as = pick([kind for kind in INPUTS if kind != "h5" or read_from == "disk"])
    spatial = [size for letter, size in zip(axes, shape, strict=True) if letter in "zyx"]
    frames = math.prod(shape) // math.prod(spatial)
    corners = [sorted(chance.sample(range(size + 1), 2)) for size in spatial]
    tile = _cells(chance, spatial, max(_MOST_TILES // frames, 1), least=16)
    return Case(
        seed=seed,
        axes=axes,
        shape=shape,
        dtype=pick(TIFF_DTYPES if output.endswith(".tif") else DTYPES),
        scene=scene,
        saved_as=saved_as,
        chunks=tuple(map(min, _cells(chance, shape, _MOST_FILES), (n + n // 2 + 1 for n in shape))),
        read_from=read_from,
        output=output,
        written_to=pick(["disk", "disk", "disk", "s3"]) if everywhere else "disk",
        ome_version=pick(["0.5", "0.4"]),
        region=tuple(map(tuple, corners)) if chance.random() < 0.15 else None,
        tile=tile if chance.random() < 0.5 else None,
        workers=chance.randint(2, 4),
        memory=pick([None, "480MB", "600MB", "2GB"]),
        on_cluster=everywhere and chance.random() < 0.06,
        delay=pick([0.001, 0.005, 0.005]),
        failure_rate=pick([0, 0.01, 0.03]),
        stop=(pick(["SIGKILL", "SIGKILL", "SIGINT"]), int(40 ** chance.random())),
        over_time="t" in axes and shape[0] > 1 and chance.random() < 0.6,
    )


def _shape(chance, axes):
    def size(letter):
        if letter in "tc":
            return chance.choice([1, 2, 3])
        if letter == "z":
            return chance.choice([1, 2, 7, 9, chance.randint(10, 40), 130])
        large = [chance.randint(20, 256), chance.randint(257, 700), chance.randint(500, 1300)]
        return chance.choice([1, chance.randint(2, 9), 256, 512, *large, *large])

    while math.prod(shape := tuple(map(size, axes))) > _MOST_PIXELS:
        pass
    return shape


def _cells(chance, shape, most, least=1):
    """Sides that cut a shape into at most so many cells."""
    sides = [max(chance.choice([1, 16, 64, 128, chance.randint(1, n + 9)]), least) for n in shape]
    while math.prod(-(-n // side) for n, side in zip(shape, sides, strict=True)) > most:
        axis = max(range(len(shape)), key=lambda axis: shape[axis] / sides[axis])
        sides[axis] *= 2
    return tuple(sides)


def pixels_of(case):
    rng, shape, dtype = np.random.default_rng(case.seed), case.shape, np.dtype(case.dtype)
    if case.scene in ("blank", "constant"):
        return np.full(shape, 7 * (case.scene == "constant"), dtype)
    if case.scene in ("dim", "flat"):
        return rng.poisson(0.05 if case.scene == "dim" else 60, shape).astype(dtype)
    if case.scene == "beads":
        points = np.zeros(shape, np.float32)
        points[tuple(rng.integers(0, size, 50) for size in shape)] = 300
        return photograph(2 + scipy.ndimage.gaussian_filter(points, 1.3)).astype(dtype)
    plane = specimen((math.prod(shape[:-1]), shape[-1]), rng.choice([5, 40]), seed=case.seed)
    pixels = photograph(plane, seed=case.seed).reshape(shape)
    pixels = (pixels - 80 if dtype.itemsize == 1 else pixels).astype(dtype)
    box = tuple(slice(*sorted(rng.choice(size + 1, 2, replace=False))) for size in shape)
    if case.scene == "padded":
        longest = int(np.argmax(shape))
        pixels.swapaxes(0, longest)[int(rng.uniform(0.1, 0.9) * shape[longest]) :] = 0
    elif case.scene == "island":
        island, pixels = pixels[box], np.zeros_like(pixels)
        pixels[box] = island
    elif case.scene == "holes":
        pixels[box] = np.nan if dtype.kind == "f" else 0
    return pixels


def save(case, pixels, folder):
    """Write the input, and return its path."""
    kind, chunks = case.saved_as, case.chunks
    if kind.endswith("tiff"):
        tiled = {"tile": (32, 64), "compression": "zlib"} if kind == "tiled tiff" else {}
        tifffile.imwrite(folder / "in.tif", pixels, photometric="minisblack", **tiled)
        return folder / "in.tif"
    if kind == "npy":
        np.save(folder / "in.npy", pixels)
        return folder / "in.npy"
    if kind == "h5":
        with h5py.File(folder / "in.h5", "w") as file:
            file.create_dataset("raw", data=pixels, chunks=tuple(map(min, chunks, pixels.shape)))
        return folder / "in.h5"
    if kind == "ome-zarr":
        return save_ome_zarr(folder / "in.zarr", pixels, axes=case.axes, chunks=chunks)
    shards = {"shards": tuple(2 * side for side in chunks)} if kind == "sharded" else {}
    return save_zarr(
        folder / "in.zarr", pixels, chunks, zarr_format=2 if kind == "zarr 2" else 3, **shards
    )


def flags_of(case):
    flags = ["--axes", case.axes, "--ome-version", case.ome_version, "--workers", case.workers]
    if case.region:
        flags += ["--region", ",".join(f"{start}:{stop}" for start, stop in case.region)]
    if case.tile:
        flags += ["--tile", ",".join(map(str, case.tile))]
    if case.over_time:
        flags += ["--over-time"]
    if case.memory:
        flags += ["--memory", case.memory]
    return [*map(str, flags), "--quiet"]
