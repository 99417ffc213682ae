"""What the chain promises to any step, tried with one that the method does not have."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import ndimage

from tests.helpers import noisy
from tiledmpg import denoise
from tiledmpg.core.compiled.arena import Arena
from tiledmpg.method.chain import denoise_tile, tile_cost
from tiledmpg.method.noise.missing import Padding
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.steps.base import Cost, Step, Tile
from tiledmpg.method.steps.wiener.step import Wiener
from tiledmpg.method.tune.search import Geometry, usual_recipe
from tiledmpg.run.prepare import tuner
from tiledmpg.synthetic import SCMOS

pytestmark = pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")


@dataclass(frozen=True)
class Dilate(Step):
    radius: tuple

    def reach(self, later, aligned):
        return self.radius

    def cost(self, extent):
        return Cost(1000 * extent.pixels, extent.seconds(1e6))

    def apply(self, frame, box):
        sides = [2 * each + 1 for each in self.radius]
        values = frame.result
        if frame.missing is not None:
            values = np.where(frame.missing[frame.box], -np.inf, values)
        return frame.with_result(ndimage.maximum_filter(values, sides))


@pytest.fixture
def add(monkeypatch):
    usual = Recipe.steps.fget
    # A dilation loses detail, and the trial would leave the image as it is.
    monkeypatch.setattr(tuner, "restrained", lambda parameters, *_: parameters)

    def insert(step):
        def steps(recipe):
            own = usual(recipe)
            return [new for each in own for new in (each, step)[: 1 + isinstance(each, Wiener)]]

        monkeypatch.setattr(Recipe, "steps", property(steps))

    return insert


@pytest.mark.parametrize(
    ("axes", "shape", "radius", "options"),
    [
        ("yx", (300, 260), (0, 3, 3), {"tile": 96}),
        ("yx", (300, 260), (0, 1, 2), {"tile": 101, "dtype": "u2", "rounding": "dither"}),
        ("zyx", (70, 40, 100), (2, 1, 1), {"tile": 32}),
        ("tyx", (5, 40, 300), (0, 2, 2), {"tile": 112, "over_time": True}),
    ],
)
def test_tiles_have_the_bits_of_the_whole_image_with_a_new_step(add, axes, shape, radius, options):
    image = noisy(shape).astype("f4")
    image[..., 20:30, 50:70] = np.nan if "dtype" not in options else 0
    options = {"axes": axes, "noise": replace(SCMOS, variation=1.0), **options}
    without = denoise(image, **options)
    add(Dilate(radius))
    tiled, whole = denoise(image, **options), denoise(image, **options | {"tile": 999})
    np.testing.assert_array_equal(tiled, whole)
    np.testing.assert_array_equal(tiled[..., 20:30, 50:70], image[..., 20:30, 50:70])
    assert min(np.mean(tiled != without), np.mean(tiled != image)) > 0.1


@pytest.fixture
def recipe():
    crops = [noisy((1, 64, 64)).astype(float)]
    return usual_recipe(crops, Recipe(SCMOS, Padding()), Geometry((0, 1, 1), 1), 1.0)


def test_frames_are_not_stacked_for_a_step_that_looks_along_z(add, recipe):
    add(Dilate((1, 1, 1)))
    clip = noisy((4, 32, 32))[:, None]
    alone = [denoise_tile(Tile.of(frame[None], Arena()), recipe)[0] for frame in clip]
    np.testing.assert_array_equal(denoise_tile(Tile.of(clip, Arena()), recipe), alone)


def test_halo_memory_and_time_are_sums_over_the_steps(add, recipe):
    tile = (1, 1, 100, 112), (1, 1, 100, 112), (False,) * 3, 2
    reach, cost = recipe.reach((False,) * 3), tile_cost(recipe, *tile)
    add(Dilate((0, 5, 7)))
    assert np.subtract(recipe.reach((False,) * 3), reach).tolist() == [0, 5, 7]
    added = np.subtract(tile_cost(recipe, *tile), cost)
    assert added == pytest.approx([1000 * 100 * 128, 1e-3 * 100 * 112])
