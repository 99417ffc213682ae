"""Crops of the examples, turned and mirrored, with what the loss wants of each pixel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tiledmpg.method.noise.spectrum import Spectrum
from tiledmpg.method.steps.learned.conditions import conditions_of
from tiledmpg.method.steps.learned.network import Images
from training.learned.examples import Example
from training.scenes import Array, Random

# Bright places count for more than dim ones, though not as much as in a plain sum of squares.
VARIANCE_POWER = -0.6
# A spot's height and its being found matter far more than its few pixels say.
SAY_OF_SPOTS = 2.0
# As in the search: fitted noise may hold some of the specimen's grain, unless that is too dim.
NOISE_KEPT, SHARE_WITH_GRAIN = 0.03, 0.05
MORE_IF_CORRELATED = 0.06  # for a correlation of 1: such noise is harder to tell from grain


class Batch(NamedTuple):
    """A network's input, the correction that is `wanted`, and each pixel's weight in the loss."""

    images: Images
    wanted: Array
    say: Array


class _Summary(NamedTuple):
    """What holds for all crops of an example. `unit` is its weighted error."""

    line: Array
    conditions: Array
    unit: float
    noise_kept: float


class Crops:
    """Makes batches for a network of so many `axes`."""

    def __init__(self, examples: Sequence[Example], axes: int, side: int) -> None:
        self._examples, self._axes, self._side = examples, axes, side
        self._summaries = list(map(_summary, examples))

    def batch(self, rng: Random, count: int) -> Batch:
        crops = (self._crop(rng, at) for at in rng.integers(len(self._examples), size=count))
        *images, wanted, say = (np.array(each, np.float32) for each in zip(*crops, strict=True))
        return Batch(Images(*images), wanted, say)

    def _crop(self, rng: Random, number: int) -> tuple[Array, ...]:
        example, (line, conditions, unit, noise_kept) = (
            self._examples[number],
            self._summaries[number],
        )
        shape = (self._side if self._axes == 3 else 1, self._side, self._side)
        starts = rng.integers(np.maximum(np.subtract(example.filtered.shape, shape), 0) + 1)
        box = tuple(map(slice, starts, starts + shape))
        parts = np.array([each[box] for each in example[:4]], np.float32)
        parts = np.flip(parts, tuple(1 + np.flatnonzero(rng.random(3) < 0.5)))
        if rng.random() < 0.5:
            parts, conditions = parts.swapaxes(2, 3), conditions[_TRANSPOSED]
        if (lacking := np.subtract((4, *shape), parts.shape)).any():
            parts = np.pad(parts, [(0, each) for each in lacking], constant_values=np.nan)
        filtered, removed, error, spots = parts if self._axes == 3 else parts[:, 0]
        variance = np.fmax(line[0] * filtered + line[1], line[2])
        in_spot = spots / (spots + variance**0.5 / 2)
        say = variance**VARIANCE_POWER * (1 + SAY_OF_SPOTS * in_spot) / unit
        wanted = error + np.float32(noise_kept) * (removed - error)
        wanted, say = (np.where(np.isnan(filtered), 0, each) for each in (wanted, say))
        ratios = np.ones([side // 2 for side in filtered.shape], np.float32)
        return filtered, filtered + removed, ratios, line, conditions, wanted, say


_TRANSPOSED = [0, 1, 3, 2, 4, 5, 7, 6, 8, 9, 10, 11]


def _summary(example: Example) -> _Summary:
    recipe = example.recipe
    assert recipe.adaptation
    line = np.array([recipe.noise.gain, recipe.noise.read_noise**2, 0], np.float32)
    line[2] = recipe.adaptation.photons.variance_line(recipe.noise).floor
    say = np.fmax(line[0] * example.filtered + line[1], line[2]) ** VARIANCE_POWER
    error, removed = (np.mean(say * each.astype(np.float32) ** 2) for each in example[2:0:-1])
    told = recipe.noise, recipe.solver.coupling, recipe.adaptation.blur[1], recipe.refinement
    shared = max(np.mean(Spectrum.of(recipe.noise).between_neighbours()[1:]), 0)
    noise_kept = NOISE_KEPT + MORE_IF_CORRELATED * shared
    noise_kept *= min(error / (removed + 1e-9) / SHARE_WITH_GRAIN, 1) ** 2
    return _Summary(
        line,
        np.array(conditions_of(*told)),
        float(error) + 1e-3 * float(removed) + 1e-9,
        noise_kept,
    )
