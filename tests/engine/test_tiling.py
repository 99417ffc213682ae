"""The tile grid, and that tiles give the whole image's result."""

import gc
import weakref

import dask.array as da
import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import load_zarr, noisy, rms, save_zarr, scene
from tiledmpg import denoise, denoise_file
from tiledmpg.engine.operations import compute_box
from tiledmpg.engine.tiling.overlap import map_tiles
from tiledmpg.engine.tiling.tiles import TileGrid, cast
from tiledmpg.synthetic import SCMOS

FLOAT = np.dtype(np.float64)


@st.composite
def grids_and_boxes(draw):
    axes = []
    for _ in range(draw(st.integers(1, 3))):
        tile = draw(st.integers(2, 9))
        size, halo = draw(st.integers(1, 3 * tile + 1)), draw(st.integers(1, tile))
        start = draw(st.integers(0, size - 1))
        box = slice(start, draw(st.integers(start + 1, size)))
        axes.append((size, tile, halo, draw(st.integers(0, min(halo, tile // 2))), box))
    *grid, box = zip(*axes, strict=True)
    return TileGrid(*grid), box


def both_ways(image, grid, box, function):
    lazy = map_tiles(da.from_array(image, 5), grid, function, FLOAT)
    assert all(
        set(chunks[:-1]) <= {tile} for chunks, tile in zip(lazy.chunks, grid.tile, strict=True)
    )
    return lazy.compute(scheduler="sync"), compute_box(
        image[grid.input_for(box)], box, grid, function, FLOAT, 1
    )


@given(grids_and_boxes())
def test_an_identity_tile_function_returns_the_input(case):
    grid, box = case
    image = np.random.default_rng(0).normal(size=grid.shape)

    def identity(block, origin, keep):
        place = tuple(slice(at, at + size) for at, size in zip(origin, block.shape, strict=True))
        np.testing.assert_array_equal(block, image[place])
        return block[keep].copy()

    lazy, window = both_ways(image, grid, box, identity)
    np.testing.assert_array_equal(lazy, image)
    np.testing.assert_array_equal(window, image[box])


@given(grids_and_boxes())
def test_a_window_equals_the_lazy_array_even_where_tiles_disagree(case):
    grid, box = case
    image = np.random.default_rng(0).normal(size=grid.shape)
    lazy, window = both_ways(image, grid, box, lambda block, _, keep: block[keep] + block.sum())
    np.testing.assert_allclose(window, lazy[box], rtol=1e-12)


def test_blending_is_a_linear_ramp():
    grid = TileGrid((16,), (8,), (2,), (2,))
    result = map_tiles(
        da.zeros(16), grid, lambda block, origin, keep: block[keep] + 8 * bool(origin[0]), FLOAT
    )
    assert result.compute().tolist() == [0] * 6 + [1, 3, 5, 7] + [8] * 6


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "i4", "u4", "i8", "u8"])
@pytest.mark.parametrize("floats", ["f4", "f8"])
def test_casting_never_wraps(dtype, floats):
    low, two, high = cast(np.array([-1e30, 1.6, 1e30], floats), np.dtype(dtype)).tolist()
    assert (low, two) == (np.iinfo(dtype).min, 2)
    assert high == pytest.approx(np.iinfo(dtype).max, rel=1e-6)


@pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")
@pytest.mark.parametrize(
    "options", [{}, {"method": "bca"}, {"refine": False}, {"hot_pixels": True}], ids=str
)
@pytest.mark.parametrize(
    ("shape", "tile"),
    [
        ((193, 129), 64),
        ((200, 310), (70, 101)),
        ((65, 65, 97), 32),
        ((50, 60, 70), (21, 30, 45)),
        ((1, 129, 130), 64),
        ((2, 129, 130), 64),
        ((3, 129, 130), (1, 64, 64)),
        ((9, 65, 66), 32),
        ((130, 129, 2), 64),
        ((1, 300), 64),
        ((5, 7), 2),
        ((1, 1), 1),
    ],
)
def test_tiles_give_exactly_the_one_tile_result(shape, tile, options):
    image = noisy(shape).astype(np.float32)
    options = {"noise": SCMOS, "axes": "zyx"[-len(shape) :], **options}
    np.testing.assert_array_equal(
        denoise(image, tile=tile, **options), denoise(image, tile=shape, **options)
    )


@pytest.mark.parametrize(("shape", "tile"), [((200, 200), 48), ((48, 70, 70), 24)])
def test_tiles_are_exact_around_gaps_and_flat_areas(shape, tile):
    image = noisy(shape).astype(np.float32)
    image[..., :45, :30], image[..., 47:49, 60:63], image[..., 50:, :20] = 0, np.nan, 400
    np.testing.assert_array_equal(denoise(image, tile=tile), denoise(image, tile=shape))


def test_tiles_are_exact_in_the_dark():
    image = np.zeros((300, 300), np.float32)
    image[:100, :100] = np.random.default_rng(0).poisson(0.3, (100, 100))
    np.testing.assert_array_equal(denoise(image, tile=64), denoise(image, tile=300))


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [(1, 130, 97), (3, 5, 97), (32, 32, 32)])
def test_windows_and_chunks_change_nothing(chunks, tmp_path):
    image = noisy((65, 130, 97))
    source = save_zarr(tmp_path / "in.zarr", image, chunks)
    report = denoise_file(source, tmp_path / "out.zarr", tile=32, dtype="float32", quiet=True)
    expected = denoise(image, tile=image.shape, dtype="float32")
    assert report.total > 8
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), expected)
    np.testing.assert_array_equal(
        denoise(da.from_array(image, chunks), dtype="float32").compute(), expected
    )


@pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")
def test_blended_windows_equal_the_array_result(tmp_path):
    image = noisy((200, 260))
    options = {
        "lambda1": 1,
        "lambda2": 5,
        "tile": 32,
        "halo": 6,
        "iterations": 40,
        "dtype": "float32",
    }
    denoise_file(
        save_zarr(tmp_path / "in.zarr", image, (32, 32)),
        tmp_path / "out.zarr",
        quiet=True,
        **options,
    )
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), denoise(image, **options))


def test_blending_lowers_the_step_across_borders():
    image = scipy.ndimage.zoom(scene((64, 64))[1] - 90, 3, order=1)
    image = np.random.default_rng(0).poisson(image).astype(np.float32)
    converged = {"lambda1": 2, "lambda2": 2, "iterations": 600}
    exact = denoise(image, tile=192, **converged)

    def step(blend):
        error = denoise(image, tile=32, halo=4, blend=blend, **converged) - exact
        return rms(np.diff(error)[:, 31::32])

    assert step(None) < 0.8 * step(0)


def test_rounding_to_counts_matches_numpy():
    values = np.random.default_rng(0).integers(-99, 2**18 + 99, 10_001).astype("f4") / 4
    values[:3] = -np.inf, np.inf, 65535.5
    np.testing.assert_array_equal(cast(values, np.dtype("u2")), np.rint(values).clip(0, 65535))


@pytest.mark.parametrize("young", [0, 10], ids=["never", "so often that garbage grows old"])
def test_pixels_are_freed_without_waiting_for_the_collector(young):
    def compute():
        pixels, grid = np.zeros((40, 40)), TileGrid((40, 40), (20, 20), (3, 3), (0, 0))
        compute_box(pixels, np.s_[0:40, 0:40], grid, lambda b, _, keep: b[keep] + 1, FLOAT, 1)
        return weakref.ref(pixels)

    usual = gc.get_threshold()
    gc.set_threshold(young, 1, 10**9)
    try:
        assert compute()() is None
    finally:
        gc.set_threshold(*usual)
