"""Examples for the noise network: what it sees of a recording, and the right answers."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tiledmpg.method.noise.features import CELL, STEPS, cell_means, describe, detail
from training.noise.recordings import MARGIN, Odds, Recording, recording
from training.scenes import Array, dense_scene, scene, sparse_scene

RECORDINGS_OF_A_SCENE = 10
BLOCK = 2 * CELL
# Along one axis. As in the filter, none is zero.
FREQUENCIES = np.fft.fftfreq(BLOCK) + 0.5 / BLOCK
_PLACES = np.arange(BLOCK) + 0.5
WAVES = np.exp(-2j * np.pi * np.outer(FREQUENCIES, _PLACES)) * np.sin(np.pi * _PLACES / BLOCK)

# All but the first are hard to tell apart, so they get more examples than chance would give them.
KINDS = {
    "mixed": (scene, Odds()),
    "dense": (dense_scene, Odds()),
    "filtered": (scene, Odds(of_filtering=1)),
    "sparse": (sparse_scene, Odds(of_counting=0.4)),
}

_SCENE_SIDE = 192


class Example(NamedTuple):
    """`is_scored` marks the cells that have a `log_share`. `power` is by `FREQUENCIES`."""

    features: Array
    is_whole: Array
    is_scored: Array
    log_share: Array
    power: Array
    has_none: Array


def examples(seed: int, number: int, kind: str) -> Example:
    """The examples of one scene, stacked. Its kind is one of `KINDS`."""
    rng, (specimen, odds) = np.random.default_rng((seed, number)), KINDS[kind]
    light = specimen(rng, _SCENE_SIDE)
    made = [_example(recording(rng, light, odds)) for _ in range(RECORDINGS_OF_A_SCENE)]
    return Example(*map(np.stack, zip(*made, strict=True)))


def _example(recorded: Recording) -> Example:
    inner = np.s_[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
    features, is_whole, _, energy = describe(recorded.pixels[inner])
    is_scored, share = np.zeros_like(is_whole), np.ones_like(energy)
    power = np.ones((BLOCK // 2, BLOCK))
    if recorded.noise is not None:
        noise = recorded.noise[inner]
        due = np.stack([cell_means(detail(noise, steps) ** 2) for steps in STEPS], -1)
        is_scored = is_whole & energy.all(-1) & due.all(-1)
        np.divide(due, energy, out=share, where=is_scored[..., None])
        power = power if recorded.is_white else _spectrum(noise)
    log_share = np.log(share).clip(-14, 3).astype("f2")
    has_none = np.array(recorded.noise is None)
    return Example(
        features.astype("f2"), is_whole, is_scored, log_share, power.astype("f4"), has_none
    )


def _spectrum(noise: Array) -> Array:
    """The half of it that the other mirrors, with a mean of one."""
    blocks = sliding_window_view(noise, (BLOCK, BLOCK), (1, 2))[:, ::CELL, ::CELL]
    power = np.abs(WAVES[: BLOCK // 2] @ blocks.reshape(-1, BLOCK, BLOCK) @ WAVES.T) ** 2
    totals = power.mean((1, 2), keepdims=True)
    power = np.mean(power / (totals + totals.mean() + 1e-30), 0) + 1e-30
    return power / power.mean()
