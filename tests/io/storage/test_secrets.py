"""A password or a signed query reaches the server, and nothing that is printed or stored."""

import itertools
import json
import logging
import os
import pickle
import traceback
from pathlib import Path

import pytest
import tifffile
from distributed import Client, LocalCluster

import tiledmpg
from tests.helpers import noisy, run, save_ome_zarr
from tests.servers import MISHAPS, s3_server, steady, web_server
from tiledmpg.core.redaction import Url
from tiledmpg.engine.ledger.receipts import sealed
from tiledmpg.io.storage import faults
from tiledmpg.io.storage.locate import locate

SECRET = "hunter2"
IMAGE = noisy((40, 64))
KNOWN = ["--gain", "2", "--offset", "100", "--read-noise", "3"]
TROUBLES = [None, 400, 401, 403, 404, 429, 500, 503, *MISHAPS]


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(faults, "RETRY_DELAYS", (0,))


@pytest.fixture(scope="module")
def web(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    save_ome_zarr(folder / "in.zarr", IMAGE, chunks=(40, 32))
    tifffile.imwrite(folder / "in.tif", IMAGE)
    (folder / "list.txt").write_text("in.tif\nabsent.tif")
    (folder / "noise.json").write_text('{"gain": 2}')
    with web_server(folder) as server:
        yield server


@pytest.fixture
def signed(web, tmp_path, monkeypatch):
    """Gives the URL of a served file, with the secret twice."""
    monkeypatch.chdir(tmp_path)
    yield lambda name: f"{web.url.replace('//', f'//me:{SECRET}@')}/{name}?sig={SECRET}%2F&v=1"
    web.trouble = steady


def stored(folder):
    files = [file for file in Path(folder).rglob("*") if file.is_file()]
    return "".join(f"{file}{file.read_bytes()}" for file in files)


def commands(url):
    yield ["denoise", url("in.zarr"), "out.zarr", "--json", *KNOWN]
    yield ["denoise", url("in.tif"), "out.tif", *KNOWN]
    yield ["denoise", url("in.tif"), "dry.zarr", "--dry-run", "--noise", url("noise.json")]
    yield ["denoise", url("in.tif"), "maps.zarr", "--offset-map", url("in.tif"), "--dry-run"]
    yield ["denoise", url("in.tif"), url("out.zarr"), *KNOWN]
    yield ["batch", url("in.zarr"), url("absent.tif"), "--out", "a", "--json", *KNOWN]
    yield ["batch", f"@{url('list.txt')}", "--out", "b", "--noise-from", "shared", *KNOWN]
    yield ["batch", url("in.tif"), "--out", url("results")]
    yield ["estimate", url("in.zarr"), "--json", "noise.json"]
    yield ["estimate", url("in.tif"), "--json", url("noise.json")]
    yield ["preview", url("in.zarr"), "look.png", *KNOWN]
    for target in ("out.zarr", "out.tif", "a", "b", url("in.zarr")):
        yield ["status", target]
        yield ["status", target, "--json"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "when"),
    [(None, ""), *itertools.product(TROUBLES[1:], ["always", "for chunks", "in the job"])],
)
def test_no_command_shows_it_whatever_fails(trouble, when, web, signed, cli, caplog, tmp_path):
    queries = []

    def troubled(_, address):
        queries.append(SECRET in address)
        is_running = any(tmp_path.glob("**/.tiledmpg/job.json")) if when == "in the job" else False
        is_chunk = when == "for chunks" and "/s0/0." in address
        return trouble if when == "always" or is_chunk or is_running else None

    web.trouble = troubled
    outcomes = [
        cli(*command)
        for command in commands(signed)
        if when != "in the job" or command[0] != "preview"
    ]
    assert any(queries)
    assert trouble or [each.code for each in outcomes[:4]] == [0] * 4
    assert SECRET not in f"{outcomes}{caplog.text}{stored(tmp_path)}"


@pytest.mark.slow
@pytest.mark.parametrize("trouble", [403, "loop"])
def test_nor_does_a_traceback(trouble, web, signed):
    web.trouble = lambda *_: trouble
    outcome = run("denoise", signed("in.tif"), "out", env=os.environ | {"PYTHONDEVMODE": "1"})
    assert "Traceback" in outcome.stderr
    assert SECRET not in outcome.stderr


@pytest.mark.parametrize(
    "url",
    [
        "http://me:{}@127.0.0.1:1/in.tif",
        "http://{}@127.0.0.1:1/in.tif",
        "http://me:a/{}#?@127.0.0.1:1/in.tif",
        "http://me:a@{} b@127.0.0.1:1/in.tif",
        "http://127.0.0.1:1/in.tif?eyJh.{}.signature",
        "http://me:12/{}@127.0.0.1:1/in.tif",
        "http://me:a@{}/b@127.0.0.1:1/in.tif",
        "http://me:[{}]::@127.0.0.1:1/in.tif",
        "http://127.0.0.1:1/my file.tif?eyJh.{}.abc",
        "me:{}@127.0.0.1:1/in.tif",
        "127.0.0.1:1/in.tif?sig={}",
        "http://127.0.0.1:1/z??.tif?token={}",
        "http://127.0.0.1:1/in.tif#token={}",
        "http://127.0.0.1:port/in.tif?token={}",
        "http:/me:{}@127.0.0.1:1/in.tif",
        "htp://me:{}@127.0.0.1:1/in.tif",
        "simplecache::http://me:{}@127.0.0.1:1/in.tif",
        "zip://in.zarr::http://127.0.0.1:1/in.zip?sig={}",
        "memory://bucket/in.zarr?sig={}",
    ],
)
def test_however_the_url_is_typed(url, cli, tmp_path):
    url = url.format(SECRET)
    outcomes = [cli("denoise", url, tmp_path / "out"), cli("batch", url, "--out", tmp_path / "b")]
    outcomes += [cli("status", "x", url)] * (":/" in url)
    assert all(each.code for each in outcomes)
    assert SECRET not in f"{outcomes}{stored(tmp_path)}"


@pytest.mark.parametrize(
    "url",
    [
        "http://127.0.0.1:1/me@lab.org/in.tif",
        "http://localhost:1/me@lab.org/in.tif",
        "http://server:1/in@2x.tif",
        "http://server/t?/z??.tif",
        "s3://lab/z?_w=1.tif",
        "abfs://images@lab.dfs.core.windows.net/in.zarr",
    ],
)
def test_what_is_no_secret_stays(url):
    assert Url.parse(url) == (url, "", "")


def test_keys_in_the_url_of_a_bucket(cli, tmp_path):
    with s3_server():
        outcome = cli("batch", f"s3://key:a{SECRET}@lab/in.tif", "--out", tmp_path)
    assert outcome.code == 1
    assert SECRET not in f"{outcome}{stored(tmp_path)}"


def test_python_callers_do_not_get_it(web, signed):
    report = tiledmpg.denoise_file(signed("in.tif"), "out.zarr", quiet=True)
    place = locate(signed("in.tif"))
    assert pickle.loads(pickle.dumps(place / "..")).query == place.query
    with pytest.raises(tiledmpg.BatchError) as caught:
        tiledmpg.denoise_files(signed("absent.tif"), "results", quiet=True)
    said = traceback.format_exception(caught.value)
    assert SECRET not in f"{report}{place}{place!r}{said}{caught.value.failures}"


def test_a_clusters_log_does_not_get_it(web, signed, tmp_path):
    """Dask logs a task that fails, with its arguments."""
    web.trouble = lambda *_: 404 if (tmp_path / "out.zarr/.tiledmpg/job.json").exists() else None
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    loopback |= {"protocol": "tcp", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, silence_logs=logging.ERROR, **loopback) as cluster,
        Client(cluster) as client,
    ):
        with pytest.raises(tiledmpg.JobError):
            tiledmpg.denoise_file(signed("in.zarr"), "out.zarr", quiet=True)
        logs = f"{client.get_worker_logs()}{client.get_scheduler_logs()}"
    assert "Compute Failed" in logs
    assert SECRET not in logs


def test_what_an_earlier_release_stored_is_not_shown_again(signed, cli, tmp_path):
    cli("batch", signed("absent.tif"), "--out", "results")
    (file,) = (tmp_path / "results/.tiledmpg-batch/outcomes").iterdir()
    content = {"rows": [], "error": f"Cannot read {signed('absent.tif')} (403)."}
    file.write_text(json.dumps(sealed({"format": 1, "content": content})))
    said = cli("status", "results").out
    assert "absent.tif (403)" in said
    assert SECRET not in said
