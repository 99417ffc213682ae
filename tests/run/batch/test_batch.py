"""A batch gives each file the bytes of a single job, however it is run."""

import csv
import json
import os
import pickle
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import (
    load_zarr,
    noisy,
    save_linked_ome_tiff,
    save_zarr,
    snapshot,
    started,
    wait_for,
)
from tests.servers import before_file_calls
from tiledmpg import BatchError, NoiseModel, NoiseWarning, denoise_file, denoise_files
from tiledmpg.engine.plan import IDLE_BYTES
from tiledmpg.engine.pools.pool import Capacity
from tiledmpg.run.batch import entries
from tiledmpg.run.batch import run as tasks
from tiledmpg.run.batch.entries import Entry
from tiledmpg.synthetic import photograph, specimen

pytestmark = pytest.mark.searches

ROOT = Path(__file__).parents[3]


def table(folder="out"):
    with open(Path(folder, "tiledmpg-results.csv"), encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def recipes(path):
    (setup,) = zarr.open_group(path, mode="r").attrs["tiledmpg"]["setups"]
    return setup["channels"]


def times(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("suffix", [".ome.zarr", "_clean.ome.tif"])
def test_each_output_is_that_of_the_single_command(suffix, files, cli):
    volume = save_zarr("in/v.zarr", noisy((2, 10, 48, 48)), dimension_names=list("czyx"))
    flags = ["--strength", "1.5", "--dtype", "float32"]
    outcome = cli("batch", "in/*.tif", volume, "--out", "out", "--suffix", suffix, *flags)
    assert outcome.code == 0
    bars = [line for line in outcome.err.split("\r") if "%|" in line]  # a cold start adds a notice
    assert {bar.split(":")[0] for bar in bars} == {"Denoising 4 file(s)"}
    for source in [*files, Path(volume)]:
        assert cli("denoise", source, f"single/{source.stem}{suffix}", *flags).code == 0
    assert snapshot("single").items() <= snapshot("out").items()
    rows = [(row["file"], row["channel"], row["status"], row["strength"]) for row in table()]
    expected = [("a.tif", "0"), ("b.tif", "0"), ("c.tif", "0"), ("v.zarr", "0"), ("v.zarr", "1")]
    assert rows == [(*each, "complete", "1.5") for each in expected]
    assert [float(row["gain"]) for row in table()[1:3]] == pytest.approx([2, 2], rel=0.2)


def test_bad_files_are_named_and_a_second_run_does_only_those(files, cli):
    Path("in/junk.tif").write_text("no image")
    torn = save_zarr("in/torn.zarr", noisy((96, 96)), (96, 96))
    whole = (chunk := Path(torn, "c/0/0")).read_bytes()
    chunk.write_bytes(whole[:50])
    command = ["batch", "in/*", "later.tif", "--out", "out"]
    outcome = cli(*command)
    bad = ["junk.tif", "later.tif", "torn.zarr"]
    assert outcome.code == 1
    assert all(f"/{name}: " in outcome.err and name in cli("status", "out").out for name in bad)
    assert [row["file"] for row in table() if row["status"] == "failed" and row["error"]] == bad
    status = cli("status", "out", "--json")
    assert (status.code, *map(json.loads(status.out).get, ("done", "total"))) == (1, 3, 6)

    before = {name: times(f"out/{name}.ome.zarr") for name in "abc"}
    chunk.write_bytes(whole)
    shutil.copy(files[0], "later.tif")
    os.remove("in/junk.tif")
    assert "Wrote 2 output(s)" in cli(*command).out
    assert {name: times(f"out/{name}.ome.zarr") for name in "abc"} == before
    assert cli("status", "out").out == "Complete: 5 of 5 files\n"

    shutil.rmtree("out/b.ome.zarr")
    assert "without b.ome.zarr" in cli("status", "out").out


def test_python_gets_the_other_reports_with_the_error(files):
    with pytest.raises(BatchError, match=r"1 of 3 inputs failed: absent\.tif") as caught:
        denoise_files([files[1], "absent.tif", files[0]], "out", quiet=True)
    error = pickle.loads(pickle.dumps(caught.value))
    assert [report.source for report in error.reports] == [str(files[1]), str(files[0])]
    assert "does not exist" in error.failures[os.path.abspath("absent.tif")]
    with pytest.raises(TypeError, match="strenght"):
        denoise_files(files, "out", strenght=2)


def test_outputs_of_other_settings_are_kept_with_their_figures(files, cli):
    cli("batch", *files, "--out", "out")
    before, gains = snapshot("out/a.ome.zarr"), [row["gain"] for row in table()]
    assert cli("batch", *files, "--out", "out", "--strength", 2).code == 1
    assert (snapshot("out/a.ome.zarr"), [row["gain"] for row in table()]) == (before, gains)
    assert cli("batch", files[0], "--out", "out", "--strength", 2, "--overwrite").code == 0
    assert [row["strength"] for row in table()] == ["2", "1", "1"]


def test_an_interrupted_overwrite_is_unfinished_and_resumes(files, cli, monkeypatch):
    command = ["batch", *files, "--out", "out", "--workers", 1]
    cli(*command)
    with monkeypatch.context() as patch:
        run_job = tasks.run_job
        patch.setattr(tasks, "run_job", lambda *a: run_job(*a) if a[0].name == "a.tif" else _stop())
        assert cli(*command, "--overwrite").code == 130
    assert "1 of 3 files" in cli("status", "out").out
    assert "Wrote 2 output(s)" in cli(*command, "--overwrite").out
    assert "Wrote 3 output(s)" in cli(*command, "--overwrite").out


def _stop():
    time.sleep(0.3)  # for the driver to store what came before
    raise KeyboardInterrupt


def test_the_files_of_one_dataset_give_one_output(files, cli):
    save_linked_ome_tiff(Path("linked"), noisy((3, 32, 32)))
    assert "are one dataset" in cli("batch", "linked/*", "--out", "out", "--quiet").err
    assert [row["output"] for row in table()] == ["0.ome.zarr"]


def test_a_dataset_is_not_opened_again_for_each_of_its_files(files, cli):
    save_linked_ome_tiff(folder := Path("linked").absolute(), noisy((24, 32, 32)))
    counts = []
    for command in (
        ["denoise", "linked/0.ome.tif", "one.zarr"],
        ["batch", "linked/*", "--out", "out"],
    ):
        with before_file_calls(folder, lambda call, _: counts.append(call == "open")):
            counts.append(None)
            assert cli(*command).code == 0
    middle = counts.index(None, 1)
    assert sum(counts[middle + 1 :]) < 2 * sum(counts[1:middle])


@pytest.mark.parametrize("bad", ["junk.tif", "absent.tif"])
def test_two_batches_into_one_folder_keep_all_rows(bad, files, cli, monkeypatch):
    """The second runs from start to end while the first is at its first file."""
    Path("junk.tif").write_text("no image")
    run_job, pending = tasks.run_job, [files[2]]

    def overtaken(*arguments):
        if pending:
            denoise_files(pending.pop(), "out", quiet=True)
        return run_job(*arguments)

    monkeypatch.setattr(tasks, "run_job", overtaken)
    assert cli("batch", *files[:2], bad, "--out", "out", "--workers", 1).code == 1
    rows = {row["file"]: row["status"] for row in table()}
    assert rows == dict.fromkeys(["a.tif", "b.tif", "c.tif"], "complete") | {bad: "failed"}
    assert bad in cli("status", "out").out


def test_a_later_batch_of_other_files_hides_no_failure(files, cli):
    Path("junk.tif").write_text("no image")
    cli("batch", "junk.tif", "typo.tif", "--out", "out")
    for _ in range(2):
        assert cli("batch", files[0], "--out", "out").code == 0
        assert [row["file"] for row in table()] == ["a.tif", "junk.tif"]


def test_namesakes_of_two_batches_have_a_row_each(files, cli):
    shutil.copy(files[1], "a.tif")
    for source in (files[0], "a.tif", files[0]):
        cli("batch", source, "--out", "out")
    rows = [(os.path.relpath(row["source"]), row["status"], bool(row["gain"])) for row in table()]
    assert rows == [("a.tif", "failed", False), ("in/a.tif", "complete", True)]
    assert cli("batch", "a.tif", "--out", "out", "--overwrite").code == 0
    assert [os.path.relpath(row["source"]) for row in table()] == ["a.tif"]


def test_the_shared_sample_covers_all_series_and_conditions_that_take_turns(files):
    dark, lit = photograph(np.zeros((96, 96))), noisy((96, 96), 50, 1)
    save_zarr("wells.zarr", np.stack([dark, lit] * 8), dimension_names=["position", "y", "x"])
    options = {"noise_from": "shared", "series": "all", "dry_run": True, "quiet": True}
    (report,) = denoise_files("wells.zarr", "out", **options)
    assert [model.gain for model in set(report.noise)] == [pytest.approx(2, rel=0.1)]


def test_a_dry_run_writes_nothing(files, cli):
    outcome = cli("batch", *files, "--out", "out", "--dry-run", "--noise-from", "shared")
    assert (outcome.code, outcome.out.count(".ome.zarr"), os.path.exists("out")) == (0, 3, False)


def test_guesses_and_warnings_name_their_files_once(files, cli):
    for name in "xy":
        tifffile.imwrite(f"in/{name}.tif", np.full((5, 32, 32), 7, np.uint16))
    said = cli("batch", "in/*", "--out", "out", "--quiet").err.splitlines()
    assert [line.split(": ")[:2] for line in said] == [
        ["Note", "x.tif, y.tif"],
        ["warning", "x.tif, y.tif"],
    ]


def test_maps_and_time_are_options_of_a_batch_too(files, cli):
    movie = save_zarr("movie.zarr", np.stack([noisy((48, 48))] * 2 + [noisy((48, 48), seed=1)]))
    tifffile.imwrite("offset.tif", np.random.default_rng(0).normal(100, 1, (48, 48)))
    flags = ["--axes", "tyx", "--over-time", "--offset-map", "offset.tif", "--rounding", "dither"]
    assert cli("batch", movie, "--out", "out", *flags).code == 0
    assert cli("denoise", movie, "single.ome.zarr", *flags).code == 0
    assert snapshot("out/movie.ome.zarr") == snapshot("single.ome.zarr")
    assert cli("batch", movie, "--out", "other", "--dark", "absent.tif").code == 2


def test_shared_files_get_one_model_and_strength_which_later_ones_keep(files, cli):
    reports = denoise_files("in/*", "out", noise_from="shared", quiet=True)
    assert len({report.noise for report in reports}) == 1
    assert reports[0].noise[0].gain == pytest.approx(2, rel=0.1)
    assert not any(report.warnings for report in reports)

    tifffile.imwrite("in/0.tif", noisy((64, 150), 100, seed=7))
    shutil.rmtree("out/b.ome.zarr")
    assert cli("batch", "in/*", "--out", "out", "--noise-from", "shared", "--strength", 1).code == 0
    own = ("rounding", "bias_correction", "padding")
    methods = [
        {key: value for key, value in recipes(f"out/{name}.ome.zarr")[0].items() if key not in own}
        for name in "0abc"
    ]
    assert methods == methods[:1] * 4
    denoise_files(files, "apart", quiet=True)
    assert len({str(recipes(f"apart/{name}.ome.zarr")[0]["adaptation"]) for name in "abc"}) == 3
    assert "made with --noise-from shared" in cli("batch", "in/*", "--out", "out").err
    (again,) = denoise_files(files[0], "out", noise_from="shared", overwrite=True, quiet=True)
    assert again.noise == reports[0].noise  # or it could not be compared with the rest


def test_shared_files_may_be_unlike_and_one_of_another_camera_is_named(files):
    save_zarr("in/volume.zarr", noisy((2, 12, 48, 48)), dimension_names=list("czyx"))
    save_zarr("in/0torn.zarr", noisy((3, 96, 96)), (3, 96, 96), dimension_names=list("cyx"))
    Path("in/0torn.zarr/c/0/0/0").write_bytes(b"torn")
    with pytest.raises(BatchError) as caught:
        denoise_files("in/*", "out", noise_from="shared", quiet=True)
    first, *_, volume = caught.value.reports
    assert (len(caught.value.reports), volume.noise[0]) == (4, first.noise[0])
    truth = 100 + 2 * specimen((2, 12, 48, 48), 50, seed=0)
    errors = [np.std(each - truth) for each in (load_zarr(volume.target), load_zarr(volume.source))]
    assert errors[0] < 0.6 * errors[1]

    tifffile.imwrite("other.tif", photograph(specimen((96, 96), 50), NoiseModel(20, 100, 9)))
    with pytest.warns(NoiseWarning, match=r"other\.tif: .*the batch shares fits badly"):
        (other,) = denoise_files("other.tif", "out", noise_from="shared", quiet=True)
    assert other.noise == first.noise


@pytest.mark.slow
@pytest.mark.parametrize("noise_from", ["each", "shared"])
def test_parts_and_a_cluster_give_the_same_bytes(noise_from, files, monkeypatch):
    tifffile.imwrite("in/large.tif", np.tile(noisy((96, 96)), (6, 6)))
    options = {"noise_from": noise_from, "quiet": True}
    denoise_files("in/*", "out", workers=1, **options)
    monkeypatch.setattr(entries, "_MOST_PIXELS_FOR_ONE_WORKER", 100_000)
    parts = [denoise_files("in/*", "parts", part=f"{n}/2", **options) for n in (2, 1)]
    assert [[(Path(r.source).stem, r.complete) for r in reports] for reports in parts] == [
        [("b", True), ("large", False)],
        [("a", True), ("c", True), ("large", True)],
    ]
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    loopback |= {"protocol": "tcp", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **loopback) as cluster, Client(cluster):
        denoise_files("in/*", "cluster", **options)
    assert snapshot("parts") == snapshot("out") == snapshot("cluster")


def test_a_cluster_without_workers_blames_no_file(files, cli):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **loopback) as cluster:
        flags = ["--scheduler", cluster.scheduler_address, "--wait", 0]
        outcome = cli("batch", *files, "--out", "out", *flags)
    assert (outcome.code, outcome.err.count("error: ")) == (1, 1)
    assert {row["status"] for row in table()} == {"unfinished"}


@pytest.mark.slow
def test_a_killed_batch_ends_in_the_same_bytes_also_by_the_recipe(files):
    """The second run is on processes, and the last is the recipe as one part of one."""
    for number in range(6):
        shutil.copy(files[number % 3], f"in/{number}.tif")
    denoise_files("in/*", "unbroken", noise_from="shared", quiet=True)
    command = ["in/*", "--out", "out", "--noise-from", "shared"]

    def begun():
        return len(list(Path("out").glob("*.zarr")))

    for flags in ([], ["--scheduler", "processes", "--workers", "1"]):
        enough = begun() + 2
        with started("batch", *command, *flags, start_new_session=True) as process:
            wait_for(lambda: begun() >= enough)  # noqa: B023
            os.killpg(process.pid, 9)
        assert len(list(Path("out").glob("*/zarr.json"))) < 9
    Path("out/.tiledmpg-batch/scratch/half-written").touch()
    array = {"SLURM_ARRAY_TASK_ID": "1", "SLURM_ARRAY_TASK_COUNT": "1"}
    environment = os.environ | array | {"PATH": f"{Path(sys.executable).parent}:{os.defpath}"}
    subprocess.run(
        ["bash", ROOT / "cluster/slurm_batch.sbatch", *command], env=environment, check=True
    )
    assert snapshot("out") == snapshot("unbroken")


@pytest.mark.parametrize(("memory", "most"), [("2GB", 3), ("550MB", 2), ("440MB", 1)])
def test_files_share_one_budget(memory, most, files, monkeypatch):
    run_job, running, seen, lock = tasks.run_job, [], [], threading.Lock()

    def watched(source, target, pool, *more):
        with lock:
            running.append(pool.capacity().memory - IDLE_BYTES)
            seen.append(list(running))
        time.sleep(0.2)
        try:
            return run_job(source, target, pool, *more)
        finally:
            running.pop()

    monkeypatch.setattr(tasks, "run_job", watched)
    denoise_files(files, "out", workers=3, memory=memory, quiet=True)
    assert max(map(len, seen)) == most
    assert IDLE_BYTES + max(map(sum, seen)) <= float(memory[:-2]) * {"M": 1e6, "G": 1e9}[memory[-2]]


@pytest.mark.slow
def test_a_file_that_outgrows_its_share_gets_the_whole_budget(files, monkeypatch):
    monkeypatch.setattr(entries, "_BYTES_BY_DEPTH", (1, 1, 1))
    for file in files:
        tifffile.imwrite(file, np.tile(noisy((96, 96)), (6, 6)))
    options = {"tile": 512, "tol": 0.1, "quiet": True}
    denoise_files(files, "out", workers=64, memory="450MB", **options)
    denoise_file(files[0], "single.ome.zarr", **options)
    assert snapshot("out/a.ome.zarr") == snapshot("single.ome.zarr")


@given(
    st.lists(st.integers(10, 34), min_size=1, max_size=30), st.integers(1, 64), st.integers(1, 9)
)
def test_every_file_is_someone_s(powers, threads, parts):
    files = [
        Entry(str(n), None, 2**power, least_bytes=2 ** (power - 4))
        for n, power in enumerate(powers)
    ]
    shares = [entries.share_of(files, (index, parts)) for index in range(parts)]
    for entry in files:
        assert sum(entry in share for share in shares) == (parts if entry.pixels > 2**30 else 1)
    plan = entries.schedule(files, Capacity(threads, 10**9))
    assert sorted(plan.whole + plan.spread, key=files.index) == files
    assert IDLE_BYTES + plan.concurrency * (plan.memory - IDLE_BYTES) <= 10**9
