"""Absent chunks are not computed, and give what stored ones of their fill value would."""

import os
from dataclasses import astuple

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import load_zarr, noisy, save_zarr, snapshot
from tests.io.readers.writing import save_n5, zipped
from tests.servers import web_server
from tiledmpg import denoise, denoise_file
from tiledmpg.core.boxes import whole
from tiledmpg.engine import window
from tiledmpg.engine.window import share_with_input, split_by_absence
from tiledmpg.io.image.pixels import is_absent
from tiledmpg.io.readers.opening import open_dataset
from tiledmpg.io.storage.locate import locate

SHAPE, ISLAND = (1100, 2600), np.s_[64:320, 1280:1536]


def island(fill, dtype="u2"):
    image = np.full(SHAPE, fill, dtype)
    image[ISLAND] = noisy((256, 256))
    return image


def pixel_files(out):
    return {key: digest for key, digest in snapshot(out).items() if "/c/" in key}


@pytest.fixture
def pixels_read(monkeypatch):
    sizes, read = [], window.read_input
    monkeypatch.setattr(
        window, "read_input", lambda *a: sizes.append((found := read(*a)).size) or found
    )
    return sizes


@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.floats(0, 1), st.integers(0, 99))
def test_a_split_covers_each_shard_once_and_leaves_no_empty_slab(grid, share, seed):
    stored = np.random.default_rng(seed).random(grid) < share**3
    covered = np.zeros(grid, int)
    for box, absent in split_by_absence(whole(grid), lambda box: not stored[box].any()):
        covered[box] += 1
        slabs = (slab for axis in range(len(grid)) for slab in np.moveaxis(stored[box], axis, 0))
        assert {bool(slab.any()) for slab in slabs} == {not absent}
    assert (covered == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fill", "dtype", "layout", "options"),
    [
        (0, "u2", {"zarr_format": 2}, {}),
        (0, "u2", {"shards": (2048, 4096)}, {"nodata": None}),
        (100, "u2", {}, {"rounding": "dither"}),
        (np.nan, "f4", {}, {}),
        (7, "u2", {}, {"region": "y=30:1000,x=5:2500", "dtype": "u1"}),
    ],
    ids=str,
)
def test_the_output_is_that_of_stored_chunks(fill, dtype, layout, options, tmp_path, pixels_read):
    outputs = []
    for name, is_stored in (("stored", True), ("absent", False)):
        pixels_read.clear()
        config = {"write_empty_chunks": is_stored}
        source = save_zarr(
            tmp_path / name, island(fill, dtype), (64, 64), fill_value=fill, config=config, **layout
        )
        report = denoise_file(source, out := tmp_path / f"{name}.ome.zarr", quiet=True, **options)
        outputs.append((pixel_files(out), astuple(*report.checks), sum(pixels_read)))
    assert outputs[0][0] == outputs[1][0]
    assert outputs[0][1] == pytest.approx(outputs[1][1], rel=1e-9)  # sums in another order
    assert outputs[1][2] < 0.7 * outputs[0][2]
    if "region" not in options:
        np.testing.assert_array_equal(load_zarr(out), denoise(island(fill, dtype), **options))


@pytest.mark.parametrize("grid", [(3, 2), (200, 300), (32, 16, 16), (4, 2, 30, 40, 50)])
def test_the_share_with_input_is_judged_from_a_few_shards(grid, monkeypatch):
    monkeypatch.setattr(window, "_SECONDS_TO_ASK", 100)
    stored = np.zeros(grid, bool)
    stored[..., grid[-2] // 3 : 2 * grid[-2] // 3, : grid[-1] // 2] = True
    share = share_with_input(grid, lambda box: not stored[box].any())
    assert share == pytest.approx(stored.mean(), rel=0.1)


def test_a_fill_value_that_is_dithered_is_still_computed(tmp_path):
    image, options = island(100.5, "f4"), {"dtype": "u2", "rounding": "dither"}
    source = save_zarr(tmp_path / "in.zarr", image, (64, 64), fill_value=100.5)
    denoise_file(source, tmp_path / "out.ome.zarr", quiet=True, **options)
    np.testing.assert_array_equal(
        result := load_zarr(tmp_path / "out.ome.zarr"), denoise(image, **options)
    )
    assert result[-64:, :64].mean() == 100.5


@pytest.mark.parametrize("kind", ["zarr", "shards", "zip", "http", "n5"])
def test_absence_is_known_chunk_by_chunk(kind, tmp_path):
    rng = np.random.default_rng(0)
    stored = rng.random((3, 4, 5)) < 0.1
    image = np.kron(stored, np.ones((2, 8, 8))).astype("u2")
    path = save_zarr(
        tmp_path / "in.zarr", image, (2, 8, 8), shards=(4, 16, 24) if kind == "shards" else None
    )
    with web_server(tmp_path) as server:
        if kind == "zip":
            zipped(path, path := tmp_path / "in.zip")
        elif kind == "n5":
            save_n5(path := tmp_path / "in.n5", "raw", image)
        pixels = (
            open_dataset(locate(f"{server.url}/in.zarr" if kind == "http" else path), None)
            .images[""]
            .pixels
        )
        answers = set()
        for _ in range(25):
            box = tuple(
                slice(*sorted(rng.choice(size + 1, 2, replace=False).tolist()))
                for size in image.shape
            )
            cells = tuple(
                slice(p.start // n * n, -(-p.stop // n) * n)
                for p, n in zip(box, pixels.chunks, strict=True)
            )
            answers.add(answer := is_absent(pixels, box))
            assert answer == (not image[cells].any())
    assert answers == {False, True}


def test_chunks_behind_a_broken_link_are_not_absent(tmp_path, cli):
    source = save_zarr(tmp_path / "in.zarr", island(0), (64, 64))
    command = ["denoise", source, tmp_path / "out.zarr"]
    assert cli(*command, "--part", "1/2").code == 0
    (source / "c/15").symlink_to(tmp_path / "unmounted")
    assert "behind a link" in cli(*command).err


def test_a_resume_notices_a_chunk_that_was_absent(tmp_path, cli, refused, monkeypatch):
    monkeypatch.setattr(
        "tiledmpg.run.input.fingerprint.MOST_FILES", 3
    )  # so only the pixels can tell
    source = save_zarr(tmp_path / "in.zarr", island(100), (64, 64), fill_value=100)
    command = ["denoise", source, tmp_path / "out.zarr"]
    assert cli(*command, "--part", "1/2").code == 0
    array = zarr.open_array(source, mode="r+")
    os.utime(min((source / "c/1").iterdir()), (0, 0))
    array[400, 10] = 101
    assert "input has changed" in refused(*command)
    array[400, 10] = 100
    assert cli(*command).code == 0
    np.testing.assert_array_equal(load_zarr(command[2]), denoise(island(100)))
