"""PSNR and time beside Noise2Void, which is trained on the CPU on each scene's noisy frames.

It needs an environment with tiledmpg and `pip install careamics`, which brings PyTorch.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import PIL.Image

from benchmarks.common import print_machine, print_table
from tiledmpg import denoise
from tiledmpg.core.values import Array
from tiledmpg.synthetic import psnr

# Not the widefield scene, whose correlated noise Noise2Void cannot remove.
SCENES = ("Confocal_BPAE_B", "Confocal_FISH", "TwoPhoton_BPAE_G")
PATCH, BATCH = (64, 64), 16


def noise2void(frames: Sequence[Array], epochs: int) -> list[Array]:
    """With the defaults of CAREamics."""
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    from careamics import CAREamist
    from careamics.config import create_n2v_config
    from lightning import seed_everything

    seed_everything(0)
    frames = [frame.astype(np.float32) for frame in frames]
    config = create_n2v_config("scene", "array", "YX", PATCH, BATCH, num_epochs=epochs)
    with tempfile.TemporaryDirectory() as folder:
        model = CAREamist(config, work_dir=folder, enable_progress_bar=False)
        model.train(train_data=frames)
        return [result.squeeze() for result in model.predict(frames)[0]]


def rows(folder: Path, epochs: int) -> Iterator[list[str]]:
    """`folder` holds `raw/` and `gt/`, with 8-bit PNGs of the same names."""
    methods: list[Callable[[Sequence[Array]], list[Array]]] = [
        lambda frames: noise2void(frames, epochs),
        lambda frames: [denoise(frame, dtype="float32") for frame in frames],
    ]
    for scene in SCENES:
        raws, truths = (
            [np.array(PIL.Image.open(path)) for path in sorted(folder.glob(f"{kind}/{scene}_*"))]
            for kind in ("raw", "gt")
        )
        denoise(raws[0])  # which loads the kernels
        row = [scene]
        for method in methods:
            start = time.perf_counter()
            results = method(raws)
            seconds = time.perf_counter() - start
            scores = [psnr(*pair, 255) for pair in zip(results, truths, strict=True)]
            row += [f"{np.mean(scores):.2f}", f"{seconds:.1f}"]
        yield row


def main() -> None:
    """Print the table."""
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("pairs", type=Path, help="a folder with raw/ and gt/")
    arguments.add_argument("--epochs", type=int, default=100)
    options = arguments.parse_args()
    print_machine()
    header = ["scene", "Noise2Void, dB", "s", "tiledmpg, dB", "s"]
    print_table(header, list(rows(options.pairs, options.epochs)))


if __name__ == "__main__":
    main()
