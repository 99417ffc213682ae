"""A sound job completes, on any storage and whatever its image shows."""

import errno
import json
import os
import shutil
import time

import numpy as np
import pytest
import scipy.ndimage
import tifffile
import zarr
from dask.callbacks import Callback

from tests import ome
from tests.helpers import load_zarr, noisy, save_ome_zarr, save_zarr, snapshot
from tests.servers import before_file_calls
from tiledmpg import NoiseModel, denoise, denoise_file, estimate_noise
from tiledmpg.synthetic import photograph

pytestmark = [pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning"), pytest.mark.searches]

IMAGE = noisy((600, 1100))


@pytest.mark.slow
def test_two_workers_on_a_slow_disk(tmp_path):
    source = save_zarr(tmp_path / "in.zarr", np.tile(IMAGE, (2, 2)), (512, 512))
    with before_file_calls(tmp_path, lambda *_: time.sleep(0.005)):
        denoise_file(source, tmp_path / "out.ome.zarr", workers=2, quiet=True)
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.ome.zarr"), denoise(load_zarr(source)))


@pytest.mark.parametrize(
    ("name", "version"), [("out.zarr", "0.5"), ("out.zarr", "0.4"), ("out.tif", "0.5")]
)
@pytest.mark.parametrize("blank", ["rounded to zeros", "inside padding"])
def test_a_blank_result(blank, name, version, cli, tmp_path):
    pixels, flags = (
        np.random.default_rng(0).poisson(0.05, (600, 600)).astype("u2"),
        ["--rounding", "nearest"],
    )
    if blank == "inside padding":
        pixels, flags = np.pad(IMAGE, ((0, 600), (0, 0))), ["--region", "y=600:1200,x=0:600"]
    tifffile.imwrite(tmp_path / "in.tif", pixels)
    command = ["denoise", tmp_path / "in.tif", tmp_path / name, "--ome-version", version, *flags]
    outcome = cli(*command)
    assert outcome.code == 0, outcome.err
    if name.endswith(".tif"):
        levels = ome.read_tiff(tmp_path / name)[0]
    else:
        levels = [np.array(level.data) for level in ome.read_zarr(tmp_path / name)[0]]
    assert [(len(level), level.any()) for level in levels] == [(n, False) for n in (600, 300, 150)]
    assert "already complete" in cli(*command).out


def test_a_plate_with_a_blank_field_and_blank_labels(tmp_path):
    wells = [{"path": "A/1", "rowIndex": 0, "columnIndex": 0}]
    plate = {"rows": [{"name": "A"}], "columns": [{"name": "1"}], "wells": wells}
    root = zarr.create_group(source := tmp_path / "in.zarr", attributes={"plate": plate})
    root.create_group("A/1", attributes={"well": {"images": [{"path": "0"}, {"path": "1"}]}})
    field = IMAGE[:300, :300]
    save_ome_zarr(source / "A/1/0", field, labels=0 * field, zarr_format=3)
    save_ome_zarr(source / "A/1/1", 0 * field, zarr_format=3)
    denoise_file(source, out := tmp_path / "out.zarr", quiet=True)
    ome.validate_zarr(out, "HCS")
    assert load_zarr(out / "A/1/0/1").all()
    assert not load_zarr(out / "A/1/1/1").any()
    assert not load_zarr(out / "A/1/0/labels/cells/1").any()


@pytest.mark.slow
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("unlisted", ["0", "2", "0/nested", "Labels"])
def test_nothing_copied_takes_the_name_of_something_written(unlisted, zarr_format, tmp_path):
    source = save_ome_zarr(tmp_path / "in.zarr", IMAGE, IMAGE // 99, zarr_format=zarr_format)
    root = zarr.open_group(source)
    root.create_array(unlisted, data=np.tile(IMAGE, (2, 1)), chunks=(512, 512))
    report = denoise_file(source, out := tmp_path / "out.zarr", quiet=True)
    levels = ome.read_zarr(out)[0]
    np.testing.assert_array_equal(levels[0].data, denoise(IMAGE))
    assert [repr(unlisted.partition("/")[0]) in text for text in report.warnings] == [True]
    shutil.rmtree(source / unlisted.partition("/")[0])
    denoise_file(source, clean := tmp_path / "clean.zarr", quiet=True)
    assert snapshot(out) | {"zarr.json": None} == snapshot(clean) | {"zarr.json": None}


@pytest.mark.parametrize(
    "name", ["o.zip", "o.ozx", "o.h5", "o.npy", "o.png", "o.zarr.ZIP/", "o.n5", "o.ome.btf"]
)
def test_a_name_that_promises_another_format_is_refused(name, refused, tmp_path):
    said = refused("denoise", save_zarr(tmp_path / "in.zarr", IMAGE), f"{tmp_path}/{name}")
    assert all(ending in said for ending in (".ome.zarr", ".ome.tif"))


@pytest.mark.parametrize("name", ["dose_0.5", "scan.denoised", "scan.h5.zarr", "h5"])
def test_other_names_are_zarr_folders(name, cli, tmp_path):
    assert cli("denoise", save_zarr(tmp_path / "in.zarr", IMAGE[:9]), tmp_path / name).code == 0
    assert (tmp_path / name / "zarr.json").is_file()


def test_a_job_that_was_begun_under_such_a_name_goes_on(cli, tmp_path):
    source = save_zarr(tmp_path / "in.zarr", IMAGE)
    cli("denoise", source, tmp_path / "out.zarr", "--part", "1/2")
    out = (tmp_path / "out.zarr").rename(tmp_path / "out.h5")
    assert cli("denoise", source, out).code == 0
    np.testing.assert_array_equal(load_zarr(out), denoise(IMAGE))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(64, 64), (300, 300), (20, 128, 128)])
@pytest.mark.parametrize(
    ("offset", "gain", "photons"), [(0, 1, 100), (100, 2, 50.1), (0, 0.1, 2003)]
)
def test_a_flat_image_raises_no_alarm(offset, gain, photons, shape, tmp_path):
    for seed in range(3):
        counts = np.random.default_rng(seed).poisson(photons, shape)
        pixels = np.rint(offset + gain * counts).astype("u2")
        source, out = save_zarr(tmp_path / f"in{seed}.zarr", pixels), tmp_path / f"out{seed}.zarr"
        report = denoise_file(source, out, quiet=True)
        assert report.warnings == ()
        change = load_zarr(out).mean() / pixels.mean() - 1
        assert report.checks[0].intensity_change == pytest.approx(change, abs=1e-6)


@pytest.mark.parametrize("known", [{}, {"read_noise": 2}, {"offset": 100}, {"gain": 2}])
def test_a_flat_image_is_smoothed_whatever_is_known_of_the_camera(known, tmp_path):
    pixels = photograph(np.full((256, 256), 8), NoiseModel(2, 100, 2))
    source, out = save_zarr(tmp_path / "in.zarr", pixels), tmp_path / "out.zarr"
    assert denoise_file(source, out, dtype="f4", quiet=True, **known).warnings == ()
    assert load_zarr(out).std() < 0.15 * pixels.std()


def test_a_dark_frame_gives_its_offset_and_read_noise():
    model = estimate_noise(photograph(np.zeros((256, 256)), NoiseModel(2, 100, 3)))
    assert (model.gain, model.offset, model.read_noise) == pytest.approx((0, 100, 3), abs=0.15)


@pytest.mark.parametrize("dtype", ["i8", "u8"])
def test_a_tiff_of_wide_integers(dtype, tmp_path):
    """tifffile gives them a dtype that equals NumPy's usual one, and that Zarr does not know."""
    tifffile.imwrite(tmp_path / "in.tif", pixels := IMAGE[:64, :64].astype(dtype))
    denoise_file(tmp_path / "in.tif", tmp_path / "out.zarr", quiet=True)
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), denoise(pixels))


def test_the_sizes_of_the_chunk_files_do_not_change_a_sparse_image(tmp_path):
    points = np.zeros((2100, 2100), np.float32)
    points[tuple(np.random.default_rng(2).integers(0, 2100, (2, 40)))] = 300
    pixels = photograph(2 + scipy.ndimage.gaussian_filter(points, 1.3), seed=2)
    denoise_file(save_zarr(tmp_path / "in.zarr", pixels, (256, 256)), tmp_path / "out", quiet=True)
    np.testing.assert_array_equal(load_zarr(tmp_path / "out"), denoise(pixels))


def test_a_disk_that_cannot_flush_or_link(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    source = save_zarr(tmp_path / "in.zarr", IMAGE)
    monkeypatch.setattr(os, "fsync", unsupported)
    monkeypatch.setattr(os, "link", unsupported)
    assert denoise_file(source, tmp_path / "out.zarr", quiet=True).complete


def test_the_callbacks_of_dask_are_left_alone(tmp_path):
    """Dask swaps them out while a graph runs. Two threads that do so lose them."""
    source, seen = save_zarr(tmp_path / "in.zarr", IMAGE), []
    with Callback(start=seen.append):
        before = set(Callback.active)
        denoise_file(source, tmp_path / "out.zarr", workers=4, tile=64, quiet=True)
        assert (Callback.active, seen) == (before, [])


def test_real_files_with_a_blank_result_or_an_unlisted_level(data, cli, tmp_path):
    for name in ("dim.tif", "unlisted_level.zarr"):
        outcome = cli("denoise", data / "awkward" / name, tmp_path / f"{name}.ome.zarr", "--json")
        level = ome.read_zarr(tmp_path / f"{name}.ome.zarr")[0][0]
        assert list(np.array(level.data).shape) == json.loads(outcome.out)["shape"]
