"""Made-up specimens and cameras, for the demo, the tests, the notebooks and the benchmarks."""

import math
from typing import Any

import numpy as np

from tiledmpg.core.values import Array
from tiledmpg.method.noise.model import NoiseModel

SCMOS = NoiseModel(gain=2.0, offset=100.0, read_noise=3.0)


def specimen(
    shape: tuple[int, ...], peak: float, *, background: float = 0.02, seed: int = 0
) -> Array:
    """Expected photons from textured nuclei and puncta. `background` is a share of `peak`."""
    rng = np.random.default_rng(seed)
    scene = np.zeros(shape, np.float32)
    ndim, pixels = len(shape), math.prod(shape)
    for _ in range(max(pixels // (4_000 if ndim == 2 else 70_000), 1)):
        radii = rng.uniform(9, 17, ndim)
        box, offsets = _around(rng.uniform(0, shape), 1.4 * radii, shape)
        distance = np.sqrt(sum((d / r) ** 2 for d, r in zip(offsets, radii, strict=True)))
        body = 0.5 - 0.5 * np.tanh((distance - 1) * radii.mean() / 1.5)
        chromatin = sum(
            np.cos(sum(k * d for k, d in zip(wave, offsets, strict=True)) + rng.uniform(0, 7))
            for wave in rng.normal(0, 0.4, (6, ndim))
        )
        scene[box] = np.maximum(scene[box], rng.uniform(0.35, 0.7) * body * (1 + 0.08 * chromatin))
    for _ in range(max(pixels // (2_000 if ndim == 2 else 15_000), 1)):
        sigma = rng.uniform(1.1, 1.8)
        box, offsets = _around(rng.uniform(0, shape), np.full(ndim, 4 * sigma), shape)
        scene[box] += rng.uniform(0.4, 1) * np.exp(-sum(d**2 for d in offsets) / (2 * sigma**2))
    photons: Array = peak * (np.minimum(scene, 1) + background)
    return photons


def photograph(photons: Array, camera: NoiseModel = SCMOS, *, seed: int = 0) -> Array:
    """What a 16-bit camera records of the expected photons."""
    rng = np.random.default_rng(seed)
    counts = camera.offset + camera.gain * rng.poisson(photons)
    counts += camera.read_noise * rng.standard_normal(photons.shape, np.float32)
    recorded: Array = np.rint(counts).clip(0, 65535).astype(np.uint16)
    return recorded


def uneven_camera(shape: tuple[int, ...], *, seed: int = 0) -> dict[str, Array]:
    """The maps of a sensor like `SCMOS`, on which one pixel in 25 is far noisier than the rest."""
    rng = np.random.default_rng(seed)
    excess = np.where(rng.random(shape) < 0.04, rng.lognormal(4, 1.1, shape), 0)
    return {
        "offset_map": rng.normal(SCMOS.offset, 0.6, shape),
        "variance_map": SCMOS.read_noise**2 * rng.lognormal(0, 0.15, shape) + excess,
        "gain_map": SCMOS.gain * rng.normal(1, 0.03, shape),
    }


def psnr(estimate: Array, truth: Array, peak: float) -> float:
    """The peak signal-to-noise ratio, in dB."""
    return float(10 * np.log10(peak**2 / np.mean((estimate.astype(np.float64) - truth) ** 2)))


def _around(centre: Array, radii: Array, shape: tuple[int, ...]) -> tuple[Any, tuple[Array, ...]]:
    box = tuple(
        slice(max(int(c - r), 0), min(int(c + r) + 2, size))
        for c, r, size in zip(centre, radii, shape, strict=True)
    )
    return box, np.ix_(*(np.arange(s.start, s.stop) - c for s, c in zip(box, centre, strict=True)))
