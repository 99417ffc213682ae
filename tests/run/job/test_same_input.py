"""Two inputs are the same only on evidence. One's result is never given out as the other's."""

import os
import shutil

import h5py
import numpy as np
import pytest
import tifffile
import zarr

from tests.helpers import load_zarr, noisy, save_zarr
from tests.run.job.test_overwriting import KNOWN, as_format_2
from tests.servers import before_file_calls, web_server

IMAGE = noisy((300, 300))
FLAGS = [*KNOWN, "--tile", "64"]


def as_from_an_archive(*paths):
    for file in (file for path in paths for file in (path, *path.rglob("*"))):
        os.utime(file, (1e9, 1e9))


@pytest.fixture(params=["small", "large", "web folders", "web files", "queries"])
def twins(request, tmp_path, monkeypatch):
    """Two inputs of one size and time, which differ in a pixel that only the first part reads."""
    kind, other = request.param, IMAGE.copy()
    other[5, 250] += 50
    name = "in.zarr" if kind == "web folders" else "in.tif"
    for folder, pixels in (("a", IMAGE), ("b", other)):
        (tmp_path / folder).mkdir()
        if name == "in.tif":
            tifffile.imwrite(tmp_path / folder / name, pixels)
        else:
            save_zarr(tmp_path / folder / name, pixels, (100, 100), compressors=None)
        as_from_an_archive(tmp_path / folder)
    if kind == "large":
        monkeypatch.setattr("tiledmpg.run.input.fingerprint._MOST_BYTES_HASHED", 0)
    with web_server(tmp_path) as web:
        root = web.url if kind.startswith("web") else tmp_path
        yield [
            f"{web.url}/{name}?id={n}" if kind == "queries" else f"{root}/{n}/{name}" for n in "ab"
        ]


def test_a_finished_output_is_not_the_twins(twins, cli, refused, tmp_path):
    out = tmp_path / "out.zarr"
    assert cli("denoise", twins[0], out, *FLAGS).code == 0
    assert "the input has changed" in refused("denoise", twins[1], out, *FLAGS)
    assert "already complete" in cli("denoise", twins[0], out, *FLAGS[:-3], *FLAGS[-2:]).out


def test_an_unfinished_job_is_not_finished_from_the_twin(twins, cli, refused, tmp_path):
    out = tmp_path / "out.zarr"
    assert cli("denoise", twins[0], out, *FLAGS, "--part", "1/2").code == 0
    assert "the input has changed" in refused("denoise", twins[1], out, *FLAGS)
    assert cli("denoise", twins[0], out, *FLAGS).code == 0


def test_a_twin_in_the_place_of_a_large_input(cli, refused, tmp_path, monkeypatch):
    monkeypatch.setattr("tiledmpg.run.input.fingerprint._MOST_BYTES_HASHED", 0)
    command = ["denoise", source := tmp_path / "in.npy", tmp_path / "out.zarr", *FLAGS]
    for pixels, run in ((IMAGE, cli), (IMAGE[::-1], refused)):
        np.save(source, pixels)
        as_from_an_archive(source)
        run(*command)
    assert (command[2] / "zarr.json").exists()


def test_a_job_without_finished_work_still_has_its_inputs_settings(cli, refused, tmp_path):
    for name, pixels in (("a.zarr", IMAGE), ("b.zarr", 9 * IMAGE)):
        save_zarr(tmp_path / name, pixels)
    with web_server(tmp_path) as web:
        cli("denoise", f"{web.url}/a.zarr", out := tmp_path / "out.zarr", "--part", "1/2")
        shutil.rmtree(out / ".tiledmpg/done", ignore_errors=True)
        refused("denoise", f"{web.url}/b.zarr", out)


@pytest.mark.parametrize("flags", [[], ["--part", "1/2"]])
def test_two_images_in_one_file(flags, cli, refused, tmp_path):
    with h5py.File(file := tmp_path / "two.h5", "w") as content:
        content["a/b"], content["b"] = IMAGE, IMAGE + 9
    out = tmp_path / "out.zarr"
    assert cli("denoise", file / "a/b", out, *FLAGS, *flags).code == 0
    refused("denoise", file / "b", out, *FLAGS)
    assert cli("denoise", f"{file}::a/b", out, *FLAGS).code == 0


def test_the_same_pixels_with_another_voxel_size(cli, refused, tmp_path):
    with web_server(tmp_path) as web:
        command = ["denoise", f"{web.url}/in.tif", tmp_path / "out.zarr", *FLAGS]
        for size, run in ((0.25, cli), (0.75, refused)):
            metadata = {"axes": "YX", "PhysicalSizeX": size, "PhysicalSizeY": size}
            tifffile.imwrite(tmp_path / "in.tif", IMAGE, ome=True, metadata=metadata)
            as_from_an_archive(tmp_path / "in.tif")
            run(*command)


def test_a_large_input_is_read_again_only_once_it_is_a_copy(cli, tmp_path, monkeypatch):
    """A sparse one, whose checksum must not depend on the windows either."""
    monkeypatch.setattr("tiledmpg.run.input.fingerprint._MOST_BYTES_HASHED", 0)
    sparse = np.pad(IMAGE, ((0, 900), (0, 700)))
    source, opened = save_zarr(tmp_path / "in.zarr", sparse, (100, 100)), []
    command = ["denoise", source, tmp_path / "out.zarr", "--tile", "128"]
    for part in ("1/3", "3/3", "2/3"):
        assert cli(*command, "--part", part, "--workers", part[0]).code == 0
    with before_file_calls(source / "c", lambda call, _: opened.append(call == "open")):
        assert "already complete" in cli(*command).out
    assert opened
    assert not any(opened)
    command[1] = shutil.copytree(source, tmp_path / "copy.zarr")
    assert "already complete" in cli(*command, "--memory", "400MB").out


def test_an_input_that_changed_and_was_restored_leaves_no_trace(cli, refused, tmp_path):
    source, pending = save_zarr(tmp_path / "in.zarr", IMAGE, (100, 100)), [1000]
    command = ["denoise", source, out := tmp_path / "out.zarr", *FLAGS]

    def change(*_):
        if pending and os.access(out / ".tiledmpg/job.json", os.F_OK):
            zarr.open_array(source, mode="r+")[...] = IMAGE + pending.pop()

    with before_file_calls(out, change):
        assert cli(*command, "--part", "1/2").code == 0
    zarr.open_array(source, mode="r+")[...] = IMAGE
    assert "changed within" in refused(*command)


def test_an_earlier_release_left_no_evidence_of_a_web_folder(cli, refused, tmp_path):
    save_zarr(tmp_path / "in.zarr", IMAGE)
    with web_server(tmp_path) as web:
        command = ["denoise", f"{web.url}/in.zarr", tmp_path / "out.zarr", *FLAGS]
        cli(*command)
        as_format_2(command[2])
        assert "0.2.0 stored nothing to show" in refused(*command)
    assert load_zarr(command[2]).shape == IMAGE.shape


def test_an_earlier_release_vouches_by_the_path_and_the_stamps(cli, refused, tmp_path, monkeypatch):
    monkeypatch.setattr("tiledmpg.run.input.fingerprint._MOST_BYTES_HASHED", 0)
    command = ["denoise", save_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "out.zarr"]
    cli(*command)
    as_format_2(command[2])
    assert "already complete" in cli(*command).out
    refused("denoise", shutil.copytree(command[1], tmp_path / "twin.zarr"), command[2])
