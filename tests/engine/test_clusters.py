"""Every way to run a job gives the same bytes, also when workers really die."""

import contextlib
import json
import os
import shutil
import socket
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster, Security

import tiledmpg
from tests.helpers import load_zarr, noisy, records, run, save_zarr, snapshot, started, wait_for
from tiledmpg import denoise, denoise_file
from tiledmpg.engine.pools import clusters

pytestmark = pytest.mark.searches

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SLOW = ["--iterations", "40", "--tile", "128", "--memory", "400MB"]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    source = save_zarr(
        folder / "in.zarr", noisy((12, 270, 400)), (8, 64, 64), dimension_names=list("zyx")
    )
    denoise_file(source, folder / "out.ome.zarr", workers=1, quiet=True)
    return source, snapshot(folder / "out.ome.zarr")


@pytest.fixture(scope="module")
def slow_job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slow")
    source = save_zarr(folder / "in.zarr", np.tile(noisy((1024, 1024)), (2, 2)), (128, 128))
    denoise_file(source, folder / "out.zarr", iterations=40, tile=128, quiet=True)
    return source, snapshot(folder / "out.zarr")


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's file and process, and a function that adds a worker."""
    file = tmp_path / "scheduler.json"
    with contextlib.ExitStack() as stack:
        log = stack.enter_context((tmp_path / "dask.log").open("w"))

        def start(*arguments, **options):
            flags = [*arguments, "--scheduler-file", file, *LOOPBACK]
            return stack.enter_context(
                started(*flags, command=DASK, stdout=log, stderr=log, cwd=tmp_path, **options)
            )

        def add_worker(*more, **options):
            return start("worker", "--nthreads", "1", "--no-nanny", *more, **options)

        scheduler = start("scheduler", "--port", "0")
        wait_for(lambda: file.exists() and file.read_text().strip().endswith("}"))
        yield file, scheduler, add_worker


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--workers 2",
        "--workers 7",
        "--workers 3 --memory 450MB",
        "--scheduler processes --workers 2",
    ],
)
def test_local_schedulers(flags, job, tmp_path):
    outcome = run("denoise", job[0], tmp_path / "out.ome.zarr", *flags.split())
    assert outcome.returncode == 0, outcome.stderr
    assert ("Dashboard: http://127.0.0.1:" in outcome.stderr) == ("processes" in flags)
    assert snapshot(tmp_path / "out.ome.zarr") == job[1]


@pytest.mark.parametrize("order", [(3, 1, 2), (1, 0, 2)])
def test_a_job_array_in_turn(order, job, cli, tmp_path):
    out = tmp_path / "out.ome.zarr"
    reports = [
        json.loads(
            cli("denoise", job[0], out, "--part", f"{i}/3", "--workers", i + 1, "--json").out
        )
        for i in order
    ]
    assert [report["complete"] for report in reports] == [False, False, True]
    assert snapshot(out) == job[1]


@pytest.mark.slow
def test_a_job_array_at_once_with_more_parts_than_work(job, tmp_path):
    out = tmp_path / "out.ome.zarr"
    with contextlib.ExitStack() as stack:
        parts = [
            stack.enter_context(started("denoise", job[0], out, "--part", f"{i}/5", "--overwrite"))
            for i in range(5)
        ]
        said = [part.communicate(timeout=200)[1] for part in parts]
        assert [part.returncode for part in parts] == [0] * 5, said
    assert snapshot(out) == job[1]


def test_an_external_scheduler_by_file_and_by_address(job, cluster, tmp_path, cli):
    file, _, add_worker = cluster
    add_worker()
    for name, scheduler in (("a", file), ("b", json.loads(file.read_text())["address"])):
        assert (
            cli("denoise", job[0], tmp_path / f"{name}.ome.zarr", "--scheduler", scheduler).code
            == 0
        )
        assert snapshot(tmp_path / f"{name}.ome.zarr") == job[1]


@pytest.mark.slow
def test_a_bundle_has_many_windows_and_stops_when_it_is_withdrawn(slow_job, cluster, tmp_path):
    file, _, add_worker = cluster
    add_worker()
    script = (
        "import sys; from tiledmpg.cli.main import main;"
        "from tiledmpg.engine.pools import clusters;"
        "clusters.Cluster.bundling = lambda _: (1e9, 1e-9); main(sys.argv[1:])"
    )
    flags = ["denoise", slow_job[0], out := tmp_path / "out.zarr", "--scheduler", file, *SLOW]
    with Client(scheduler_file=file) as client:

        def running():
            return sum(client.run(lambda dask_worker: len(dask_worker.active_keys)).values())

        client.wait_for_workers(1)
        with started(*flags, "--iterations", "400", command=[sys.executable, "-c", script]):
            wait_for(lambda: records(out))
            assert sum(map(len, client.processing().values())) == 1
        wait_for(lambda: not running())
    assert 0 < len(list(out.glob("c/*/*"))) < 16


@pytest.mark.slow
def test_an_active_client_gets_a_bounded_number_of_tasks(job, tmp_path, monkeypatch):
    submit, in_flight, futures = clusters.Cluster.submit, [], []

    def counting(*arguments):
        futures.append(submit(*arguments))
        in_flight.append(sum(not future.done() for future in futures))
        return futures[-1]

    monkeypatch.setattr(clusters.Cluster, "submit", counting)
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as local, Client(local) as client:
        denoise_file(job[0], tmp_path / "out.ome.zarr", quiet=True)
        assert client.status == "running"
        lazy = denoise(zarr.open_array(job[0], mode="r"))
        np.testing.assert_array_equal(lazy.compute(), load_zarr(tmp_path / "out.ome.zarr"))
    assert max(in_flight) <= 4 < len(futures)
    assert snapshot(tmp_path / "out.ome.zarr") == job[1]


def test_a_job_inside_a_dask_task_does_not_wait_for_its_own_thread(job, tmp_path):
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    with Client(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options) as client:
        task = client.submit(denoise_file, job[0], tmp_path / "out.ome.zarr", quiet=True)
        assert task.result(timeout=200).complete
    assert snapshot(tmp_path / "out.ome.zarr") == job[1]


@pytest.mark.slow
@pytest.mark.parametrize("victims", ["one worker", "all workers", "scheduler"])
def test_deaths(victims, slow_job, cluster, tmp_path, cli):
    file, scheduler, add_worker = cluster
    (source, expected), out = slow_job, tmp_path / "out.zarr"
    workers = [add_worker(), add_worker()]
    doomed = {"one worker": workers[:1], "all workers": workers, "scheduler": [scheduler]}
    wait_for_workers(file, 2)
    with started("denoise", source, out, *SLOW, "--scheduler", file, "--wait", "2") as process:
        wait_for(lambda: records(out))
        for victim in doomed[victims]:
            victim.kill()
        said = process.communicate(timeout=200)[1]
    assert "Traceback" not in said
    assert process.returncode == (victims != "one worker")
    if victims != "one worker":
        assert "resume" in said
        assert ("scheduler was lost" if victims == "scheduler" else "no workers for 2 s") in said
        assert cli("denoise", source, out, *SLOW).code == 0
    assert snapshot(out) == expected


DIES_WHEN_ASKED_FOR_A_RESULT = """
import os, signal
def dask_setup(worker):
    worker.handlers["get_data"] = lambda **_: os.kill(os.getpid(), signal.SIGKILL)
"""
DIES_BEFORE_IT_REPORTS = """
import os, signal
def dask_setup(worker):
    send = worker.batched_send
    def send_or_die(message):
        if message["op"] == "task-finished":
            os.kill(os.getpid(), signal.SIGKILL)
        send(message)
    worker.batched_send = send_or_die
"""
DIES_WHEN_GIVEN_A_WINDOW = """
import os, signal
def dask_setup(worker):
    worker.stream_handlers["compute-task"] = lambda **_: os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.slow
def test_the_last_worker_dies_with_a_result_that_was_not_fetched(cluster, tmp_path):
    file, _, add_worker = cluster
    add_worker("--preload", DIES_WHEN_ASKED_FOR_A_RESULT)
    wait_for_workers(file, 1)
    # A window has no result to fetch, but a batch's small file has.
    sources = [save_zarr(tmp_path / f"{n}.zarr", noisy((64, 64))) for n in range(9)]
    flags = ["--out", tmp_path / "out", "--scheduler", file, "--wait", "2"]
    with started("batch", *sources, *flags) as process:
        said = process.communicate(timeout=100)[1]
    assert process.returncode == 1
    assert "no workers for 2 s" in said
    assert "Traceback" not in said
    assert any(tmp_path.glob("out/*.ome.zarr/zarr.json"))


@pytest.mark.slow
def test_a_window_whose_result_was_lost_is_not_computed_again(job, cluster, tmp_path):
    file, _, add_worker = cluster
    doomed, out = add_worker("--preload", DIES_BEFORE_IT_REPORTS), tmp_path / "out.ome.zarr"
    with started("denoise", job[0], out, "--scheduler", file) as process:
        doomed.wait(timeout=100)
        shards = json.loads(records(out)[0].read_text())["shards"]
        files = [out / key for shard in shards for key in shard["files"]]
        written = [file.stat().st_mtime_ns for file in files]
        add_worker()
        said = process.communicate(timeout=100)[1]
    assert process.returncode == 0, said
    assert [file.stat().st_mtime_ns for file in files] == written != []
    assert snapshot(out) == job[1]


@pytest.mark.slow
def test_many_workers_die_in_turn_as_at_a_wall_time_and_a_new_one_comes(cluster, tmp_path):
    """Dask hands a window from each dying worker to the next, and then blames the window."""
    file, _, add_worker = cluster
    source, out = save_zarr(tmp_path / "in.zarr", noisy((64, 64))), tmp_path / "out.zarr"
    doomed = [add_worker("--preload", DIES_WHEN_GIVEN_A_WINDOW) for _ in range(4)]
    with started("denoise", source, out, "--scheduler", file) as process:
        for worker in doomed:
            worker.wait(timeout=100)
        add_worker()
        said = process.communicate(timeout=100)[1]
    assert process.returncode == 0, said
    np.testing.assert_array_equal(load_zarr(out), denoise(load_zarr(source)))


@pytest.mark.slow
def test_a_window_that_kills_every_worker_ends_the_job(cluster, tmp_path, cli, monkeypatch):
    monkeypatch.setattr(clusters, "_PAUSES_AFTER_DEATHS", ())
    file, _, add_worker = cluster
    source = save_zarr(tmp_path / "in.zarr", noisy((64, 64)))
    for _ in range(4):
        add_worker("--preload", DIES_WHEN_GIVEN_A_WINDOW)
    outcome = cli("denoise", source, tmp_path / "out.zarr", "--scheduler", file)
    assert outcome.code == 1
    assert "Lower --memory" in outcome.err


def test_no_scheduler_answers(job, refused, tmp_path, monkeypatch):
    monkeypatch.setattr(clusters, "_ANSWER_SECONDS", 1)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert "No Dask scheduler" in refused(
            "denoise", job[0], tmp_path / "out", "--scheduler", address
        )
    assert not os.listdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("by_file", [False, True])
def test_tls_without_certificates(by_file, job, tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tls://127.0.0.1:{reserved.getsockname()[1]}"
        (file := tmp_path / "scheduler.json").write_text(json.dumps({"address": address}))
        outcome = run(
            "denoise", job[0], tmp_path / "out", "--scheduler", file if by_file else address
        )
    assert (outcome.returncode, outcome.stderr.count("\n")) == (2, 1), outcome.stderr
    assert "distributed.comm.tls" in outcome.stderr


@pytest.mark.slow
def test_tls_with_the_right_and_with_other_certificates(job, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(clusters, "_ANSWER_SECONDS", 3)
    right, options = Security.temporary(), {"n_workers": 1, "processes": False, "protocol": "tls"}
    with LocalCluster(
        host="127.0.0.1", dashboard_address="127.0.0.1:0", security=right, **options
    ) as local:
        for security, code in ((Security.temporary(), 2), (right, 0)):
            (tmp_path / "cert.pem").write_text(security.tls_client_cert)
            (tmp_path / "key.pem").write_text(security.tls_client_key)
            files = {"ca-file": "cert.pem", "client.cert": "cert.pem", "client.key": "key.pem"}
            named = {f"distributed.comm.tls.{k}": str(tmp_path / v) for k, v in files.items()}
            with dask.config.set(named):
                out = tmp_path / "out.ome.zarr"
                outcome = cli("denoise", job[0], out, "--scheduler", local.scheduler_address)
            assert (outcome.code, "certificates" in outcome.err) == (code, bool(code)), outcome.err
    assert snapshot(out) == job[1]


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", ["tpc://127.0.0.1:1", "{}", ""])
def test_a_scheduler_that_cannot_be_one(scheduler, job, tmp_path):
    if "://" not in scheduler:
        (tmp_path / "scheduler.json").write_text(scheduler)
        scheduler = tmp_path / "scheduler.json"
    outcome = run("denoise", job[0], tmp_path / "out", "--scheduler", scheduler)
    assert (outcome.returncode, outcome.stderr.count("\n")) == (2, 1), outcome.stderr


@pytest.fixture
def other_release(tmp_path):
    """Options for a worker whose tiledmpg is 9.9, and would write zeros or do as `kind` says."""

    def install(kind="whole"):
        package = shutil.copytree(Path(tiledmpg.__file__).parent, tmp_path / "site/tiledmpg")
        with (package / "_version.py").open("a") as file:
            file.write("raise RuntimeError('9.9')" if kind == "broken" else "__version__ = '9.9'")
        with (package / "engine/operations.py").open("a") as file:
            file.write("RunTiles.compute = lambda _, p, box, *a: np.zeros(shape_of(box), 'u2')")
        if kind == "laid out otherwise":
            shutil.rmtree(package / "engine")
        return {"env": os.environ | {"PYTHONPATH": str(package.parent)}}

    return install


def wait_for_workers(file, count):
    with Client(scheduler_file=str(file), set_as_default=False) as client:
        client.wait_for_workers(count, timeout=100)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["whole", "laid out otherwise", "broken"])
def test_a_worker_of_another_version_that_comes_first(kind, job, cluster, other_release, tmp_path):
    """The job has windows waiting, so that they reach the worker before it has been asked."""
    (file, _, add_worker), out = cluster, tmp_path / "out.ome.zarr"
    with started("denoise", job[0], out, "--scheduler", file, "--quiet") as process:
        wait_for((out / ".tiledmpg/job.json").exists)
        other = add_worker("--name", "node7", **other_release(kind))
        named = process.stderr.readline()
        add_worker()
        said = process.communicate(timeout=200)[1]
    assert (process.returncode, said, other.poll()) == (0, "", None)
    assert "node7 at tcp://127.0.0.1:" in named
    assert "9.9" in named
    assert snapshot(out) == job[1]


def test_only_workers_of_another_version(job, cluster, other_release, cli, tmp_path):
    (file, _, add_worker), out = cluster, tmp_path / "out.ome.zarr"
    add_worker(**other_release())
    wait_for_workers(file, 1)
    outcome = cli("denoise", job[0], out, "--scheduler", file, "--wait", "1")
    assert (outcome.code, records(out)) == (1, [])
    assert "has tiledmpg 9.9" in outcome.err.splitlines()[-1]


@pytest.mark.slow
def test_beside_another_version_a_new_worker_takes_over(job, cluster, other_release, tmp_path):
    (file, _, add_worker), out = cluster, tmp_path / "out.ome.zarr"
    add_worker(**other_release())
    doomed = add_worker("--preload", DIES_WHEN_GIVEN_A_WINDOW)
    wait_for_workers(file, 2)
    with started("denoise", job[0], out, "--scheduler", file) as process:
        doomed.wait(timeout=100)
        add_worker()
        said = process.communicate(timeout=200)[1]
    assert process.returncode == 0, said
    assert snapshot(out) == job[1]
