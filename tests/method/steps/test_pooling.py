"""The pooling of one tile, against plain NumPy and against the whole movie."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from tiledmpg.core.boxes import corner_of, grown, relative_to, shape_of, whole
from tiledmpg.core.compiled.arena import Arena
from tiledmpg.method.blur import blur_taps
from tiledmpg.method.chain import denoise_tile
from tiledmpg.method.noise.missing import Padding
from tiledmpg.method.noise.model import VarianceLine
from tiledmpg.method.noise.spectrum import Spectrum
from tiledmpg.method.options import MethodOptions
from tiledmpg.method.photons import Photons
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.steps.base import Tile
from tiledmpg.method.steps.pool import kernels
from tiledmpg.method.steps.pool.ring import CellGrid, Ring, lasting_jump
from tiledmpg.method.steps.pool.settings import Pooling
from tiledmpg.method.steps.wiener.step import Refinement
from tiledmpg.method.tune.search import Geometry, recipe_for, tune
from tiledmpg.synthetic import SCMOS, photograph


def ring_of(movie, pooling, spectrum, origin=(0, 0, 0)):
    cells = CellGrid(pooling.cell, origin, movie.shape[1:])
    ring = Ring(len(movie), cells, pooling, Photons(0, 1, 1), spectrum)
    with np.errstate(all="ignore"):
        for time, frame in enumerate(movie):
            ring.add(time, frame, np.isnan(frame) if np.isnan(frame).any() else None)
        return ring, ring.presence(ring.slots[0]).shares


@pytest.mark.parametrize(("shape", "is_deep"), [((1, 41, 70), False), ((11, 20, 37), True)])
def test_the_kernel_matches_numpy(shape, is_deep):
    rng = np.random.default_rng(0)
    changes = ndimage.gaussian_filter(rng.normal(size=(6, *shape)), (0, 1, 3, 3))
    movie = rng.poisson(20 + changes / changes.std() * (0.6 if is_deep else 1.5)).astype("f4")
    movie[0, :, :5, :7] = movie[2, :, 9:14, 11:] = np.nan
    ring, shares = ring_of(movie, Pooling(5, float(is_deep), is_deep), Spectrum(), (1, 0, 1))
    cells, ratios = ring.cells, rng.uniform(0.8, 1.2, ring.cells.layout).astype("f4")
    noise = kernels.Noise(VarianceLine(*np.float32([1, 0.5, 20])), ratios.ravel(), shares.ravel())
    tests = [
        kernels.Test(
            np.float32(thresholds), np.float32(3), blur_taps(0.8 * is_deep), blur_taps(1.2)
        )
        for thresholds in ([7, 4, 6], [2])
    ]
    heights = rng.exponential(0.1 if is_deep else 0.3, (6, *cells.layout)).astype("f4")
    jumps = kernels.Jumps(heights.reshape(6, -1), rng.random((5, 6)) < 0.3, *np.float32([3, 5]))
    found = [np.zeros(cells.layout, "f4") for _ in range(4)]
    found[2] = np.zeros(cells.pixel_layout, "f4")
    kernels.pool(
        *(each.reshape(6, -1) for each in (ring.photons, ring.levels)),
        0,
        np.arange(1, 6),
        kernels.Grid(cells.layout, cells.counts[2], cells.size[0]),
        noise,
        jumps,
        *tests,
        kernels.Sums(*(each.ravel() for each in found[:3])),
        found[3].ravel(),
    )
    pixels, levels = ring.photons[..., : 2 * cells.counts[2]], ring.levels[..., : cells.counts[2]]
    in_cells = kernels.Noise(noise.line, *(a[..., : cells.counts[2]] for a in (ratios, shares)))
    given = pixels, levels.astype(float), cells.size, in_cells
    jumps = jumps._replace(heights=heights[..., : cells.counts[2]])
    expected = kernels.pool_in_numpy(*given, jumps, *tests)
    unparted = kernels.pool_in_numpy(*given, jumps._replace(parting=jumps.parting & False), *tests)
    assert expected[0].mean() < 0.97 * unparted[0].mean()
    assert 1 < expected[0].mean() < 4.5
    for ours, due in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours[..., : due.shape[2]], due, rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("correlation", [(), (0.3, 0.5)])
def test_each_level_has_the_variance_that_is_expected_also_at_borders_and_gaps(correlation):
    spectrum = Spectrum((), correlation)
    white = np.random.default_rng(0).normal(size=(1500, 64, 64))
    movie = spectrum.colour(white)[:, None, :45, :60].astype("f4")
    movie[..., 40:] = np.nan
    ring, shares = ring_of(movie, Pooling(1), spectrum)
    ratios = (ring.levels.var(axis=0) / shares)[..., :20]
    assert np.median(ratios, axis=(1, 2, 3)) == pytest.approx(1, abs=0.05)
    assert 0.55 < ratios.min() < ratios.max() < 1.5


@pytest.mark.parametrize(
    ("levels", "height"),
    [
        ([1, 1, 1, 5, 5], 4),
        ([5, 5, 5, 1, 2], 3.5),
        ([1, 1, 1, 9, 1], 0),
        ([1, 9, 1, 1, 1], 0),
        ([5, 4, 3, 2, 1], 1.5),
        ([1, np.nan, 1, 5, 5], 0),
    ],
)
def test_a_jump_comes_at_once_and_lasts(levels, height):
    assert lasting_jump(np.array(levels)) * (1 / 2 + 1 / 3) ** 0.5 == pytest.approx(height)


@st.composite
def tiles(draw, kind):
    """A recipe, a movie that is wider than its reach along one axis, and a box in the middle."""
    planes, depth = {"plane": (1, 0), "thin": (3, 0), "volume": (12, 8)}[kind]
    flaws = draw(st.sampled_from([{}, {}, {"noisy_pixels": 0.01}, {"row_noise": 1.0}]))
    noise = replace(SCMOS, variation=draw(st.sampled_from([None, 3.0])), **flaws)
    base, coupling = Recipe(noise, Padding(0.0)), (draw(st.sampled_from([0.3, 1.0])), 1.0, 1.0)
    design = base, Geometry(coupling, planes), MethodOptions()
    found = tune([np.full((1, 2, 2), 110.0)], *design, 4, 100.0)
    recipe = recipe_for(*design, replace(found, share=draw(st.sampled_from([0, 1]))))
    blocks = Refinement(draw(st.sampled_from([8, 16, 32])), depth, 1.0, twice=not depth)
    pooling = Pooling(draw(st.sampled_from([2] if depth else [2, 4])), coupling[0], bool(depth))
    blocks = draw(st.sampled_from([blocks] * 3 + [blocks if recipe.correction else None]))
    recipe = replace(recipe, pooling=pooling, refinement=blocks)
    axis, shape = draw(st.sampled_from([0, 1, 2] if depth else [1, 2])), [planes, 21, 26]
    start = draw(st.sampled_from([0, 0, 1, 7])) + (32 + recipe.reach((False,) * 3)[axis]) // 16 * 16
    shape[axis] = 2 * start + 16
    box = list(whole(shape))
    box[axis] = slice(start, start + 16)
    time = pooling.frames + 1
    return recipe, (2 * time + 1, *shape), (slice(time, time + 1), *box)


@pytest.mark.parametrize("kind", ["plane", "thin", "volume"])
@settings(max_examples=20)
@given(data=st.data())
def test_a_box_with_its_halo_has_the_bits_of_the_whole_movie(kind, data):
    recipe, shape, box = data.draw(tiles(kind))
    rng = np.random.default_rng(0)
    # Changes and noise at which most tests are in doubt, so that every pixel in reach has a say.
    changes = ndimage.gaussian_filter(rng.normal(size=shape), (0, 2, 4, 4))
    movie = photograph((20 + changes / changes.std()).clip(0))
    movie += (rng.random(shape[1:]) * 8 * rng.random(shape)).astype("u2")
    movie[2:4, :, 3:6, 5:9] = 0
    reach = recipe.reach(recipe.aligned(corner_of(box)[1:], shape_of(box)[1:]))
    seen = grown(box, (recipe.frames, *reach), shape)
    assert all(part.start for part, core in zip(seen, box, strict=True) if core.start)
    keep = relative_to(box, corner_of(seen))
    part = Tile(movie[seen], keep, range(shape[0])[seen[0]], corner_of(seen)[1:], Arena())
    everything = replace(Tile.of(movie, Arena()), keep=(box[0], *whole(shape[1:])))
    np.testing.assert_array_equal(
        denoise_tile(part, recipe), denoise_tile(everything, recipe)[:, *box[1:]]
    )
