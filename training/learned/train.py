"""Train the two networks of the learned step, on made-up scenes alone, one on each core."""

import argparse
import multiprocessing
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from tiledmpg.method.steps.learned import design as designs
from tiledmpg.method.steps.learned.design import Design, Kind
from tiledmpg.method.steps.learned.network import Images, forward
from training.learned.batches import Batch, Crops
from training.learned.examples import examples
from training.learned.operations import OPERATIONS
from training.optimiser import RotatedAdam

Weights = dict[str, torch.Tensor]

CONDITIONS_WIDTH, LEARNING_RATE, WARM_UP = 24, 2.5e-3, 150
HELD_OUT = 100


class Schedule(NamedTuple):
    """How much a network is trained, and on so many crops of what side at a time."""

    design: Design
    scenes: int
    steps: int
    crops: int
    side: int


SCHEDULES = (
    Schedule(designs.FOR_PLANES, 4400, 150_000, 8, 80),
    Schedule(designs.FOR_VOLUMES, 1600, 130_000, 3, 32),
)


def first_weights(design: Design, conditions: int) -> Weights:
    """Random weights, with the names that `forward` uses. Each kernel is a matrix."""
    weights = {"conditions": torch.randn(conditions, CONDITIONS_WIDTH) / conditions**0.5}
    weights["skew"] = 0.1 * torch.randn(design.widths[0])
    *shapes, last = design.kernel_shapes()
    for at, (layer, (*taps, inputs, outputs)) in enumerate(zip(design.layers, shapes, strict=True)):
        rows = int(np.prod(taps)) * inputs
        scale = (inputs if layer.kind == Kind.COARSER else rows) ** -0.5
        scale *= 0.3 if layer.skip is not None else 1.4 if layer.rectifies else 1
        weights[f"kernel_{at}"] = torch.randn(rows, outputs) * scale
        if layer.rectifies or not at:
            weights[f"bias_{at}"] = 0.02 * torch.randn(CONDITIONS_WIDTH, outputs)
    weights[f"kernel_{len(shapes)}"] = 1e-3 * torch.randn(int(np.prod(last[:-2])), last[-2])
    return {name: values.requires_grad_() for name, values in weights.items()}


def shaped(design: Design, weights: Weights) -> Weights:
    """The weights as they are used. The first kernel is blind to the filtered image's level."""
    result = dict(weights)
    for at, shape in enumerate(design.kernel_shapes()):
        result[f"kernel_{at}"] = weights[f"kernel_{at}"].reshape(shape)
    mean = result["kernel_0"].mean(tuple(range(design.axes)))
    result["kernel_0"] = result["kernel_0"] - mean * torch.tensor([[1.0], [0.0]])
    return result


def losses(design: Design, weights: Weights, batch: Batch) -> tuple[torch.Tensor, torch.Tensor]:
    """Each crop's weighted error, with the correction and without."""
    images = Images(*map(torch.from_numpy, batch.images))
    correction = forward(design, shaped(design, weights), images, OPERATIONS)
    wanted, say = torch.from_numpy(batch.wanted), torch.from_numpy(batch.say)
    after, before = ((say * each**2).flatten(1).mean(1) for each in (wanted - correction, wanted))
    return after, before


def train(
    schedule: Schedule, crops: Crops, seed: int, report: Callable[[int, Weights], None]
) -> Weights:
    """`report` is called after each tenth."""
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    torch.set_num_threads(1)
    design, steps, rng = schedule.design, schedule.steps, np.random.default_rng(seed)
    weights = first_weights(design, crops.batch(rng, 1).images.conditions.shape[1])
    optimisers = list(map(RotatedAdam, weights.values()))
    for step in range(1, steps + 1):
        losses(design, weights, crops.batch(rng, schedule.crops))[0].mean().backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 1)
        for optimiser in optimisers:
            optimiser.step(LEARNING_RATE * min(step / WARM_UP, 1 - step / steps))
        if step % (steps // 10) == 0:
            report(step, weights)
    return weights


@torch.no_grad()
def gain(design: Design, weights: Weights, batches: Sequence[Batch]) -> float:
    """The mean over the crops, in dB."""
    after, before = map(torch.cat, zip(*(losses(design, weights, b) for b in batches), strict=True))
    return float(10 * ((before + 1e-3) / (after + 1e-3)).log10().mean())


def save(design: Design, weights: Weights, path: Path) -> None:
    """As the package reads them."""
    np.savez(
        path, **{name: each.detach().numpy() for name, each in shaped(design, weights).items()}
    )


def make(schedule: Schedule, seed: int, folder: Path) -> None:
    """Make one network's examples, train it, and write its weights."""
    design, start = schedule.design, time.monotonic()
    scenes = (examples(seed, number, design.axes == 3) for number in range(schedule.scenes))
    every = [example for scene in scenes for example in scene]
    held, seen = (
        Crops(some, design.axes, schedule.side) for some in (every[:HELD_OUT], every[HELD_OUT:])
    )
    rng = np.random.default_rng(seed)
    tests = [[each.batch(rng, schedule.crops) for _ in range(HELD_OUT)] for each in (held, seen)]

    def report(step: int, weights: Weights) -> None:
        gains = "held out {:+.3f} dB, trained on {:+.3f}".format(
            *(gain(design, weights, batches) for batches in tests)
        )
        minutes = (time.monotonic() - start) / 60
        print(f"{design.name}, step {step}, {minutes:.0f} min: {gains}", flush=True)

    save(design, train(schedule, seen, seed, report), folder / f"{design.name}.npz")


def main() -> None:
    """Make both networks."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1, help="of the usual scenes and steps")
    parser.add_argument("--out", type=Path, default=Path(designs.__file__).parent, help="a folder")
    options = parser.parse_args()
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        jobs = []
        for schedule in SCHEDULES:
            scenes, steps = (round(options.share * n) for n in (schedule.scenes, schedule.steps))
            scaled = schedule._replace(scenes=HELD_OUT + scenes, steps=steps)
            jobs.append(pool.submit(make, scaled, options.seed, options.out))
        for job in jobs:
            job.result()


if __name__ == "__main__":
    main()
