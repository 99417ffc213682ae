"""PSNR on data that was stitched, resampled, scanned or taken with an uneven camera.

Each case is held against the best Gaussian blur, tuned on the truth, and against "informed": the
same specimen denoised without the difficulty, and processed afterwards.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
from scipy import ndimage

from benchmarks.common import print_table, uneven_camera
from tiledmpg import NoiseWarning, denoise
from tiledmpg.synthetic import SCMOS, photograph, specimen

Step = Callable[[np.ndarray], np.ndarray]

SIGMAS = 0.5 * 2 ** (np.arange(8) / 2)


@dataclass(frozen=True)
class Case:
    """`easy` is the image without the difficulty, and `step` brings its result to the truth's."""

    noisy: np.ndarray
    truth: np.ndarray
    easy: np.ndarray
    step: Step = np.asarray
    options: dict[str, Any] = field(default_factory=dict)

    def decibels(self, result: np.ndarray) -> float:
        """The PSNR, leaving out padding."""
        error = (result - self.truth)[self.truth != 0]
        return float(10 * np.log10(np.ptp(self.truth) ** 2 / np.mean(error**2)))

    def best_blur(self) -> float:
        """The PSNR of the best blur. It leaves out padding, and blurs frames alone."""
        spatial = np.array([a != "t" for a in self.options.get("axes", "z" * self.noisy.ndim)])
        present = (self.truth != 0).astype(np.float32)

        def blurred(sigma: float) -> np.ndarray:
            total, share = (
                ndimage.gaussian_filter(image, sigma * spatial)
                for image in (self.noisy * present, present)
            )
            return total / np.maximum(share, 1e-9)

        return max(self.decibels(blurred(sigma)) for sigma in SIGMAS)

    def informed(self) -> float:
        """The PSNR without the difficulty."""
        result = denoise(self.easy, axes=self.options.get("axes"), dtype="float32")
        return self.decibels(self.step(result))

    def default(self) -> float:
        """The PSNR of the default."""
        return self.decibels(denoise(self.noisy, dtype="float32", **self.options))


class Bench:
    """Makes cases from the expected photons of a specimen."""

    def __init__(self, seed: int) -> None:
        self.seed, self.rng = seed, np.random.default_rng(seed)

    def after(self, photons: np.ndarray, step: Step, **options: Any) -> Case:
        """Raw frames, processed and saved as whole numbers."""
        raw = photograph(photons, seed=self.seed).astype(np.float32)
        truth = step((SCMOS.offset + SCMOS.gain * photons).astype(np.float32))
        return Case(np.rint(step(raw)).clip(0).astype(np.uint16), truth, raw, step, options)

    def evened_out(self, photons: np.ndarray, light: np.ndarray, **options: Any) -> Case:
        """Uneven light, divided out afterwards."""
        return self.after(photons * light, lambda a: 100 + (a - 100) / light, **options)

    def striped(self, photons: np.ndarray, rows: float, columns: float) -> Case:
        """Rows that differ from frame to frame, and columns that are fixed."""
        raw = photograph(photons, seed=self.seed)
        stripes = self.rng.normal(0, rows, (*raw.shape[:-1], 1))
        stripes = stripes + self.rng.normal(0, columns, raw.shape[-1])
        truth = SCMOS.offset + SCMOS.gain * photons
        return Case(np.rint(raw + stripes).astype(np.uint16), truth, raw)

    def unevenly_read(self, photons: np.ndarray, with_maps: bool, **options: Any) -> Case:
        """Each pixel has its own offset, read noise and gain."""
        maps = uneven_camera(photons.shape[-2:], seed=self.seed)
        offset, variance, gain = maps.values()
        counts = offset + gain * self.rng.poisson(photons)
        counts += np.sqrt(variance) * self.rng.normal(size=photons.shape)
        return Case(
            np.rint(counts).clip(0).astype(np.uint16),
            offset.mean() + gain.mean() * photons,
            photograph(photons, seed=self.seed),
            options=options | (maps if with_maps else {}),
        )

    def scanned(self, photons: np.ndarray, decay: float, pulse: float, top: int) -> Case:
        """Pulses of uneven height that decay along x, digitised from zero to `top`."""
        tail = decay ** np.arange(6)

        def trail(image: np.ndarray) -> np.ndarray:
            return ndimage.convolve1d(image, tail / tail.sum(), origin=-3)

        pulses = self.rng.gamma(3 * self.rng.poisson(photons), pulse / 3)
        signal = trail(pulses) + self.rng.normal(0, pulse / 30, photons.shape)
        digitised = np.rint(signal).clip(0, top).astype(np.uint16)
        return Case(digitised, trail(pulse * photons) + 1e-9, pulses, trail)


def planes(scene: np.ndarray, bench: Bench) -> Iterator[tuple[str, Case]]:
    """Cases from a plane whose values run from 0 to about 1."""
    bright, dim, rng = 60 * scene, 10 * scene, bench.rng
    y, x = np.indices(scene.shape)
    field = 180
    vignette = np.exp(-(((y % field) - 90) ** 2 + ((x % field) - 90) ** 2) / 12_000)
    exposure = 3 ** rng.uniform(-1, 1, (20, 20))[y // field, x // field]
    glow = 120 * (1 + np.sin(y / 90) * np.cos(x / 70)) / 2
    shadows = 1 - 0.8 * (ndimage.maximum_filter1d(rng.random(len(scene)), 6) > 0.96)[:, None]
    middle = tuple(slice(n // 4, 3 * n // 4) for n in scene.shape)

    def sharpened(image: np.ndarray) -> np.ndarray:
        return 2.5 * image - 1.5 * ndimage.gaussian_filter(image, 1.5)

    def deconvolved(image: np.ndarray) -> np.ndarray:
        waves = np.add.outer(*(np.fft.fftfreq(n) ** 2 for n in image.shape))
        optics = np.exp(-2 * np.pi**2 * 1.2**2 * waves)
        return np.fft.ifft2(np.fft.fft2(image) * 1.05 * optics / (optics**2 + 0.05)).real

    def shifted_fields(image: np.ndarray) -> np.ndarray:
        shifts = np.random.default_rng(0).random((2, 20, 20))[:, y // field, x // field]
        return ndimage.map_coordinates(image, np.add((y, x), shifts), order=1, mode="nearest")

    yield "raw", bench.after(bright, np.asarray)
    yield "vignetting divided out", bench.evened_out(bright, vignette)
    yield "fields of unlike exposure", bench.evened_out(bright, exposure)
    yield "shadows divided out", bench.evened_out(bright, shadows)
    yield "fields shifted by part of a pixel", bench.after(bright, shifted_fields)
    yield "glow subtracted", bench.after(bright + glow, lambda a: a - SCMOS.gain * glow)
    yield "inverted", bench.after(bright, lambda a: 1000 - a)
    yield "square root", bench.after(bright, lambda a: 12 * np.sqrt(np.maximum(a - 80, 0)))
    yield "turned by 1°", bench.after(bright, lambda a: ndimage.rotate(a, 1, order=1))
    yield "turned by 30°, cubic", bench.after(dim, lambda a: ndimage.rotate(a, 30, cval=0))
    yield "enlarged 1.5 times", bench.after(bright, lambda a: ndimage.zoom(a, 1.5, order=1))
    yield "enlarged 3 times, cubic", bench.after(bright[middle], lambda a: ndimage.zoom(a, 3))
    yield "pixels doubled", bench.after(bright[middle], lambda a: a.repeat(2, 0).repeat(2, 1))
    yield "smoothed", bench.after(dim, lambda a: 4 * ndimage.gaussian_filter(a, 0.9))
    yield "sharpened", bench.after(bright, sharpened)
    yield "deconvolved", bench.after(bright, deconvolved)
    yield "scanned, sparse", bench.scanned(2 * scene, 0.35, 400, 8191)
    yield "scanned, slow amplifier", bench.scanned(15 * scene, 0.6, 12, 255)
    yield "row noise", bench.striped(dim, 1.5, 0)
    yield "column noise", bench.striped(dim, 0, 1)
    yield "uneven pixels", bench.unevenly_read(dim, with_maps=False)
    yield "uneven pixels, maps given", bench.unevenly_read(dim, with_maps=True)


def stacks(scene: np.ndarray, bench: Bench) -> Iterator[tuple[str, Case]]:
    """Cases from a volume whose values run from 0 to about 1."""
    photons, depth = 30 * scene, len(scene)
    fading = np.geomspace(2.5, 0.3, depth)[:, None, None]
    frames = np.repeat(photons[depth // 2][None], 12, axis=0)

    def deskewed(volume: np.ndarray) -> np.ndarray:
        wide = np.pad(volume, ((0, 0), (0, 0), (0, int(1.3 * depth) + 1)))
        return np.stack([ndimage.shift(p, (0, 1.3 * z), order=1) for z, p in enumerate(wide)])

    def tilted(volume: np.ndarray) -> np.ndarray:
        return ndimage.rotate(volume, 32, axes=(0, 2), order=1)

    def isotropic(volume: np.ndarray) -> np.ndarray:
        return ndimage.zoom(volume, (3, 1, 1), order=1)

    yield "3D raw", bench.after(photons, np.asarray)
    yield "3D loss with depth divided out", bench.evened_out(photons, fading)
    yield "3D deskewed", bench.after(photons, deskewed)
    yield "3D tilted", bench.after(photons, tilted)
    yield "3D planes interpolated", bench.after(photons[::3], isotropic)
    yield "3D smoothed", bench.after(photons / 3, lambda a: 4 * ndimage.gaussian_filter(a, 0.7))
    yield "3D scanned, sparse", bench.scanned(scene, 0.35, 400, 8191)
    yield "3D rows and columns", bench.striped(photons / 3, 1, 0.7)
    yield "3D uneven pixels", bench.unevenly_read(photons / 3, with_maps=False)
    bleaching = np.geomspace(3, 0.3, len(frames))[:, None, None]
    yield "movie, bleaching divided out", bench.evened_out(frames, bleaching, axes="tyx")


def scenes(folder: Path | None) -> Iterator[np.ndarray]:
    """A made-up plane and volume, and each distinct PNG in a folder as a plane."""
    yield specimen((512, 512), 1, seed=5)
    yield specimen((64, 160, 160), 1, seed=5)
    paths = sorted(folder.glob("*.png")) if folder else []
    for path in {path.read_bytes(): path for path in paths}.values():
        image = ndimage.gaussian_filter(np.array(PIL.Image.open(path), float), 0.8)
        yield image / np.quantile(image, 0.999)


def main() -> None:
    """Print each case's leads: the mean over the scenes, and the worst."""
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("clean", type=Path, nargs="?", help="a folder of clean PNGs")
    warnings.simplefilter("ignore", NoiseWarning)
    leads: dict[str, list[tuple[float, float]]] = {}
    for seed, scene in enumerate(scenes(arguments.parse_args().clean)):
        for name, case in (planes if scene.ndim == 2 else stacks)(scene, Bench(seed)):
            ours = case.default()
            leads.setdefault(name, []).append((ours - case.best_blur(), ours - case.informed()))
    print_table(
        ["case", "over the best blur, dB", "worst", "over informed, dB", "worst"],
        (
            [name, *(f"{f(column):+.1f}" for column in np.transpose(rows) for f in (np.mean, min))]
            for name, rows in leads.items()
        ),
    )


if __name__ == "__main__":
    main()
