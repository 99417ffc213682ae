"""The learned step: its kernels against NumPy, its tiles against the whole, and what it keeps."""

import functools
import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.objects import Spots
from tests.helpers import noisy, rms
from tiledmpg import denoise
from tiledmpg.core.boxes import corner_of, grown, relative_to, shape_of, whole
from tiledmpg.core.compiled.arena import Arena
from tiledmpg.method.chain import denoise_tile
from tiledmpg.method.noise.fit import Sample
from tiledmpg.method.noise.local import EVEN, CellMap
from tiledmpg.method.noise.missing import Padding
from tiledmpg.method.noise.model import NoiseModel
from tiledmpg.method.options import MethodOptions
from tiledmpg.method.photons import Photons
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.steps.base import Frame, Tile
from tiledmpg.method.steps.learned import step, weights
from tiledmpg.method.steps.learned.design import DESIGNS
from tiledmpg.method.steps.learned.network import Images, Operations, forward
from tiledmpg.method.tune.correction import with_correction
from tiledmpg.method.tune.search import Geometry, Hyperparameters, recipe_for
from tiledmpg.synthetic import SCMOS, photograph

CONDITIONS = (1.0, 0.1, 0.3, 0.2, 0.4, 0.5, 0.0, -0.1, 0.2, -1.0, 1.0, 0.3)
COUNTER = NoiseModel(1, 0, 1.5)
HOT = 4000
SHAPES = {"planes": (1, 150, 170), "volumes": (50, 56, 60)}


def learned(network, share=1.0):
    settings = step.Correction(network, weights.digest_of(network), share, 1.0, CONDITIONS)
    return step.Learned(settings, COUNTER, Photons(0, 1, 1))


def pair(shape, seed=0):
    """Something like a filter's result, and its noisy photons."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
    filtered = 20 * np.exp(0.3 * field / (field.std() or 1))
    return filtered.astype("f4"), rng.normal(filtered, np.sqrt(filtered + 2.25)).astype("f4")


def correction(own, filtered, pixels, ratios=EVEN, origin=(0, 0, 0), box=None):
    missing, box = np.isnan(pixels), box or whole(pixels.shape)
    frame = Frame.of(replace(Tile.of(pixels[None], Arena()), origin=origin), 0)
    frame = replace(frame, denoised=filtered.copy(), ratios=[ratios] * 2, missing=missing)
    frame = replace(frame, spikes=np.nonzero(pixels == HOT))
    return own.apply(frame, box).result - filtered[box]


@pytest.mark.parametrize(
    ("network", "shape"),
    [
        *(("planes", shape) for shape in [(1, 64, 64), (3, 37, 151), (1, 3, 70), (1, 2, 1)]),
        *(("volumes", shape) for shape in [(16, 16, 16), (23, 37, 51), (2, 30, 40), (3, 1, 1)]),
    ],
)
@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_kernels_match_numpy(network, shape, has_gaps):
    design, rng = DESIGNS[network], np.random.default_rng(1)
    both, cell = np.array(pair(shape)), (design.axes - 1, 2, 2)
    if has_gaps:
        both[..., 25:27, 9:11] *= 100
        both[:, rng.random(shape) < 0.05] = both[:, :, 10:21, 20:29] = np.nan
    padding = [(0, 0), *((0, -size % side) for size, side in zip(shape, cell, strict=True))]
    even = np.pad(both.astype(float), padding, constant_values=np.nan)
    ratios = rng.uniform(0.5, 2, np.floor_divide(even.shape[1:], cell))
    images = [each[None] if design.axes == 3 else each for each in (*even, ratios)]
    images = Images(*images, np.array([[1, 2.25, 2.25]]), np.array([CONDITIONS]))
    expected = forward(design, weights.weights_of(network), images, Operations())
    expected = np.where(np.isnan(both[0]), np.nan, expected.reshape(even[0].shape)[whole(shape)])
    found = correction(learned(network, 0.7), *both, CellMap(ratios, cell, (0, 0, 0)))
    assert np.nanmax(np.abs(expected)) > 0.003
    np.testing.assert_allclose(found, 0.7 * expected, atol=1e-3 if has_gaps else 1e-4)


@pytest.mark.parametrize("network", DESIGNS)
@given(data=st.data())
def test_a_box_with_its_reach_has_the_bits_of_the_whole(network, data):
    own, shape = learned(network), SHAPES[network]
    filtered, pixels = pair(shape)
    pixels[np.random.default_rng(0).random(shape) < data.draw(st.sampled_from([0, 0.01]))] = np.nan
    spacing = data.draw(st.sampled_from([(1, 1, 1), own.grid]))
    box = []
    for size, side in zip(shape, spacing, strict=True):
        start = data.draw(st.integers(size // 3, size - 1)) // side * side
        box.append(slice(start, min(start + side * data.draw(st.integers(1, 9)), size)))
    reach = own.reach((0, 0, 0), (spacing == own.grid,) * 3)
    seen = grown(box, np.add(reach, data.draw(st.sampled_from([0, 0, 5]))).tolist(), shape)
    wanted = relative_to(box, corner_of(seen))
    part = correction(own, filtered[seen], pixels[seen], origin=corner_of(seen), box=wanted)
    np.testing.assert_array_equal(part, correction(own, filtered, pixels)[*box])


@pytest.mark.parametrize("kind", ["plane", "thin", "volume", "planes of a volume"])
@settings(max_examples=10)
@given(data=st.data())
def test_the_halo_of_a_whole_recipe_is_enough(kind, data):
    planes = {"plane": 1, "thin": 3}.get(kind, 12)
    blocks = data.draw(st.sampled_from([(8, 8), (16, 16), (32, 16), (16, 1)]))
    found = Hyperparameters(100, 0.7, 1, 1, blocks, 1, share=1, by_plane=" " in kind)
    base = Recipe(replace(SCMOS, variation=data.draw(st.sampled_from([None, 3.0]))), Padding())
    recipe = recipe_for(base, Geometry((planes > 1, 1, 1), planes), MethodOptions(), found)
    axis, shape = data.draw(st.sampled_from([0, 1, 2][planes < 12 :])), [planes, 21, 26]
    start = data.draw(st.sampled_from([0, 0, 1, 6])) + recipe.reach((False,) * 3)[axis] // 16 * 16
    shape[axis], box = 2 * start + 80, list(whole(shape))
    box[axis] = slice(start + 32, start + 48)
    image = noisy(tuple(shape))[None]
    image[np.random.default_rng(0).random(image.shape) < 0.002] = 3000
    seen = grown(box, recipe.reach(recipe.aligned(corner_of(box), shape_of(box))), shape)
    keep = (slice(0, 1), *relative_to(box, corner_of(seen)))
    part = denoise_tile(Tile(image[:, *seen], keep, [0], corner_of(seen), Arena()), recipe)
    np.testing.assert_array_equal(part, denoise_tile(Tile.of(image, Arena()), recipe)[:, *box])


@pytest.mark.parametrize("network", DESIGNS)
def test_no_light_is_added_to_an_area_and_even_areas_stay(network):
    shape = SHAPES[network]
    filtered, pixels = np.full((2, *shape), 20, "f4")
    noisy_parts = np.s_[:8, :8, :8], np.s_[-8:, -8:, -8:]
    for seed, part in enumerate(noisy_parts):
        filtered[part], pixels[part] = pair(filtered[part].shape, seed)
    pixels[0, 3, 2:5] = np.nan
    added = np.nan_to_num(correction(learned(network), filtered, pixels))
    areas, count = ndimage.label(ndimage.binary_dilation(added != 0))
    assert count == 2
    for area in (added[areas == number] for number in (1, 2)):
        assert abs(area.sum()) < 1e-3 * np.abs(area).sum()


@pytest.mark.parametrize("network", DESIGNS)
def test_a_hot_pixel_stays_and_counts_as_missing(network):
    hot, gap = np.array([pair(SHAPES[network])] * 2)
    hot[:, 0, 20, 31], gap[:, 0, 20, 31] = HOT, np.nan
    found, expected = (correction(learned(network), *each) for each in (hot, gap))
    np.testing.assert_array_equal(found, np.nan_to_num(expected))


@pytest.mark.parametrize("network", DESIGNS)
def test_pixels_beside_a_cosmic_ray_move_by_their_own_noise(network):
    both = np.array(pair(SHAPES[network]))
    both[:, 0, 21:23, 31:33] = [[[30_000]], [[30_100]]]
    is_dim = both[0] < 100
    moved = correction(learned(network), *both)[is_dim] / np.sqrt(both[0][is_dim] + 2.25)
    assert np.abs(moved).max() < 4.5


@functools.cache
def spotted(shape):
    """The profile of spots that lie 16 apart, and a recording with and without them."""
    squares = sum((index % 16 - 7.7) ** 2 for index in np.indices(shape, sparse=True))
    profile = np.exp(-squares / (2 * 1.4**2))
    return profile, photograph(8 + 15 * profile), photograph(np.full(shape, 8.0), seed=1)


@pytest.mark.parametrize("shape", [(320, 320), (48, 96, 96)])
def test_faint_spots_keep_their_height(shape):
    profile, raw, _ = spotted(shape)

    def height(**options):
        result = denoise(raw, axes="zyx"[-len(shape) :], dtype="float32", **options)
        return np.polyfit(profile.ravel(), result.ravel(), 1)[0] / SCMOS.gain / 15

    assert height(fast=True) + 0.05 < height() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("network", DESIGNS)
def test_pure_noise_gets_neither_spots_nor_a_grid(network):
    raw = spotted((1, 512, 512) if network == "planes" else (48, 96, 96))[2]
    found = Hyperparameters(100, 0.9, 1.25, 1, (16, 8), 1.15, share=1)
    geometry = Geometry((len(raw) > 1, 1, 1), len(raw))
    recipe = recipe_for(Recipe(SCMOS, Padding()), geometry, MethodOptions(), found)
    result = denoise_tile(Tile.of(raw[None], Arena()), recipe)[0] - 116
    peaks = [ndimage.gaussian_laplace(each.squeeze(), 1.4).min() for each in (result, raw - 116.0)]
    assert peaks[0] / peaks[1] < 0.6
    by_place = result.reshape(-1, 8, raw.shape[2] // 8, 8).mean((0, 2))
    assert np.ptp(by_place) < 0.01 * raw.std()


@pytest.mark.parametrize(("width", "size"), [(1.2, 8), (3, 16)])
def test_small_blocks_are_taken_for_the_sake_of_small_spots(width, size):
    raw = photograph(Spots((512, 512), width).photons).astype("f4")[None]
    found, plane = Hyperparameters(100, 0.9, 1.25, 0, (16, 0), 0.8), Geometry((0, 1, 1), 1)
    trial = Sample([raw], [None]), Recipe(SCMOS, Padding()), plane, MethodOptions(), raw.dtype
    chosen = with_correction(found, *trial)
    assert (chosen.blocks[0], chosen.share) == (size, 1)


def test_the_correction_fades_as_the_strength_grows():
    raw = spotted((320, 320))[1]

    def moved(strength):
        results = (denoise(raw, strength=strength, dtype="f4", fast=each) for each in (False, True))
        return rms(np.subtract(*results))

    assert max(moved(100), moved(1000)) < moved(1) / 5


@pytest.mark.parametrize("shape", [(256, 256), (24, 64, 64)])
def test_a_correction_that_would_harm_is_not_taken(shape, monkeypatch):
    raw, options = noisy(shape, 10), {"axes": "zyx"[-len(shape) :], "dtype": "float32"}
    fast = denoise(raw, fast=True, **options)
    assert rms(denoise(raw, **options) - fast) > 0.05
    usual = step.Learned.apply

    def reversed_apply(self, frame, box):
        opposite = replace(self.settings, share=-self.settings.share)
        return usual(replace(self, settings=opposite), frame, box)

    monkeypatch.setattr(step.Learned, "apply", reversed_apply)
    np.testing.assert_array_equal(denoise(raw, **options), fast)


def test_the_weights_are_small_and_named_by_the_hash_of_their_files():
    package = Path(step.__file__).parents[2]
    assert 1e5 < sum(path.stat().st_size for path in package.rglob("*.npz")) < 2e6
    for name in DESIGNS:
        stored = Path(step.__file__).with_name(f"{name}.npz").read_bytes()
        assert weights.digest_of(name) == hashlib.sha256(stored).hexdigest()
