"""Is the result ever worse than the raw data? Sharp, dense specimens, from dim to very bright.

Each picture or volume that you name is shrunk, which makes it sharp and averages most of its own
noise away. It is then the truth behind a simulated recording. "Told" is tiledmpg with the true
noise model on the frames before any processing. `--mosaics` tries tiles of unlike exposure instead.

What is left of an image's own noise counts as specimen, though nothing could tell it from noise.
At many photons that decides the result, unless you give `--clean`.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from scipy import ndimage

from benchmarks.common import print_table, uneven_camera
from benchmarks.situations import Bench, Case
from tiledmpg import NoiseWarning, denoise
from tiledmpg.synthetic import SCMOS

PEAKS = (20, 200, 2000, 20_000)
LARGEST_SIDE = 1200


def load(path: Path) -> np.ndarray:
    """A plane or a volume, in grey."""
    image = iio.imread(path).astype(np.float32)
    image = image[..., :3].mean(-1) if image.shape[-1] <= 4 else image
    return image[(slice(LARGEST_SIDE),) * image.ndim]


def binned(image: np.ndarray, factor: int) -> np.ndarray:
    """Means of squares or cubes, scaled to a peak of about one."""
    image = image[tuple(slice(n - n % factor) for n in image.shape)]
    pairs = [side for n in image.shape for side in (n // factor, factor)]
    means = image.reshape(pairs).mean(tuple(range(1, len(pairs), 2)))
    return np.minimum(means / np.quantile(means, 0.999), 1.5)


def sharp_cases(image: np.ndarray, seed: int) -> Iterator[tuple[str, int, Case]]:
    """Each kind of recording at each peak."""
    bench, sharp = Bench(seed), binned(image, 3 if image.ndim == 2 else 2)
    in_plane = (slice(None),) * (image.ndim - 2) + (slice(None, None, 2),) * 2
    relative = (sharp - sharp.min()) / np.ptp(sharp)
    scenes = {
        "binned": sharp,
        "decimated": binned(ndimage.uniform_filter(image, 3), 2)[in_plane],
        "dense": (sharp + sharp[..., ::-1] + sharp[..., ::-1, :] + np.flip(sharp)) / 4,
        "brightfield": np.exp(-2 * relative),
        "low contrast, as in electron microscopy": 1 - 0.4 * relative,
    }
    steps = {
        "turned": lambda a: ndimage.rotate(a, 12, (-1, -2), False, order=1, mode="mirror"),
        "square root": lambda a: 100 * np.sqrt(np.maximum(a - 80, 0)),
        "sharpened": lambda a: 500 + a / 2 + (a - ndimage.gaussian_filter(a, 1.5)) / 4,
    }
    *_, y, x = np.indices(sharp.shape, sparse=True)
    exposure = 2 ** bench.rng.uniform(-2, 0, (8, 8))[y // 70 % 8, x // 70 % 8]
    excess = (uneven_camera(sharp.shape[-2:], seed=seed)["variance_map"] - 15).clip(0)
    for peak in PEAKS:
        for name, scene in scenes.items():
            yield name, peak, bench.after(peak * scene, np.asarray)
        for name, step in steps.items():
            yield name, peak, bench.after(peak * sharp, step)
        yield "tiles of unlike exposure", peak, bench.evened_out(peak * sharp, exposure)
        raw = bench.after(peak * sharp, np.asarray)
        strays = bench.rng.normal(0, excess**0.5, sharp.shape)
        yield "noisy pixels", peak, replace(raw, noisy=np.rint(raw.noisy + strays).clip(0))
        yield "row noise", peak, bench.striped(peak * sharp, 1 + peak**0.5 / 4, 0)


def mosaics(image: np.ndarray, seed: int) -> Iterator[tuple[str, int, Case]]:
    """Finely sampled planes, in tiles whose exposures were evened out."""
    bench, scene = Bench(seed), ndimage.gaussian_filter(image, 0.8)[:768, :768]
    scene = binned(scene - scene.min(), 1)
    y, x = np.indices(scene.shape, sparse=True)
    for side in (48, 100, 250, 400):
        for peak in (15, 80, 400):
            levels = bench.rng.choice([[0.4, 1, 2.5], [0.15, 1, 1], [1, 4, 4]])
            exposure = bench.rng.choice(levels, (16, 16))[y // side, x // side]
            yield f"tiles of {side}", peak, bench.evened_out(peak * scene, exposure)


def told(case: Case) -> float:
    """The PSNR with the true noise model."""
    return case.decibels(case.step(denoise(case.easy, noise=SCMOS, dtype="float32")))


def main() -> None:
    """Print the leads for each kind of recording, and then for each peak."""
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("images", type=Path, nargs="+")
    arguments.add_argument("--mosaics", action="store_true")
    arguments.add_argument("--clean", action="store_true", help="denoise each image first")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", NoiseWarning)
    kinds: dict[str, list[list[float]]] = {}
    peaks: dict[str, list[list[float]]] = {}
    for seed, path in enumerate(options.images):
        image = denoise(load(path)).clip(0) if options.clean else load(path)
        for name, peak, case in (mosaics if options.mosaics else sharp_cases)(image, seed):
            plain = case.best_blur() if options.mosaics else case.decibels(case.noisy)
            leads = (case.default() - np.array([plain, told(case)])).tolist()
            kinds.setdefault(name, []).append(leads)
            peaks.setdefault(f"{peak:,} photons", []).append(leads)
    plain_name = "the best blur" if options.mosaics else "the raw data"
    print_table(
        ["case", f"over {plain_name}, dB", "worst", "over told, dB", "worst"],
        (
            [name, *(f"{f(column):+.2f}" for column in np.transpose(rows) for f in (np.mean, min))]
            for name, rows in (kinds | peaks).items()
        ),
    )


if __name__ == "__main__":
    main()
