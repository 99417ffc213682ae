"""Any slice equals the same slice of a job's output."""

import functools
import os
import pickle
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from tests.helpers import load_zarr, noisy, save_zarr
from tests.servers import web_server
from tiledmpg import InputError, JobError, NoiseModel, NoiseWarning, denoise_file, open_denoised
from tiledmpg.io.image.axes import Axes
from tiledmpg.io.zarr.array import ZarrPixels
from tiledmpg.method.noise.missing import Padding
from tiledmpg.method.options import MethodOptions
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.tune import search
from tiledmpg.run.lazy import chunks
from tiledmpg.run.options.groups import Options
from tiledmpg.run.prepare.setups import GridRules
from tiledmpg.synthetic import SCMOS

FLAWED = replace(SCMOS, variation=3.0, row_noise=1.0, noisy_pixels=0.01)
CASES = {
    "plane": ((600, 531), "yx", {"dtype": "float32"}),
    "flawed": ((530, 270), "yx", {"noise": FLAWED, "hot_pixels": True, "rounding": "dither"}),
    "thin": ((3, 270, 140), "zyx", {"region": "y=9:270", "strength": 2}),
    "volume": ((35, 140, 70), "zyx", {"noise": replace(SCMOS, variation=3.0)}),
    "colours": ((270, 100, 2), "yxc", {}),
    "movie": ((6, 270, 48), "tyx", {"over_time": True}),
    "blended": ((2, 200, 150), "cyx", {"tile": 64, "halo": 6}),
}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    @functools.cache
    def made(name):
        (shape, axes, options), folder = CASES[name], tmp_path_factory.mktemp(name)
        order = sorted(axes, key="tczyx".index)
        pixels = noisy(tuple(shape[axes.index(a)] for a in order))
        source = save_zarr(folder / "in.zarr", pixels.transpose([order.index(a) for a in axes]))
        denoise_file(source, folder / "out.zarr", axes=axes, quiet=True, **options)
        return functools.partial(open_denoised, source, axes=axes, **options), load_zarr(
            folder / "out.zarr"
        )

    return made


@pytest.fixture
def reads(monkeypatch):
    """The boxes that are read from Zarr."""
    found, read = [], ZarrPixels.read
    monkeypatch.setattr(ZarrPixels, "read", lambda *a: found.append(a[1]) or read(*a))
    return found


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")
@pytest.mark.parametrize("name", CASES)
def test_random_slices(name, case, monkeypatch):
    (opened, expected), chance = case(name), random.Random(0)
    lazy = opened()
    assert (lazy.shape, lazy.dtype, len(lazy)) == (expected.shape, expected.dtype, len(expected))
    # First single pixels, so that cells are made alone, each with its own halo.
    for _ in range(6):
        place = tuple(chance.randrange(-size, size) for size in lazy.shape)
        assert lazy[place] == expected[place]

    @settings(max_examples=60)
    @given(basic_indices(expected.shape, allow_newaxis=True))
    def compare(key):
        np.testing.assert_array_equal(lazy[key], expected[key], strict=True)

    compare()
    np.testing.assert_array_equal(lazy, expected, strict=True)
    np.testing.assert_array_equal(opened(cache=0), expected, strict=True)


def test_lists_and_masks_and_what_is_no_index(case):
    opened, expected = case("colours")
    lazy = opened()
    for key in (np.s_[[269, 0, -1, 5]], np.s_[3, :, [1, 0]], np.s_[:, np.arange(100) % 7 == 0], []):
        np.testing.assert_array_equal(lazy[key], expected[key], strict=True)
    for key in (270, -271, 1.5, "y", (0, 0, 0, 0), (..., ...), ([0], [0]), [True], 2**70):
        with pytest.raises(IndexError):
            lazy[key]
    lazy[:9][...] = 0
    np.testing.assert_array_equal(lazy[:9], expected[:9])  # the cache is not the caller's


def test_threads_within_a_small_cache(case, monkeypatch):
    monkeypatch.setattr(chunks, "_MOST_PIXELS_MADE", 2**17)
    opened, expected = case("plane")
    lazy = opened(cache="600kB")

    def look(seed):
        y, x = (random.Random(seed + axis / 2).randrange(450) for axis in range(2))
        np.testing.assert_array_equal(
            lazy[y : y + 90, x : x + 90], expected[y : y + 90, x : x + 90]
        )
        return sum(cell.pixels.nbytes for cell in list(lazy._chunks.kept.d.values()))

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(look, range(30)))
    assert 0 < look(0) == lazy._chunks.kept.total_weight <= 600_000


def test_dask_and_pickle(case):
    opened, expected = case("colours")
    with pickle.loads(pickle.dumps(opened())) as lazy:
        np.testing.assert_array_equal(
            da.from_array(lazy, lazy.chunks)[::2].compute(), expected[::2]
        )


def test_only_what_is_asked_for_is_read(reads, tmp_path):
    shape = (3, 2_000_000, 1_000_000)
    array = zarr.create_array(tmp_path / "in.zarr", shape=shape, chunks=(1, 512, 512), dtype="u2")
    array[1, 999_936:1_000_448, 499_712:500_224] = noisy((512, 512))
    with pytest.warns(NoiseWarning, match="channel 0: no noise"):
        lazy = open_denoised(tmp_path / "in.zarr", axes="cyx", dtype="input")
    assert lazy[1, 1_000_000:1_000_100, 500_000].all()
    assert {box[0].start for box in reads} == {0, 1}
    reads.clear()
    assert lazy[1, 1_000_050, 500_001:500_009].all()
    assert not reads
    assert lazy[1, ::1_000_000, ::-400_000].shape == (2, 3)
    assert sum(np.prod([part.stop - part.start for part in box]) for box in reads) < 6 * 500**2


def test_a_file_has_its_output_s_order_of_axes(tmp_path):
    pixels = noisy((2, 4, 40, 48)).swapaxes(0, 1)
    with tifffile.TiffWriter(tmp_path / "in.ome.tif") as tiff:
        for each in (pixels[:, :1], pixels):
            tiff.write(each, metadata={"axes": "ZCYX"})
    denoise_file(tmp_path / "in.ome.tif", tmp_path / "out.zarr", series=1, quiet=True)
    lazy = open_denoised(tmp_path / "in.ome.tif", series=1)
    assert lazy.axes == "czyx"
    np.testing.assert_array_equal(lazy, load_zarr(tmp_path / "out.zarr"))
    with pytest.raises(InputError, match="holds one image"):
        open_denoised(tmp_path / "in.ome.tif", series="all")
    with pytest.raises(TypeError, match="overwrite"):
        open_denoised(tmp_path / "in.ome.tif", overwrite=True)


def test_a_damaged_chunk_fails_only_the_slices_that_need_it(tmp_path):
    source = save_zarr(tmp_path / "in.zarr", np.tile(noisy((128, 128)), (1, 8)), (128, 128))
    (source / "c/0/7").write_bytes(b"torn")
    lazy = open_denoised(source)
    with pytest.raises(JobError, match="Repair the input"):
        lazy[:, -1]
    assert lazy[:, 0].all()


@pytest.mark.parametrize("kind", ["tiff", "same time", "zarr", "many files", "web"])
def test_an_input_that_is_written_again_is_an_error(kind, tmp_path):
    image = np.tile(noisy((128, 128)), (1, 8))
    path = tmp_path / ("in.tif" if kind in ("tiff", "same time") else "in.zarr")

    def save(pixels):
        if path.suffix == ".tif":
            tifffile.imwrite(path, pixels)
        else:
            save_zarr(path, pixels, (2, 32) if kind == "many files" else (128, 128), overwrite=True)
        if kind == "same time":
            os.utime(path, (1e9, 1e9))

    save(image)
    with web_server(tmp_path) as web:
        lazy = open_denoised(f"{web.url}/in.zarr" if kind == "web" else path, noise=SCMOS)
        assert lazy[:, :100].mean() == pytest.approx(image[:, :100].mean(), rel=0.01)
        assert lazy[:, :300].shape == (128, 300)
        if kind == "many files":  # one that comes late in the listing
            zarr.open_array(path, mode="r+")[18:20, :32] = 1000
        else:
            save(image + 1000)
        with pytest.raises(JobError, match="has changed since it was opened"):
            lazy[...]


def test_nor_may_it_change_within_one_slice(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "_MOST_PIXELS_MADE", 1)
    image = np.tile(noisy((128, 128)), (1, 8))
    pending = [lambda: save_zarr(tmp_path / "in.zarr", image + 9, (128, 128), overwrite=True)]
    save_zarr(tmp_path / "in.zarr", image, (128, 128))
    with web_server(tmp_path) as web:
        lazy = open_denoised(f"{web.url}/in.zarr", noise=SCMOS)
        monkeypatch.setattr(
            chunks, "cast", lambda *given: (pending and pending.pop()(), given[0])[1]
        )
        with pytest.raises(JobError, match="has changed"):
            lazy[...]


def test_a_file_beside_the_image_is_no_change(tmp_path):
    lazy = open_denoised(source := save_zarr(tmp_path / "in.zarr", noisy((64, 600))))
    left = lazy[:, :100]
    (source / "notes.txt").write_text("mine")
    np.testing.assert_array_equal(lazy[...][:, :100], left)


@settings(max_examples=200)
@given(st.data(), st.sampled_from([1, 8, 9]), st.sampled_from(["bca", "bcaf"]), st.booleans())
def test_no_search_finds_a_recipe_whose_tiles_leave_a_mark(data, planes, method, refine):
    """So one channel's pixels do not depend on what is found for another."""
    geometry, options = (
        search.Geometry((1.0, 1.0, 1.0), planes),
        MethodOptions(method=method, refine=refine),
    )
    blocks = data.draw(st.integers(0, len(search._blocks(geometry)) - 1))
    choice = search._Choice(len(search._RUNGS) - 1, 3, blocks)
    tuning = search._parameters(100.0, 100.0, geometry, choice)
    noise = data.draw(st.sampled_from([NoiseModel(2), FLAWED]))
    recipe = search.recipe_for(Recipe(noise, Padding(0.0, 9)), geometry, options, tuning)
    rules = GridRules(Axes("zyx", (planes if planes < 9 else 9000, 9000, 9000)), (recipe,))
    assert rules.halo_of_any_box(rules.grid(Options()), chunks._CHUNKS[-1]) is not None
