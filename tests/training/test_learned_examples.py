"""The learned step's training data, and what the shipped weights make of some that is new."""

import numpy as np
import pytest

from tiledmpg.method.steps.learned.design import DESIGNS
from tiledmpg.method.steps.learned.network import Operations, forward
from tiledmpg.method.steps.learned.weights import weights_of
from training.learned.batches import Crops
from training.learned.examples import examples

pytestmark = pytest.mark.slow


def test_a_seed_gives_the_same_examples():
    first, again, other = (examples(seed, 3, False)[0] for seed in (5, 5, 6))
    np.testing.assert_array_equal(first.error, again.error)
    assert not np.array_equal(first.error, other.error)


@pytest.mark.parametrize(("network", "side"), [("planes", 80), ("volumes", 32)])
def test_the_shipped_weights_still_suit_the_steps_before_them(network, side):
    """If this fails, run `make learned-weights`."""
    design = DESIGNS[network]
    made = [each for number in range(8) for each in examples(1, number, design.axes == 3)]
    images, wanted, say = Crops(made, design.axes, side).batch(np.random.default_rng(0), 24)
    left = wanted - forward(design, weights_of(network), images, Operations())
    assert np.sum(say * left**2) < 0.88 * np.sum(say * wanted**2)
