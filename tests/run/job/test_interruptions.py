"""Real processes that are killed, interrupted or doubled end in an unbroken run's bytes."""

import json
import os
import random
import signal
import sys
import time

import numpy as np
import psutil
import pytest
import tifffile
import zarr

from tests.helpers import load_zarr, records, run, snapshot, started, wait_for
from tests.run.job.unfinished import SLOW, written_at

pytestmark = [pytest.mark.searches, pytest.mark.slow]

AS_IN_A_TERMINAL = {
    "start_new_session": True,
    "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
}


def test_twenty_kills(slow_job, tmp_path):
    (source, expected), out = slow_job, tmp_path / "out.ome.zarr"
    chance, finished, caught_working = random.Random(0), {}, 0
    for kill in range(20):
        count = len(records(out))
        with started("denoise", source, out, *SLOW) as process:
            # Some are killed while they start. None may run on, or a fast machine would finish.
            deadline = time.monotonic() + (120 if kill % 4 else chance.uniform(0, 2))
            while len(records(out)) <= count and process.poll() is None:
                if time.monotonic() > deadline:
                    break
                time.sleep(0.005)
            time.sleep(chance.uniform(0, 0.04))
        if not (out / "zarr.json").exists():
            caught_working += bool(records(out))
            finished = written_at(out) | finished
            with pytest.raises(FileNotFoundError):
                zarr.open(str(out), mode="r")
    assert run("denoise", source, out, *SLOW).returncode == 0
    assert caught_working >= 5
    assert snapshot(out) == expected
    assert {key: (out / key).stat().st_mtime_ns for key in finished} == finished


@pytest.mark.parametrize("flags", ["", "--scheduler processes --memory 690MB"])
def test_ctrl_c(flags, slow_job, tmp_path, cli):
    (source, expected), out = slow_job, tmp_path / "out.ome.zarr"
    with started("denoise", source, out, *SLOW, *flags.split(), **AS_IN_A_TERMINAL) as process:
        wait_for(lambda: records(out))
        os.killpg(process.pid, signal.SIGINT)
        _, said = process.communicate(timeout=60)
    assert (process.returncode, said.count("\n")) == (130, 1)
    assert "same command" in said
    status = cli("status", out, "--json")
    assert 0 < json.loads(status.out)["done"] < json.loads(status.out)["total"]
    assert cli("denoise", source, out, *SLOW).code == 0
    assert snapshot(out) == expected


TROUBLE_IN_FINALISERS = """
import signal, sys
from tiledmpg.cli.main import main
from tiledmpg.engine.pools.pool import Threads

class Faulty:
    def __del__(self):
        raise ValueError("some other fault")

class Interrupted:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

Threads.start = lambda self: (Faulty(), Interrupted())
sys.exit(main())
"""


def test_ctrl_c_in_a_finaliser(slow_job, tmp_path):
    command = [sys.executable, "-c", TROUBLE_IN_FINALISERS]
    arguments = ["denoise", slow_job[0], tmp_path / "out.zarr", *SLOW]
    with started(*arguments, command=command, **AS_IN_A_TERMINAL) as process:
        _, said = process.communicate(timeout=100)
    assert process.returncode == 130, said
    assert "some other fault" in said
    assert "KeyboardInterrupt" not in said


def test_ctrl_c_while_the_workers_start(slow_job, tmp_path):
    command = ["denoise", slow_job[0], tmp_path / "out.zarr", "--scheduler", "processes", "--quiet"]
    with started(*command, **AS_IN_A_TERMINAL) as process:
        wait_for(lambda: len(psutil.Process(process.pid).children()) > 1)
        time.sleep(0.2)
        os.killpg(process.pid, signal.SIGINT)
        _, said = process.communicate(timeout=100)
    assert (process.returncode, said.count("\n")) == (130, 1), said


@pytest.mark.parametrize("name", ["out.ome.zarr", "out.ome.tif"])
def test_the_same_job_twice_at_once(name, slow_job, tmp_path):
    (source, expected), out = slow_job, tmp_path / name
    with (
        started("denoise", source, out, *SLOW) as first,
        started("denoise", source, out, *SLOW) as second,
    ):
        assert [(p.communicate(timeout=200)[1], p.returncode)[1] for p in (first, second)] == [0, 0]
    assert os.listdir(tmp_path) == [name]
    if name.endswith("zarr"):
        assert snapshot(out) == expected
    else:
        np.testing.assert_array_equal(
            tifffile.imread(out), load_zarr(source.parent / "out.ome.zarr")
        )
