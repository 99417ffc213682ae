"""Train the network that tells noise from specimen, on made-up scenes alone."""

import argparse
import itertools
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from tiledmpg.method.noise import network
from tiledmpg.method.noise.features import STEPS
from training.noise.examples import (
    BLOCK,
    FREQUENCIES,
    KINDS,
    RECORDINGS_OF_A_SCENE,
    WAVES,
    Example,
    examples,
)
from training.optimiser import RotatedAdam

Weights = dict[str, torch.Tensor]

WIDTH, LAYERS, POOLS, POOLED_WIDTH, SAMPLE_WIDTH = 64, 4, 4, 80, 160
BATCH, LEARNING_RATE, WARM_UP = 32, 2.5e-3, 200
HELD_OUT, SCENES_FOR_A_HARD_ONE = 2048, 6
LEAST_DOUBT, LEAST_POWER = 0.02, 0.02

# The network gives the true spectrum, on a fine grid. Blocks show it blurred by their window.
_FINE = np.fft.fftfreq(2 * BLOCK)
_COSINES = np.cos(
    2 * np.pi * np.tensordot(network.LAGS, np.meshgrid(_FINE, _FINE, indexing="ij"), 1)
)
_BLUR = np.abs(np.fft.fft(WAVES, len(_FINE))) ** 2
_BLUR = _BLUR[:, -np.arange(len(_FINE))] / _BLUR.sum(1, keepdims=True)
# The filter has most to decide at low frequencies, and few of the spectrum's values lie there.
_IMPORTANCE = 1 / np.hypot.outer(FREQUENCIES[: BLOCK // 2], FREQUENCIES).ravel().clip(0.08)


def _affine(values: torch.Tensor, matrix: torch.Tensor, bias: torch.Tensor) -> torch.Tensor:
    """As a convolution, which on some CPUs is three times as fast as PyTorch's matrix product."""
    picture = values[:, None].permute(0, 3, 1, 2)
    return (
        functional.conv2d(picture, matrix.T[..., None, None], bias).permute(0, 2, 3, 1).squeeze(1)
    )


_OPERATIONS = network.Operations(_affine, torch.relu, torch.exp, torch.tanh, torch.from_numpy)


def make_examples(seed: int, scenes: int) -> Example:
    """The examples of so many mixed scenes and some hard ones: about 420 kB for each scene."""
    mixed, *hard = KINDS
    kinds = [mixed] * scenes + hard * (scenes // SCENES_FOR_A_HARD_ONE)
    tasks = [(seed, number, kind) for number, kind in enumerate(kinds)]
    count = len(tasks) * RECORDINGS_OF_A_SCENE
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        made = pool.map(examples, *zip(*tasks, strict=True), chunksize=20)
        first = next(made)
        every = Example(*(np.empty((count, *each.shape[1:]), each.dtype) for each in first))
        for number, some in enumerate(itertools.chain([first], made)):
            for target, values in zip(every, some, strict=True):
                target[number * len(values) : (number + 1) * len(values)] = values
    return every


def first_weights(features: int) -> Weights:
    """Random weights, with the names that `network.forward` uses."""
    sizes = {
        "first": (features, 2 * WIDTH),
        "second": (2 * WIDTH, WIDTH),
        "cell": (WIDTH, 2 * len(STEPS)),
        **dict.fromkeys(("third", "fourth", "fifth", "sixth"), (SAMPLE_WIDTH,) * 2),
        "sample": (SAMPLE_WIDTH, 1 + len(network.LAGS)),
        "last_say": (WIDTH, POOLS),
        "last_pool": (POOLS * WIDTH, SAMPLE_WIDTH),
        "measured_say": (WIDTH, POOLS),
        "measured_pool": (POOLS * features, SAMPLE_WIDTH),
    }
    for layer in range(LAYERS):
        sizes |= {f"{layer}_{name}": (WIDTH, WIDTH) for name in ("own", "near", "out")}
        sizes[f"{layer}_say"] = WIDTH, POOLS
        sizes[f"{layer}_pool"] = POOLS * WIDTH, POOLED_WIDTH
        sizes[f"{layer}_all"] = POOLED_WIDTH, WIDTH
    weights = {}
    for name, (inputs, outputs) in sizes.items():
        scale = 0.1 if name.endswith(("out", "cell", "sample", "say")) else 0.8
        weights[f"{name}_matrix"] = torch.randn(inputs, outputs) * scale / inputs**0.5
        weights[f"{name}_bias"] = torch.zeros(outputs)
    return {name: values.requires_grad_() for name, values in weights.items()}


def losses(weights: Weights, every: Example, chosen: np.ndarray) -> torch.Tensor:
    """Of the shares, their doubts, the spectrum, and whether there is noise."""
    truth = Example(*(torch.from_numpy(each[chosen]).float() for each in every))
    judged = network.forward(weights, truth.features, truth.is_whole, _OPERATIONS)
    error, doubt = (judged.log_share - truth.log_share).abs(), judged.log_doubt.exp() + LEAST_DOUBT
    scored = truth.is_scored[..., None] / (truth.is_scored.numel() * len(STEPS))
    # Laplace's likelihood, but the hard cells, which matter most, keep some of their weight.
    of_shares = (error / doubt.detach().clamp(max=1) ** 0.5 * scored).sum()
    of_doubts = ((error.detach() / doubt + doubt.log()) * scored).sum()

    cosines, blur, importance = (
        torch.from_numpy(each).float()
        for each in (_COSINES, _BLUR, _IMPORTANCE / _IMPORTANCE.sum())
    )
    power = (judged.cosines @ cosines.flatten(1)).softmax(1) * len(_FINE) ** 2
    power = blur[: BLOCK // 2] @ power.reshape(-1, *cosines.shape[1:]) @ blur.T
    apart = ((power + LEAST_POWER) / (truth.power + LEAST_POWER)).log().abs().flatten(1)
    of_spectrum = (apart @ importance * (1 - truth.has_none)).mean()
    of_none = functional.binary_cross_entropy_with_logits(judged.log_odds_of_none, truth.has_none)
    return torch.stack([of_shares, 0.1 * of_doubts, 3 * of_spectrum, 0.5 * of_none])


def train(every: Example, seed: int, steps: int) -> Weights:
    """The first `HELD_OUT` examples only show the progress."""
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    torch.set_num_threads(1)  # a second gains little, and would change the result
    rng, weights = np.random.default_rng(seed), first_weights(every.features.shape[-1])
    optimisers = list(map(RotatedAdam, weights.values()))
    start = time.monotonic()
    for step in range(1, steps + 1):
        losses(weights, every, rng.integers(HELD_OUT, len(every.features), BATCH)).sum().backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 1)
        for optimiser in optimisers:
            optimiser.step(LEARNING_RATE * min(step / WARM_UP, 1 - step / steps))
        if step % (steps // 10) == 0:
            with torch.no_grad():
                parts = np.arange(2 * HELD_OUT).reshape(2, -1, BATCH)
                held, seen = (
                    np.mean([losses(weights, every, each) for each in part], 0).round(3)
                    for part in parts
                )
            minutes = (time.monotonic() - start) / 60
            print(f"step {step}, {minutes:.1f} min: held out {held}, trained on {seen}", flush=True)
    return weights


def save(weights: Weights, path: Path) -> None:
    """In half precision, as the package reads them."""
    np.savez(path, **{name: each.detach().half().numpy() for name, each in weights.items()})


def main() -> None:
    """Make the examples, train, and write the weights."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scenes", type=int, default=18_000)
    parser.add_argument("--steps", type=int, default=28_000)
    parser.add_argument("--out", type=Path, default=Path(network.__file__).with_name("weights.npz"))
    options = parser.parse_args()
    every = make_examples(options.seed, options.scenes)
    save(train(every, options.seed, options.steps), options.out)


if __name__ == "__main__":
    main()
