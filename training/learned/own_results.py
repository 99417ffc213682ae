"""Train what tells a result of the learned step from a noisy image, on made-up scenes alone."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from tiledmpg.method.noise import own_results
from tiledmpg.method.noise.features import describe
from tiledmpg.method.noise.network import predict
from tiledmpg.method.steps.learned.conditions import conditions_of
from tiledmpg.method.steps.learned.design import FOR_PLANES, FOR_VOLUMES
from tiledmpg.method.steps.learned.step import Correction
from tiledmpg.method.steps.learned.weights import digest_of
from tiledmpg.method.tune.trials import denoise_crops
from training.learned.examples import Example, examples
from training.noise import examples as noisy
from training.scenes import Array, Random, log_uniform

WIDTH, STEPS, BATCH, LEARNING_RATE, DECAY = 64, 12_000, 256, 3e-3, 0.2
PATCHES, SIDE = 4, 64
NOISY_KINDS = ("mixed",) * 3 + ("dense", "filtered", "sparse")
# Where little could be removed, a result looks like its raw image, which must not pass for one.
MOST_NOISE_LEFT = 0.4

Case = tuple[Array, bool]  # the clues of a sample, and whether it is a result


def cases(seed: int, number: int) -> list[Case]:
    """From one scene of the learned step's, and one of the noise network's."""
    rng, is_deep, samples = np.random.default_rng((seed, number, 1)), number % 6 == 0, []
    for example in examples(seed, number, is_deep):
        raw = example.filtered + example.removed
        result = _corrected(rng, raw, example, is_deep)
        sd = example.recipe.noise.variance(np.nanquantile(result, 0.05)) ** 0.5
        # Floats are snapped to the first two steps, and whole numbers may have any.
        steps = (sd * log_uniform(rng, 1 / 64, most) for most in (1 / 32, 1 / 32, 1 / 4))
        stored = [(raw, False)]
        if _noise_left(example, result) < MOST_NOISE_LEFT:
            stored += [(np.rint(result / step) * step, True) for step in steps]
        samples += [(*describe(_patches(rng, image))[:2], is_own) for image, is_own in stored]
    other = noisy.examples(seed, number, NOISY_KINDS[number % len(NOISY_KINDS)])
    has_noise = ~other.has_none
    both = zip(other.features[has_noise], other.is_whole[has_noise], strict=True)
    samples += [(features.astype("f4"), is_whole, False) for features, is_whole in both]
    return [
        (own_results.clues_of(features, is_whole, predict(features, is_whole)), is_own)
        for features, is_whole, is_own in samples
        if is_whole.any()
    ]


def _corrected(rng: Random, raw: Array, example: Example, is_deep: bool) -> Array:
    recipe, network = example.recipe, (FOR_VOLUMES if is_deep else FOR_PLANES).name
    given = recipe.noise, recipe.solver.coupling, recipe.adaptation.blur[1], recipe.refinement
    share = min(rng.uniform(0.2, 1.6), 1)
    correction = Correction(network, digest_of(network), share, 1, conditions_of(*given))
    return denoise_crops([raw], replace(recipe, correction=correction))[0]


def _noise_left(example: Example, result: Array) -> float:
    left, noise = example.filtered + example.error - result, example.removed - example.error
    return float(np.nanmean(left**2) / np.mean(noise.astype("f4") ** 2))


def _patches(rng: Random, image: Array) -> Array:
    corners = rng.integers(0, np.subtract(image.shape, (0, SIDE - 1, SIDE - 1)), (PATCHES, 3))
    return np.array([image[z, y : y + SIDE, x : x + SIDE] for z, y, x in corners], np.float32)


def train(clues: torch.Tensor, is_own: torch.Tensor, seed: int) -> dict[str, torch.Tensor]:
    """The weights, with the names that `own_results.forward` uses."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    count = clues.shape[1]
    learned = {
        "first_matrix": torch.randn(count, WIDTH) / count**0.5,
        "first_bias": torch.zeros(WIDTH),
        "second_matrix": torch.randn(WIDTH) / WIDTH**0.5,
        "second_bias": torch.zeros(1),
    }
    optimiser = torch.optim.AdamW(
        [w.requires_grad_() for w in learned.values()], weight_decay=DECAY
    )
    weights = learned | {"mean": clues.mean(0), "spread": clues.std(0) + 1e-3}
    for step in range(STEPS):
        chosen = torch.randint(len(clues), (BATCH,))
        odds = own_results.forward(weights, clues[chosen])
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / STEPS)
        optimiser.zero_grad()
        functional.binary_cross_entropy_with_logits(odds, is_own[chosen].float()).backward()
        optimiser.step()
    return {name: values.detach() for name, values in weights.items()}


def main() -> None:
    """Make the cases, train on nine tenths, and write the weights."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scenes", type=int, default=2500)
    options = parser.parse_args()
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        # Other scenes than the learned step has seen.
        seeds = [options.seed + 1] * options.scenes
        made = [case for some in pool.map(cases, seeds, range(options.scenes)) for case in some]
    clues, is_own = (torch.from_numpy(np.array(each)) for each in zip(*made, strict=True))
    held = len(made) // 10
    weights = train(clues[held:], is_own[held:], options.seed)
    is_taken = (own_results.forward(weights, clues[:held]) > own_results.CAUTION).float()
    found, false = (is_taken[is_own[:held] == kind].mean() for kind in (True, False))
    print(f"held out: {found:.1%} of results are found, and {false:.2%} of noisy samples")
    path = Path(own_results.__file__).with_name(own_results.FILE)
    np.savez(path, **{name: values.numpy() for name, values in weights.items()})


if __name__ == "__main__":
    main()
