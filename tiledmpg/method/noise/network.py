"""The small network that tells noise from specimen in a sample. `training/` makes its weights."""

import functools
import itertools
from collections.abc import Callable, Mapping
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.core.values import Array
from tiledmpg.method.noise.features import STEPS

# The (y, x) of each cosine in the logarithm of the spectrum. Those far out lie along the axes.
LAGS = tuple(
    (y, x)
    for y, x in itertools.product(range(8), range(-7, 8))
    if (y, x) > (0, 0) and (max(y, abs(x)) <= 4 or not y * x)
)


class Prediction(NamedTuple):
    """What the network says of a sample.

    Attributes:
        log_share: For each cell and each of `STEPS`, of the detail's energy that is noise.
        log_doubt: Of the mean error of `log_share`.
        cosines: The weight of each of `LAGS`.
        log_odds_of_none: That there is no detector's noise left, as in labels or after denoising.
        summary: The features of the whole sample, from which the last two are made.
    """

    log_share: Any
    log_doubt: Any
    cosines: Any
    log_odds_of_none: Any
    summary: Any


class Operations(NamedTuple):
    """What differs between NumPy, which runs the network, and PyTorch, which trains it."""

    affine: Callable[[Any, Any, Any], Any] = lambda values, matrix, bias: values @ matrix + bias
    relu: Callable[[Any], Any] = lambda values: np.maximum(values, 0)
    exp: Callable[[Any], Any] = np.exp
    tanh: Callable[[Any], Any] = np.tanh
    array: Callable[[Array], Any] = np.asarray


def predict(features: Array, say: Array) -> Prediction:
    """The shipped network's judgement of one sample's cells. Each has no `say`, or 1 or more."""
    predicted = forward(_weights(), features[None], say[None].astype(np.float32), Operations())
    return Prediction(*(each[0].astype(np.float64) for each in predicted))


def forward(weights: Mapping[str, Any], features: Any, present: Any, do: Operations) -> Prediction:
    """The network, on features by (sample, patch, row, column), of which some are `present`.

    In each layer a cell sees itself, its neighbours, and what the most telling cells of the whole
    sample have in common. So a dense patch learns from an empty one how noise looks in this image.
    """
    samples, _, rows, columns = shape = present.shape
    y, x = np.indices((rows, columns)).reshape(2, -1, 1)
    adjacent = do.array((np.hypot(y - y.T, x - x.T) < 2).astype(np.float32))
    nearby = adjacent * present.reshape(-1, 1, rows * columns)
    nearby = nearby / nearby.sum(2)[..., None].clip(min=1)

    def dense(name: str, values: Any) -> Any:
        return do.affine(values, weights[f"{name}_matrix"], weights[f"{name}_bias"])

    def pooled(name: str, cells: Any, values: Any) -> Any:
        # Bounded, so that a few odd cells cannot outvote a large sample.
        say = do.exp(3 * do.tanh(dense(f"{name}_say", cells))).swapaxes(1, 2)
        say = say * present.reshape(samples, 1, -1)
        means = say @ values / say.sum(2)[..., None].clip(min=1e-6)
        return dense(f"{name}_pool", means.reshape(samples, 1, -1))

    features = features.reshape(samples, -1, features.shape[-1])
    cells = dense("second", do.relu(dense("first", features)))
    for layer in map(str, range(sum(name.endswith("_own_bias") for name in weights))):
        around = (nearby @ cells.reshape(*nearby.shape[:2], -1)).reshape(cells.shape)
        hidden = dense(f"{layer}_own", cells) + dense(f"{layer}_near", around)
        hidden = do.relu(hidden + dense(f"{layer}_all", do.relu(pooled(layer, cells, cells))))
        cells = cells + dense(f"{layer}_out", hidden)
    each = dense("cell", cells).reshape(*shape, -1)
    # The spectrum is measured where it can be, so the features have a straight way to it.
    common = pooled("last", cells, cells) + pooled("measured", cells, features)
    common = common + dense("fourth", do.relu(dense("third", common)))
    summary = common + dense("sixth", do.relu(dense("fifth", common)))
    whole, shares, doubts = (
        dense("sample", summary),
        each[..., : len(STEPS)],
        each[..., len(STEPS) :],
    )
    return Prediction(shares, doubts, whole[:, 0, 1:], whole[:, 0, 0], summary[:, 0])


@functools.cache
def _weights() -> dict[str, Array]:
    with (resources.files(__package__) / "weights.npz").open("rb") as file:
        return {name: values.astype(np.float32) for name, values in np.load(file).items()}
