"""The paper's images, noise levels and measures."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from skimage.metrics import structural_similarity

from tiledmpg import NoiseModel

LEVELS = [(eta, sigma) for eta in (1, 4, 16) for sigma in (1e-1, 1e-4)]
STAND_IN = "Circles (stand-in)"


@dataclass(frozen=True)
class Case:
    """f = Poisson(η u) / η + Normal(0, σ)."""

    image: str
    truth: np.ndarray
    eta: float
    sigma: float

    @property
    def noise(self) -> NoiseModel:
        """The same, as a noise model."""
        return NoiseModel(1 / self.eta, 0, self.sigma)

    @property
    def f(self) -> np.ndarray:
        """The noisy image, from a fixed seed."""
        rng = np.random.default_rng(0)
        counts = rng.poisson(self.eta * self.truth)
        return (counts / self.eta + rng.normal(0, self.sigma, counts.shape)).astype(np.float32)

    def snr(self, u: np.ndarray) -> float:
        """In dB. The paper has the estimate, not the truth, in the numerator."""
        return float(
            10 * np.log10(np.sum(np.square(u, dtype=float)) / np.sum((u - self.truth) ** 2))
        )

    def ssim(self, u: np.ndarray) -> float:
        """With the window of Wang et al. Larger is better."""
        options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
        return float(structural_similarity(u.astype(float), self.truth, **options))


def circles() -> np.ndarray:
    """A stand-in with the paper's Σu² / Σu of 0.82. Its figures do not compare."""
    rows, columns = np.indices((256, 256))
    image = np.zeros((256, 256))
    for y, x, radius, level in (
        (84, 84, 56, 0.96),
        (80, 196, 36, 0.7),
        (190, 70, 32, 0.45),
        (180, 176, 48, 0.75),
    ):
        image[np.hypot(rows - y, columns - x) < radius] = level
    return image


def load_cases(folder: Path) -> list[Case]:
    """The folder holds cameraman.tif and fluocells1.tif."""
    images = {
        STAND_IN: circles(),
        "Fluorescent Cells": tifffile.imread(folder / "fluocells1.tif") / 239,
        "Cameraman": tifffile.imread(folder / "cameraman.tif") / 255,
    }
    return [Case(name, truth, *level) for name, truth in images.items() for level in LEVELS]
