"""An error is never taken for absence, nor absence for zeros."""

import errno
import itertools
import os
import re
from pathlib import Path

import fsspec
import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr

from tests.helpers import (
    load_zarr,
    noisy,
    records,
    save_linked_ome_tiff,
    save_ome_zarr,
    save_zarr,
    snapshot,
)
from tests.servers import before_file_calls, web_server
from tiledmpg import NoiseModel, denoise, denoise_file
from tiledmpg.core.boxes import whole
from tiledmpg.io.image.pixels import read_input
from tiledmpg.io.readers.opening import open_dataset
from tiledmpg.io.storage import faults
from tiledmpg.io.storage.locate import locate

IMAGE, SMALL = noisy((600, 600)), noisy((3, 8, 260))


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(faults, "RETRY_DELAYS", (0, 0, 0))


@pytest.fixture
def web(tmp_path):
    with web_server(tmp_path) as server:
        yield server


def failing(ending, status, times=10**9):
    """Trouble for the first requests whose path has an ending."""
    count = itertools.count()
    return lambda _, path: status if path.endswith(ending) and next(count) < times else None


def each_call_fails_at_first(error):
    """A hook that makes each distinct call fail the first time."""
    failed = set()

    def hook(name, path):
        call = name, re.sub(r"/([0-9a-f]{32}|tmp\w{8})\b", "/draft", path)
        if call not in failed:
            failed.add(call)
            return error()
        return None

    return hook


def io_error():
    raise OSError(errno.EIO, "Input/output error")


@pytest.mark.slow
@pytest.mark.parametrize("times", [1, 2])
@pytest.mark.parametrize("ending", ["in.zarr/.zattrs", "labels/.zgroup", "in.zarr/", "s0/0.0.0"])
def test_a_web_server_that_fails_briefly(ending, times, web, cli, tmp_path):
    """Twice is a HEAD and a GET, which fsspec makes one answer of."""
    save_ome_zarr(tmp_path / "in.zarr", SMALL, labels=SMALL // 99, axes="cyx")
    assert cli("denoise", f"{web.url}/in.zarr", tmp_path / "steady.zarr").code == 0
    web.trouble = failing(ending, 503, times)
    out = tmp_path / "out.zarr"
    assert cli("denoise", f"{web.url}/in.zarr", out).code == 0
    assert snapshot(out) == snapshot(tmp_path / "steady.zarr")
    np.testing.assert_array_equal(load_zarr(out), denoise(SMALL, axes="cyx"))
    np.testing.assert_array_equal(load_zarr(out / "labels/cells"), SMALL // 99)


@pytest.mark.slow
@pytest.mark.parametrize("status", [503, 403, "drop"])
@pytest.mark.parametrize("ending", ["in.zarr/.zattrs", "labels/.zgroup", "s0/0.0.0", "X/0.0"])
def test_a_web_server_that_goes_on_failing(ending, status, web, cli, tmp_path):
    save_ome_zarr(tmp_path / "in.zarr", SMALL, labels=SMALL // 99, axes="cyx")
    web.trouble = failing(ending, status)
    outcome = cli("denoise", f"{web.url}/in.zarr", tmp_path / "out.zarr")
    assert outcome.code in (1, 2)
    assert "Cannot read" in outcome.err
    assert "storage is reachable" in outcome.err
    assert not (tmp_path / "out.zarr/zarr.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize("trouble", [503, 429, "drop", "cut"])
@pytest.mark.parametrize("name", ["in.zarr", "in.tif", "sharded.zarr"])
def test_every_request_fails_at_first(name, trouble, web, cli, tmp_path):
    save_ome_zarr(tmp_path / "in.zarr", SMALL, labels=SMALL // 99, axes="cyx")
    save_zarr(tmp_path / "sharded.zarr", SMALL, (1, 8, 64), shards=(2, 8, 128))
    tifffile.imwrite(tmp_path / "in.tif", SMALL, ome=True, metadata={"axes": "CYX"})
    cli("denoise", f"{web.url}/{name}", tmp_path / "steady")
    web.trouble = each_call_fails_at_first(lambda: trouble)
    outcome = cli("denoise", f"{web.url}/{name}", tmp_path / "out")
    assert outcome.code == 0, outcome.err
    assert snapshot(tmp_path / "out") == snapshot(tmp_path / "steady")


@pytest.mark.slow
@pytest.mark.parametrize("lacks", ["has_ranges", "has_listings"])
def test_a_plain_web_server(lacks, web, tmp_path):
    save_zarr(tmp_path / "in.zarr", IMAGE, (64, 64), shards=(256, 256))
    setattr(web, lacks, False)
    denoise_file(f"{web.url}/in.zarr", tmp_path / "out.zarr", tile=128, quiet=True)
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), denoise(IMAGE))


@pytest.mark.parametrize("name", ["in.tif", "in.zarr"])
def test_a_server_that_forbids_what_it_lacks(name, web, tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", IMAGE)
    save_zarr(tmp_path / "in.zarr", IMAGE, zarr_format=2)
    web.trouble = lambda _, path: None if os.path.exists(f"{tmp_path}{path}") else 403
    denoise_file(f"{web.url}/{name}", tmp_path / "out.zarr", quiet=True)
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), denoise(IMAGE))


def test_only_the_links_to_a_folders_files_are_followed(web, tmp_path):
    source = save_ome_zarr(tmp_path / "in.zarr", SMALL[0])
    (source / "my notes #1.txt").write_text("kept")
    links = ["?C=N;O=D", "/", "../", "#top", "mailto:admin", "s0/", "my%20notes%20%231.txt"]
    (source / "index.html").write_text("".join(f'<a href="{link}">a</a>' for link in links))
    denoise_file(f"{web.url}/in.zarr", out := tmp_path / "out.zarr", quiet=True)
    assert sorted(os.listdir(out)) == ["0", "1", "my notes #1.txt", "zarr.json"]


def test_a_page_is_a_file_and_an_empty_folder_is_none(web, tmp_path):
    source = save_ome_zarr(tmp_path / "in.zarr", SMALL[0])
    (source / "report.html").write_text('<a href="plot.png">a</a>')
    (source / "empty").mkdir()
    denoise_file(f"{web.url}/in.zarr", out := tmp_path / "out.zarr", quiet=True)
    assert (out / "report.html").read_text() == (source / "report.html").read_text()
    assert not (out / "empty").is_file()


def test_a_pattern_in_a_url(web, tmp_path):
    for number, plane in enumerate(SMALL):
        tifffile.imwrite(tmp_path / f"my plane {number}.tif", plane)
    denoise_file(f"{web.url}/my%20plane%20*.tif", tmp_path / "out.zarr", quiet=True)
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), denoise(SMALL, axes="zyx"))


def test_the_first_releases_fingerprint_of_a_web_folder_was_chance(web, cli, tmp_path, monkeypatch):
    source = save_zarr(tmp_path / "in.zarr", IMAGE, (128, 128))
    command = ["denoise", f"{web.url}/in.zarr", tmp_path / "out.zarr"]
    with monkeypatch.context() as patch:
        patch.setattr("tiledmpg.run.job.stages.__version__", "0.1.0")
        patch.setattr("tiledmpg.run.input.fingerprint._digest", lambda _: "chance")
        assert cli(*command, "--part", "1/2").code == 0
    zarr.open_array(source)[0, 0] += 1
    assert "changed within" in cli(*command).err
    zarr.open_array(source)[0, 0] -= 1
    assert cli(*command).code == 0
    np.testing.assert_array_equal(load_zarr(command[2]), denoise(IMAGE))


def save_planes(folder):
    for number, plane in enumerate(SMALL):
        (folder / f"z{number}").mkdir(parents=True)
        PIL.Image.fromarray(plane).save(folder / f"z{number}/plane.png")
    return folder / "z*/plane.png"


INPUTS = {
    "ome-zarr": lambda path: save_ome_zarr(path, SMALL, labels=SMALL // 99, axes="cyx"),
    "linked tiffs": lambda path: save_linked_ome_tiff(path, SMALL),
    "a pattern": save_planes,
}


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")
def test_any_one_file_call_may_fail(kind, name, tmp_path, monkeypatch):
    """While an output is replaced, and while it is then found complete."""
    monkeypatch.setattr(faults, "RETRY_DELAYS", (0,) * 50)
    source, steady, unsteady = INPUTS[kind](tmp_path / "in"), tmp_path / "a", tmp_path / "b"
    options = {"noise": NoiseModel(2, 100, 3), "quiet": True}
    denoise_file(source, steady / name, **options)
    denoise_file(source, unsteady / name, strength=3, **options)
    for overwrite in (True, False):
        with before_file_calls(tmp_path, each_call_fails_at_first(io_error)):
            report = denoise_file(source, unsteady / name, overwrite=overwrite, **options)
        assert (report.plan is not None) == overwrite
        assert snapshot(unsteady) == snapshot(steady)


def test_a_plane_that_dask_image_fails_to_find(tmp_path):
    source = save_planes(tmp_path / "in")
    with before_file_calls(source.parent.parent, lambda call, _: call == "lstat" and io_error()):
        pixels = open_dataset(locate(source)).images[""].pixels
        np.testing.assert_array_equal(read_input(pixels, whole(SMALL.shape)), SMALL)


def when_opened(ending, action):
    """A hook that acts once, just before a file with this in its path is first read."""
    pending = [action]

    def hook(call, path):
        if call == "open" and ending in path and pending:
            pending.pop()()

    return hook


@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_bytes(b"junk")])
def test_a_lost_shard_never_becomes_zeros_in_the_pyramid(damage, version, cli, tmp_path):
    source, out = save_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "out.ome.zarr"
    flags = ["--ome-version", version, "--workers", "1"]
    cli("denoise", source, tmp_path / "whole.ome.zarr", *flags)
    shard = out / ("0/c/0/0" if version == "0.5" else "0/0/0")
    with before_file_calls(tmp_path, when_opened(str(shard), lambda: damage(shard))):
        outcome = cli("denoise", source, out, *flags)
    assert outcome.code == 1
    assert "Finished shards" in outcome.err
    assert "input" not in outcome.err.splitlines()[-1]
    assert cli("denoise", source, out, *flags).code == 0
    assert snapshot(out) == snapshot(tmp_path / "whole.ome.zarr")


def test_a_file_system_without_coroutines(tmp_path):
    memory, root = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    memory.put(str(save_zarr(tmp_path / "in.zarr", IMAGE)), f"{root}/in.zarr", recursive=True)
    for strength in (2, 1):
        out = f"{root}/out.ome.zarr"
        denoise_file(f"{root}/in.zarr", out, strength=strength, overwrite=True, quiet=True)
    memory.get(out, str(tmp_path / "out"), recursive=True)
    memory.rm(root, recursive=True)
    assert sorted(os.listdir(tmp_path / "out")) == ["0", "1", "2", "zarr.json"]
    np.testing.assert_array_equal(load_zarr(tmp_path / "out"), denoise(IMAGE))


def test_an_input_that_a_server_no_longer_finds_is_not_read_as_zeros(web, cli, tmp_path):
    save_zarr(tmp_path / "in.zarr", IMAGE, (128, 128))
    out = tmp_path / "out.zarr"
    web.trouble = lambda *_: 404 if (out / ".tiledmpg/job.json").exists() else None
    outcome = cli("denoise", f"{web.url}/in.zarr", out)
    assert (outcome.code, records(out)) == (1, [])
    assert "not there any more" in outcome.err


@pytest.mark.parametrize("linked", ["c/1/1", "c/1"])
def test_a_broken_link_is_no_absent_chunk(linked, cli, tmp_path):
    source = save_zarr(tmp_path / "in.zarr", IMAGE, (300, 300))
    (source / linked).rename(tmp_path / "away")
    (source / linked).symlink_to(tmp_path / "other disk")
    assert "link" in cli("denoise", source, tmp_path / "out.zarr").err.splitlines()[-1]
    (tmp_path / "away").rename(tmp_path / "other disk")
    assert cli("denoise", source, tmp_path / "out.zarr").code == 0


def test_a_broken_link_beside_the_image_is_named(cli, tmp_path):
    source = save_ome_zarr(tmp_path / "in.zarr", SMALL[0])
    (source / "raw").symlink_to(tmp_path / "other disk")
    outcome = cli("denoise", source, tmp_path / "out.zarr", "--quiet")
    assert outcome.code == 0
    assert f"{source}/raw is a link" in outcome.err


def test_a_shard_that_ends_after_its_index_is_not_read_as_zeros(cli, tmp_path):
    shards = {"shape": (600, 600), "index_location": "start"}
    source = save_zarr(tmp_path / "in.zarr", IMAGE, (300, 300), shards=shards)
    os.truncate(source / "c/0/0", 4 * 16 + 4)
    outcome = cli("denoise", source, tmp_path / "out.zarr", "--region", "y=0:200,x=0:200")
    assert outcome.code == 1
    assert "cut short" in outcome.err


def test_the_sample_does_not_pass_over_what_the_storage_withheld(web, cli, tmp_path):
    save_zarr(tmp_path / "in.zarr", np.tile(IMAGE, (2, 2)), (512, 512))
    web.trouble = failing("c/1/1", 503, times=len(faults.RETRY_DELAYS) + 1)
    assert cli("denoise", f"{web.url}/in.zarr", tmp_path / "out.zarr").code == 1
    assert not (tmp_path / "out.zarr").exists()


def test_an_input_that_cannot_be_read_has_not_changed(cli, tmp_path):
    source, out = save_zarr(tmp_path / "in.zarr", IMAGE, (300, 300)), tmp_path / "out.zarr"
    cli("denoise", source, out, "--part", "1/2")
    (source / "zarr.json").touch()
    kept, opens = snapshot(out), itertools.count()

    def fails_after_the_fingerprint(call, path):
        if call == "open" and next(opens):
            io_error()

    with before_file_calls(source / "c/0/0", fails_after_the_fingerprint):
        outcome = cli("denoise", source, out, "--overwrite")
    assert (outcome.code, snapshot(out)) == (1, kept)


def test_old_shards_that_cannot_be_removed_stop_the_job(cli, tmp_path):
    """They would show through wherever the new result is blank."""
    out, blank = tmp_path / "out.zarr", save_zarr(tmp_path / "blank.zarr", 0 * IMAGE)
    assert cli("denoise", save_zarr(tmp_path / "in.zarr", IMAGE), out).code == 0
    with before_file_calls(out / "c", lambda call, _: call == "unlink" and io_error()):
        assert cli("denoise", blank, out, "--overwrite").code == 1
    assert cli("denoise", blank, out).code == 0
    assert not zarr.open_array(out)[...].any()
