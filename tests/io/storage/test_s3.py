"""Object stores, against a moto server on loopback."""

import json
import os
import socket

import numpy as np
import pytest
import tifffile
import zarr

from tests.helpers import noisy, run, save_zarr
from tests.servers import s3_server
from tiledmpg import denoise

pytestmark = [pytest.mark.searches, pytest.mark.slow]

IMAGE = noisy((512, 600))


@pytest.fixture(scope="module")
def s3():
    """A file system with a bucket, and a function that runs the command against it."""
    with s3_server() as server:
        yield server.files, lambda *arguments: run(*arguments, env=dict(os.environ))


def test_zarr_in_and_out_with_resume(s3, tmp_path):
    files, command = s3
    files.put(
        str(save_zarr(tmp_path / "in.zarr", IMAGE, (128, 128))), "lab/in.zarr", recursive=True
    )
    job = ["denoise", "s3://lab/in.zarr", "s3://lab/out.ome.zarr/", "--tile", "128"]
    assert command(*job, "--part", "1/2").returncode == 0
    assert not json.loads(command("status", job[2], "--json").stdout)["complete"]
    files.pipe_file("lab/out.ome.zarr/0/c/0/0", b"cut")
    assert command(*job).returncode == 0
    assert command(*job, "--strength", "2").returncode == 2
    assert command("denoise", job[1], "s3://lab/in.zarr/inner", "--overwrite").returncode == 2
    files.get("lab/out.ome.zarr", str(tmp_path / "out"), recursive=True)
    assert sorted(os.listdir(tmp_path / "out")) == ["0", "1", "2", "zarr.json"]
    np.testing.assert_array_equal(
        zarr.open_array(tmp_path / "out/0", mode="r")[...], denoise(IMAGE)
    )
    assert command(*job, "--strength", "2", "--overwrite").returncode == 0


def test_tiff_in_and_out(s3, tmp_path):
    files, command = s3
    tifffile.imwrite(tmp_path / "in.tif", IMAGE, tile=(128, 128), compression="zlib")
    files.put_file(tmp_path / "in.tif", "lab/in.tif")
    outcome = command("denoise", "s3://lab/in.tif", "s3://lab/out.ome.tif")
    assert outcome.returncode == 0, outcome.stderr
    with files.open("lab/out.ome.tif") as file:
        np.testing.assert_array_equal(tifffile.imread(file), denoise(IMAGE))
    assert not files.exists("lab/out.ome.tif.partial")
    assert files.info("lab/out.ome.tif")["ContentType"] == "image/tiff"


def test_a_store_that_does_not_answer(s3, tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        endpoint = f"http://127.0.0.1:{reserved.getsockname()[1]}"
        dead = dict.fromkeys(("AWS_ENDPOINT_URL", "FSSPEC_S3_ENDPOINT_URL"), endpoint)
        environment = os.environ | dead
        outcome = run("status", "s3://lab/out.zarr", env=environment)
    assert (outcome.returncode, outcome.stderr.count("\n")) == (1, 1)
    assert outcome.stderr.startswith("error: The object store failed")


def test_a_missing_object_or_bucket(s3, tmp_path):
    _, command = s3
    source = save_zarr(tmp_path / "in.zarr", IMAGE)
    for paths in (
        ("s3://lab/absent.zarr", tmp_path / "out"),
        (source, "s3://no-such-bucket/out.zarr"),
    ):
        outcome = command("denoise", *paths)
        assert (outcome.returncode, outcome.stderr.count("\n")) == (2, 1), outcome.stderr
