"""The memory plan, and what a process may use."""

import collections
import json
import os
import re
import subprocess
import sys

import imagecodecs
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import noisy, records, run, save_zarr, snapshot, started, wait_for
from tests.servers import before_file_calls
from tiledmpg import denoise_file
from tiledmpg.engine.ledger.states import shares, windows_left
from tiledmpg.engine.pools import resources


def empty_array(path, shape, chunks):
    zarr.create_array(path, shape=shape, chunks=chunks, dtype="u2")
    return path


@given(
    st.lists(st.tuples(st.integers(1, 7), st.integers(1, 4)), min_size=1, max_size=3),
    st.integers(1, 9),
)
def test_shares_and_their_windows_cover_each_shard_once(axes, parts):
    grid, window = zip(*axes, strict=True)
    left = np.random.default_rng(0).random(grid) < 0.8
    covered = np.zeros(grid, int)
    for part in range(parts):
        for box in windows_left(shares([grid], (part, parts))[0] & left, window):
            covered[box] += 1
    np.testing.assert_array_equal(covered, left)


@pytest.mark.slow
def test_the_least_budget_that_is_named_is_enough(cli, refused, tmp_path):
    command = [
        "denoise",
        save_zarr(tmp_path / "in.zarr", noisy((64, 200, 200))),
        tmp_path / "out.zarr",
    ]
    least = int(re.search(r"--memory (\d+)MB", refused(*command, "--memory", "50MB"))[1])
    refused(*command, "--memory", f"{least - 11}MB")
    assert cli(*command, "--memory", f"{least}MB").code == 0
    cli(*command[:2], tmp_path / "roomy.zarr")
    assert snapshot(tmp_path / "out.zarr") == snapshot(tmp_path / "roomy.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["denoise", "preview", "batch"])
def test_a_chunk_past_the_budget_is_refused_before_it_is_read(command, cli, tmp_path):
    source = empty_array(tmp_path / "in.zarr", (16_000, 16_000), (16_000, 16_000))
    (source / "c/0").mkdir(parents=True)
    (source / "c/0/0").write_bytes(b"if this were decoded, it would be called damaged")
    out = {"batch": ["--noise-from", "shared", "--out", tmp_path / "out"]}.get(
        command, [tmp_path / ("out.png" if command == "preview" else "out.zarr")]
    )
    outcome = cli(command, source, *out, "--memory", "500MB")
    least = re.search(r"--memory (\d+MB)", outcome.err)[1]
    (source / "c/0/0").unlink()
    assert cli("denoise", source, tmp_path / "o.zarr", "--memory", least, "--dry-run").code == 0


def test_a_png_past_the_budget_is_refused_before_it_is_decoded(refused, tmp_path, monkeypatch):
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(np.zeros((8000, 8000), "u2")))
    monkeypatch.setattr(imagecodecs, "png_decode", lambda _: 1 / 0)
    said = refused("denoise", tmp_path / "in.png", tmp_path / "out.zarr", "--memory", "500MB")
    assert "Give at least --memory" in said


def test_a_dry_run_writes_nothing(cli, tmp_path):
    source = empty_array(tmp_path / "in.zarr", (12_500, 20_000, 20_000), (128, 128, 128))
    said = cli("denoise", source, tmp_path / "out.zarr", "--dry-run", "--memory", "1GB").out
    assert all(word in said for word in ("Memory:", "Time:", "10 TB"))
    assert os.listdir(tmp_path) == ["in.zarr"]


@pytest.mark.slow
def test_a_huge_job_starts_at_once(tmp_path):
    source = empty_array(tmp_path / "in.zarr", (12_500, 20_000, 20_000), (128, 128, 128))
    with started("denoise", source, tmp_path / "out.zarr", "--memory", "1GB") as process:
        wait_for(lambda: records(tmp_path / "out.zarr") or process.poll() is not None)
        assert process.poll() is None


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [(1, 1024, 1024), (64, 256, 256), (256, 256, 256)])
def test_no_chunk_is_decoded_many_times(chunks, tmp_path):
    source = empty_array(tmp_path / "in.zarr", (256, 1024, 1024), chunks)
    command = {
        "source": source,
        "target": tmp_path / "out.zarr",
        "memory": "1.5GB",
        "workers": 2,
        "quiet": True,
    }
    with pytest.warns(UserWarning, match="unchanged"):
        denoise_file(**command, part="1/999")
    reads = collections.Counter()
    with (
        before_file_calls(source / "c", lambda call, path: reads.update([path] * (call == "open"))),
        pytest.warns(UserWarning, match="unchanged"),
    ):
        assert denoise_file(**command).complete
    assert 1 <= max(reads.values()) <= 4


@pytest.mark.parametrize("shape", [(1024, 1024), (64, 256, 256)])
def test_a_small_image_keeps_all_workers_busy(shape, tmp_path):
    source = save_zarr(tmp_path / "in.zarr", noisy(shape), shape)
    plan = denoise_file(source, tmp_path / "out.zarr", workers=4, dry_run=True).plan
    assert min(plan.concurrency, plan.windows) * plan.threads == 4
    assert np.prod(shape) >= 4 * np.prod(plan.tile)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [2, 4])
def test_each_thread_of_a_window_has_a_tile(workers, tmp_path):
    source = tmp_path / "in.zarr"
    array = zarr.create_array(source, shape=(1000,) * 3, chunks=(64,) * 3, dtype="u2")
    array[448:512, 448:576, 448:576] = noisy((64, 128, 128))
    for memory in ("800MB", "1GB", "1.5GB"):
        options = {"axes": "zyx", "workers": workers, "memory": memory, "strength": 1}
        plan = denoise_file(source, tmp_path / "out.zarr", dry_run=True, **options).plan
        assert np.prod(np.ceil(np.divide(plan.window, plan.tile))) >= plan.threads


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_taskset(tmp_path):
    source = save_zarr(tmp_path / "in.zarr", noisy((1024, 1024)))
    one_core = {"preexec_fn": lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])}
    plan = json.loads(
        run("denoise", source, tmp_path / "o", "--dry-run", "--json", **one_core).stdout
    )["plan"]
    assert (plan["concurrency"], plan["threads"]) == (1, 1)


def test_slurm_allocation(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "700")
    assert (resources.usable_cpus(), resources.usable_memory()) == (1, 700 * 2**20)


def test_cgroup_limits_of_both_versions(tmp_path):
    files = {
        "proc/self/cgroup": "0::/job/step\n4:memory:/old\n3:cpu:/other\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/memory.max": "2000\n",
        "sys/fs/cgroup/memory/old/memory.limit_in_bytes": "3000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(resources.cgroup_memory_limits(tmp_path)) == [2000, 3000]


def test_a_script_needs_no_main_guard(tmp_path):
    save_zarr(tmp_path / "in.zarr", noisy((1024, 1024)))
    (tmp_path / "script.py").write_text(
        "import tiledmpg\nprint(tiledmpg.denoise_file('in.zarr', 'out.zarr').complete)\n"
    )
    assert (
        subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True) == "True\n"
    )
