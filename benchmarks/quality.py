"""PSNR and intensity on real images beside other methods, and on made-up volumes.

BM3D is used only if it is installed. Its licence is non-commercial, so it is never a dependency.
"""

import argparse
import importlib.util
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import PIL.Image
from scipy.ndimage import gaussian_filter
from skimage.restoration import denoise_tv_chambolle

from benchmarks.common import print_table
from tiledmpg import NoiseModel, NoiseWarning, denoise, estimate_noise
from tiledmpg.method.noise.spectrum import Spectrum
from tiledmpg.synthetic import SCMOS, photograph, psnr, specimen

Method = Callable[[np.ndarray, NoiseModel], np.ndarray]


def anscombe(
    image: np.ndarray, noise: NoiseModel, method: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Run a method for unit noise between the generalised Anscombe transform and its inverse."""
    variance = (noise.read_noise / noise.gain) ** 2
    stable = method(
        2 * np.sqrt(np.maximum((image - noise.offset) / noise.gain + 3 / 8 + variance, 0))
    )
    # Mäkitalo and Foi's closed form of the exact unbiased inverse.
    d = np.maximum(stable, 2 * np.sqrt(3 / 8))
    photons = (
        d**2 / 4 + 1.5**0.5 / 4 / d - 11 / 8 / d**2 + 5 / 8 * 1.5**0.5 / d**3 - 1 / 8 - variance
    )
    return photons * noise.gain + noise.offset


def anscombe_bm3d(image: np.ndarray, noise: NoiseModel) -> np.ndarray:
    """BM3D, given the same noise spectrum."""
    np.trapz = np.trapezoid  # BM3D needs the name that NumPy 2.4 removed
    import bm3d

    covariance = np.fft.fftshift(np.fft.ifft2(Spectrum.of(noise).in_plane()).real)
    power = np.abs(np.fft.fft2(covariance, image.shape))
    return anscombe(image, noise, lambda stable: bm3d.bm3d(stable, power * image.size))


def as_written(image: np.ndarray, noise: NoiseModel) -> np.ndarray:
    """The TV-IC model in photons, converged, with the likelihood's ratio of weights."""
    photons = (image - noise.offset) / noise.gain
    lambda2 = (
        np.sqrt(noise.variance(image.mean()) * Spectrum.of(noise).low_frequency_power())
        / noise.gain
        / 0.65
    )
    lambda1 = lambda2 / max((noise.read_noise / noise.gain) ** 2, 0.05)
    return denoise(photons, lambda1=lambda1, lambda2=lambda2, tol=1e-5) * noise.gain + noise.offset


METHODS: dict[str, Method] = {
    "noisy": lambda image, _: image,
    "Gaussian blur, σ = 1.2": lambda image, _: gaussian_filter(image.astype(float), 1.2),
    "scikit-image TV, defaults": lambda image, _: 255 * denoise_tv_chambolle(image),
    "Anscombe + scikit-image TV, weight 0.7": lambda image, noise: anscombe(
        image, noise, lambda stable: denoise_tv_chambolle(stable, weight=0.7)
    ),
    "TV-IC as written": as_written,
    "tiledmpg, `refine=False`": lambda image, _: denoise(image, refine=False),
    'tiledmpg, `method="bca"`': lambda image, _: denoise(image, method="bca"),
    "tiledmpg, `fast=True`": lambda image, _: denoise(image, fast=True),
    "tiledmpg": lambda image, _: denoise(image),
}
if importlib.util.find_spec("bm3d"):
    METHODS["Anscombe + BM3D"] = anscombe_bm3d


def real_images(folder: Path) -> Iterator[list[str]]:
    """`folder` holds `raw/` and `gt/`, with 8-bit PNGs of the same names."""
    names = sorted(path.name for path in (folder / "raw").glob("*.png"))
    raws, truths = (
        [np.array(PIL.Image.open(folder / kind / name)) for name in names] for kind in ("raw", "gt")
    )
    models = list(map(estimate_noise, raws))
    blurred = [
        psnr(gaussian_filter(r.astype(float), 1.2), t, 255)
        for r, t in zip(raws, truths, strict=True)
    ]
    for name, method in METHODS.items():
        results = list(map(method, raws, models))
        scores = np.array([psnr(r, truth, 255) for r, truth in zip(results, truths, strict=True)])
        changes = [
            (r.mean() - raw.mean()) / (raw.mean() - m.offset)
            for r, raw, m in zip(results, raws, models, strict=True)
        ]
        lead = scores - blurred
        yield [
            name,
            f"{scores.mean():.2f}",
            f"{lead.min():+.2f}",
            f"{max(changes, key=abs):+.2%}",
        ]


def volumes() -> Iterator[list[str]]:
    """Nuclei and puncta on an sCMOS camera, as float32 and as the input's uint16."""
    for peak in (5, 20, 100, 500):
        photons = specimen((96, 192, 192), peak, seed=1)
        image, truth = photograph(photons), SCMOS.offset + SCMOS.gain * photons
        blur = max(
            psnr(gaussian_filter(image.astype("f4"), s), truth, 1) for s in np.arange(0.4, 2.5, 0.1)
        )
        result, background = denoise(image, dtype="float32"), photons < photons.min() + 0.01
        row = [peak, f"{psnr(result, truth, 1) - blur:+.1f}"]
        for values in (result, denoise(image, dtype="input")):
            moved = values.astype(float) - image
            row += [f"{moved.mean() / (image.mean() - SCMOS.offset):+.2%}"]
            row += [f"{moved[background].mean() / SCMOS.variance(truth.min()) ** 0.5:+.3f}"]
        yield row


def main() -> None:
    """Print both tables."""
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("pairs", type=Path, nargs="?", help="a folder with raw/ and gt/")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", NoiseWarning)
    if options.pairs:
        print_table(
            ["method", "mean PSNR, dB", "least lead over the blur", "worst change in intensity"],
            real_images(options.pairs),
        )
    print_table(
        [
            "peak photons",
            "lead over the best blur, dB",
            "float32: intensity",
            "background, sd",
            "uint16: intensity",
            "background, sd",
        ],
        volumes(),
    )


if __name__ == "__main__":
    main()
