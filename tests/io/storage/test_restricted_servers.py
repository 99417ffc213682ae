"""Servers that list nothing, and addresses with a query."""

import itertools
import os
import time

import numpy as np
import pytest
import tifffile

from tests.helpers import load_zarr, noisy, save_ome_zarr, save_zarr
from tests.io.readers.reading import Read
from tests.io.readers.writing import save_n5, spim_xml, zipped
from tests.servers import s3_server, web_server
from tiledmpg import InputError, denoise
from tiledmpg.io.storage import faults

VOLUME = noisy((3, 40, 64))
VOLUME[:, :, 32:] = 0  # chunks that have no file


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(faults, "RETRY_DELAYS", (0, 0, 0))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    save_ome_zarr(folder / "in.zarr", VOLUME, VOLUME // 99, "zyx", chunks=(3, 40, 32))
    zipped(folder / "in.zarr", folder / "in.zip")
    tifffile.imwrite(folder / "in.tif", VOLUME, ome=True, metadata={"axes": "ZYX"})
    save_n5(folder / "in.n5", "setup0/timepoint0/s0", VOLUME)
    (folder / "in.xml").write_text(spim_xml(VOLUME.shape, "<n5>in.n5</n5>"), "utf-8")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", ["in.zarr", "in.zarr/s0", "in.zip", "in.tif", "in.xml"])
@pytest.mark.parametrize("forbids", ["folders", "all but files", "all without the query"])
def test_a_web_server_that_forbids(forbids, name, folder):
    def trouble(_, address):
        path, _, query = address.partition("?")
        is_forbidden = {
            "folders": os.path.isdir(f"{folder}{path}"),
            "all but files": not os.path.isfile(f"{folder}{path}"),
            "all without the query": query != "download=1",
        }
        return 403 if is_forbidden[forbids] else None

    with web_server(folder) as web:
        web.trouble = trouble
        url = f"{web.url}/{name}" + "?download=1" * ("query" in forbids)
        hides_chunks = forbids == "all but files" and name not in ("in.zip", "in.tif")
        if hides_chunks:
            with pytest.raises(OSError, match="403"):
                Read(url)
        read = Read(url, forbidden_is_absent=hides_chunks).holds(VOLUME, "zyx")
    assert ("taken as empty" in read.warnings) == hides_chunks
    assert ("tables" in read.warnings) == (name == "in.zarr")
    assert list(read.image.labels) == ["cells"] * (name in ("in.zarr", "in.zip"))


def test_a_server_that_forbids_everything_is_not_said_to_lack_the_input(folder):
    with web_server(folder) as web:
        web.trouble = lambda *_: 403
        with pytest.raises(InputError, match="you may read it"):
            Read(f"{web.url}/in.zarr")


def refusing_from(first, count, otherwise=lambda _: None):
    """As an expired token does: all requests, for a while."""
    requests = itertools.count()
    return lambda _, path: 403 if first <= next(requests) < first + count else otherwise(path)


@pytest.mark.slow
@pytest.mark.parametrize("hides_absence", [False, True])
@pytest.mark.parametrize("name", ["in.zarr", "in.xml"])
def test_a_brief_refusal_at_any_moment_loses_nothing(name, hides_absence, folder, monkeypatch):
    monkeypatch.setattr(faults, "RETRY_DELAYS", (0,) * 12)

    def usually(path):
        return 403 if hides_absence and not os.path.isfile(f"{folder}{path}") else None

    def read():
        found = Read(f"{web.url}/{name}", forbidden_is_absent=hides_absence).holds(VOLUME, "zyx")
        return found.steps, found.warnings, list(found.image.labels), list(found.image.companions)

    with web_server(folder) as web:
        asked = []
        web.trouble = lambda _, path: asked.append(path) or usually(path)
        expected = read()
        for first in range(0, len(asked), 1 + len(asked) // (8 if hides_absence else 24)):
            web.trouble = refusing_from(first, 3 + first % 9, usually)
            assert read() == expected, first


@pytest.mark.parametrize("first", range(3))
def test_refusals_from_before_any_file_was_served_are_no_absence(first, folder, monkeypatch):
    """The first two requests find that there is no zarr.json."""
    monkeypatch.setattr(faults, "RETRY_DELAYS", (0,) * 12)
    with web_server(folder) as web:
        for count in (10, 25, 60, 90):
            web.trouble = refusing_from(first, count)
            Read(f"{web.url}/in.zarr/s0").holds(VOLUME, "zyx")


def test_half_a_second_of_refusals_never_becomes_pixels(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(faults, "RETRY_DELAYS", (0.25, 1))
    image, out, began = noisy((600, 600)), tmp_path / "out.zarr", []
    save_zarr(tmp_path / "in.zarr", image, (150, 150))

    def expired(_, path):
        if not began and "/c/" in path and (out / ".tiledmpg/job.json").exists():
            began.append(time.monotonic())
        is_over = not began or time.monotonic() > began[0] + 0.5
        return None if is_over or path.endswith("zarr.json") else 403

    with web_server(tmp_path) as web:
        web.trouble = expired
        assert cli("denoise", f"{web.url}/in.zarr", out).code == 0
    assert began
    np.testing.assert_array_equal(load_zarr(out), denoise(image))


def test_refused_metadata_is_not_absent_where_the_server_can_tell(folder):
    with web_server(folder) as web:
        web.trouble = lambda _, path: 403 if ".zattrs" in path else None
        with pytest.raises(InputError, match="403"):
            Read(f"{web.url}/in.zarr")


def test_a_refused_chunk_is_empty_only_on_the_users_word(folder, cli, tmp_path):
    with web_server(folder) as web:
        web.trouble = lambda _, path: None if os.path.isfile(f"{folder}{path}") else 403
        command = ["denoise", f"{web.url}/in.zarr/s0", out := tmp_path / "out.zarr"]
        stopped = cli(*command)
        assert (stopped.code, (out / "zarr.json").exists()) == (1, False)
        assert "--forbidden-is-absent" in stopped.err
        assert cli(*command, "--forbidden-is-absent").code == 0
        np.testing.assert_array_equal(load_zarr(out), denoise(VOLUME, axes="zyx"))
        # This server can tell the two apart, so its refusal is one.
        web.trouble = lambda _, path: 403 if path.endswith("/0.0.0") else None
        assert cli(*command[:2], tmp_path / "other.zarr", "--forbidden-is-absent").code != 0


@pytest.mark.slow
def test_a_bucket_without_the_right_to_list(folder, cli, tmp_path):
    def as_s3_does(_, address):
        key = address.partition("?")[0].removeprefix("/lab/unlisted")
        return None if os.path.isfile(f"{folder}{key}") else 403

    with s3_server() as s3:
        for file in filter(os.path.isfile, folder.rglob("*")):
            s3.files.put_file(str(file), f"lab/unlisted/{file.relative_to(folder)}")
        s3.trouble = as_s3_does
        for name in ("in.zarr", "in.tif"):
            outcome = cli(
                *(job := ["denoise", f"s3://lab/unlisted/{name}", tmp_path / f"{name}.zarr"])
            )
            if name == "in.zarr":
                assert outcome.code == 1
                outcome = cli(*job, "--forbidden-is-absent")
            assert outcome.code == 0, outcome.err
            np.testing.assert_array_equal(
                load_zarr(tmp_path / f"{name}.zarr"), denoise(VOLUME, axes="zyx")
            )
