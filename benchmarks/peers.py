"""What users write today, Zarr to Zarr: python peers.py (tv | gaussian | copy) IN OUT."""

import sys

import dask.array as da
import numpy as np
import zarr
from zarr.codecs import BloscCodec

GAIN, OFFSET, READ_NOISE = 2.0, 100.0, 3.0
DEPTH = 16


def anscombe_tv(block: np.ndarray) -> np.ndarray:
    """scikit-image's TV, between the generalised Anscombe transform and its inverse."""
    from skimage.restoration import denoise_tv_chambolle

    variance = (READ_NOISE / GAIN) ** 2
    photons = (block.astype(np.float32) - OFFSET) / GAIN
    smooth = denoise_tv_chambolle(
        2 * np.sqrt(np.maximum(photons + 3 / 8 + variance, 0)), weight=0.7
    )
    return _counts((smooth**2 / 4 - 1 / 8 - variance) * GAIN + OFFSET)


def gaussian(block: np.ndarray) -> np.ndarray:
    """A Gaussian blur."""
    from scipy.ndimage import gaussian_filter

    return _counts(gaussian_filter(block.astype(np.float32), 1.2))


def _counts(values: np.ndarray) -> np.ndarray:
    return np.rint(values).clip(0, 65535).astype(np.uint16)


def main(name: str, source: str, target: str) -> None:
    """Run one pipeline on all cores."""
    image = da.from_zarr(source)
    if name != "copy":
        function = {"tv": anscombe_tv, "gaussian": gaussian}[name]
        image = image.map_overlap(function, depth=DEPTH, boundary="none", meta=image._meta)
    codec = BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")
    output = zarr.create_array(
        target, shape=image.shape, chunks=image.chunksize, dtype="u2", compressors=codec
    )
    da.store(image, output, lock=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
