"""Recognise a result of the learned step, whose faint grain the noise network would take for noise.

It has weights of its own, so that they can follow that step's without a change to any noise model.
"""

import functools
from collections.abc import Mapping
from importlib import resources
from typing import Any

import numpy as np

from tiledmpg.core.values import Array
from tiledmpg.method.noise.network import Prediction

FILE = "own_results.npz"
CAUTION = 2.0  # to leave a noisy image as it is would be the worse mistake
_FEWEST_CELLS = 64  # of a smaller sample it knows nothing


def clues_of(features: Array, is_whole: Array, predicted: Prediction) -> Array:
    """What is known of a whole sample, which must have whole cells."""
    cells = features[is_whole].astype(np.float32)
    return np.concatenate([predicted.summary, cells.mean(0), cells.std(0)], dtype=np.float32)


def forward(weights: Mapping[str, Any], clues: Any) -> Any:
    """The log odds, for NumPy and for PyTorch."""
    scaled = ((clues - weights["mean"]) / weights["spread"]).clip(-4, 4)
    hidden = (scaled @ weights["first_matrix"] + weights["first_bias"]).clip(min=0)
    return hidden @ weights["second_matrix"] + weights["second_bias"]


def log_odds_of_own(features: Array, is_whole: Array, predicted: Prediction) -> float:
    """As cautious odds that a sample has no noise left."""
    if is_whole.sum() < _FEWEST_CELLS:
        return -np.inf
    return float(forward(_weights(), clues_of(features, is_whole, predicted)).item()) - CAUTION


@functools.cache
def _weights() -> dict[str, Array]:
    with (resources.files(__package__) / FILE).open("rb") as file:
        return dict(np.load(file))
