"""Made-up specimens and cameras, for the demo, the tests, the notebooks and the benchmarks."""

import math
from typing import Any

import numpy as np

from tiledmpg.core.values import Array, Shape
from tiledmpg.method.noise.model import NoiseModel

SCMOS = NoiseModel(gain=2.0, offset=100.0, read_noise=3.0)


def specimen(shape: Shape, peak: float, *, background: float = 0.02, seed: int = 0) -> Array:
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
    return np.asarray(peak * (np.minimum(scene, 1) + background))


def photograph(photons: Array, camera: NoiseModel = SCMOS, *, seed: int = 0) -> Array:
    """What a 16-bit camera records of the expected photons."""
    rng = np.random.default_rng(seed)
    counts = camera.offset + camera.gain * rng.poisson(photons)
    counts += camera.read_noise * rng.standard_normal(photons.shape, np.float32)
    return np.asarray(np.rint(counts).clip(0, 65535), np.uint16)


def psnr(estimate: Array, truth: Array, peak: float) -> float:
    """The peak signal-to-noise ratio, in dB."""
    return float(10 * np.log10(peak**2 / np.mean((estimate.astype(np.float64) - truth) ** 2)))


def _around(centre: Array, radii: Array, shape: Shape) -> tuple[Any, tuple[Array, ...]]:
    box = tuple(
        slice(max(int(c - r), 0), min(int(c + r) + 2, size))
        for c, r, size in zip(centre, radii, shape, strict=True)
    )
    return box, np.ix_(*(np.arange(s.start, s.stop) - c for s, c in zip(box, centre, strict=True)))
