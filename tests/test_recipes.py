"""The recipes in cluster/. Those for SLURM run against a real one-node Slurm, which is opt-in."""

import contextlib
import getpass
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.helpers import noisy, save_zarr, snapshot, started, wait_for
from tiledmpg import denoise_file, denoise_files

pytestmark = pytest.mark.slow

RECIPES = Path(__file__).parent.parent / "cluster"
ENVIRONMENT = {
    "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin",
    "BIND_ADDRESS": "127.0.0.1",
}

SLURM_CONF = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MpiDefault=none
MailProg=/bin/true
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES
"""


@pytest.fixture
def job(tmp_path):
    source = save_zarr(tmp_path / "in.zarr", np.tile(noisy((1024, 1024)), (2, 2)))
    denoise_file(source, tmp_path / "local.ome.zarr", quiet=True)
    return [source, tmp_path / "out.ome.zarr"], snapshot(tmp_path / "local.ome.zarr")


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """A function that runs a command against Slurm."""
    if not os.environ.get("TILEDMPG_TEST_SLURM"):
        pytest.skip("needs root and Debian's slurm-wlm: run it with make test-slurm")
    # Slurm's own steps listen on every address, so there must be no other.
    assert [name for name, state in psutil.net_if_stats().items() if state.isup] == ["lo"]
    folder = tmp_path_factory.mktemp("slurm")
    (folder / "slurm.conf").write_text(SLURM_CONF.format(folder=folder, user=getpass.getuser()))
    (folder / "key").write_bytes(os.urandom(128))
    (folder / "key").chmod(0o600)
    environment = os.environ | ENVIRONMENT | {"SLURM_CONF": str(folder / "slurm.conf")}

    def run(*command, cwd=folder):
        return subprocess.run(
            list(map(str, command)),
            env=environment,
            cwd=cwd,
            capture_output=True,
            text=True,
            timeout=400,
        )

    files = [f"--{kind}-file={folder}/{kind}" for kind in ("key", "pid", "seed", "log")]
    daemons = (
        ["munged", "-Ff", f"--socket={folder}/munge.socket", *files],
        ["slurmctld", "-D"],
        ["slurmd", "-D"],
    )
    with contextlib.ExitStack() as stack:
        log = stack.enter_context((folder / "daemons.log").open("w"))
        for command in daemons:
            daemon = stack.enter_context(
                started(command=command, env=environment, stdout=log, stderr=log)
            )
            stack.callback(daemon.wait, 30)
            stack.callback(daemon.terminate)
            wait_for((folder / "munge.socket").exists, 20)
        wait_for(lambda: run("sinfo", "-h", "-o", "%t").stdout.strip() == "idle", 60)
        yield run
        wait_for(lambda: not run("squeue", "-h").stdout, 90)


@pytest.mark.parametrize(
    "command",
    [
        ["sbatch", "--wait", "--array=0-2", "--cpus-per-task=1", RECIPES / "slurm_array.sbatch"],
        [
            "sbatch",
            "--wait",
            "--ntasks=2",
            "--cpus-per-task=1",
            RECIPES / "slurm_allocation.sbatch",
        ],
    ],
    ids=["array", "allocation"],
)
def test_sbatch(command, slurm, job, tmp_path):
    outcome = slurm(*command, *job[0], cwd=tmp_path)
    assert outcome.returncode == 0, [
        outcome.stderr,
        *(log.read_text() for log in tmp_path.glob("*.out")),
    ]
    assert snapshot(job[0][1]) == job[1]


def test_a_batch_as_an_array(slurm, tmp_path):
    for seed in range(4):
        save_zarr(tmp_path / f"{seed}.zarr", noisy((96, 96), seed=seed))
    options, recipe = ["--wait", "--array=1-3", "--cpus-per-task=1"], RECIPES / "slurm_batch.sbatch"
    flags = ["*.zarr", "--out", "out", "--noise-from", "shared"]
    assert slurm("sbatch", *options, recipe, *flags, cwd=tmp_path).returncode == 0
    denoise_files(tmp_path / "*.zarr", tmp_path / "local", noise_from="shared", quiet=True)
    assert snapshot(tmp_path / "out") == snapshot(tmp_path / "local")


def test_jobqueue_outlasts_its_workers(slurm, tmp_path):
    source = save_zarr(tmp_path / "in.zarr", np.tile(noisy((1024, 1024)), (16, 16)), (1024, 1024))
    flags = ["--jobs", 1, "--cores", 1, "--gigabytes", 1, "--lifetime", 10, "--bind", "127.0.0.1"]
    outcome = slurm(
        sys.executable,
        RECIPES / "slurm_jobqueue.py",
        source,
        tmp_path / "out.zarr",
        *flags,
        cwd=tmp_path,
    )
    assert outcome.returncode == 0, outcome.stderr
    assert len(list(tmp_path.glob("slurm-*.out"))) > 1
    denoise_file(source, tmp_path / "local.zarr", quiet=True)
    assert snapshot(tmp_path / "out.zarr") == snapshot(tmp_path / "local.zarr")


def test_plain_hosts(job, tmp_path):
    """With a stand-in for ssh that runs its command here."""
    (tmp_path / "ssh").write_text('#!/bin/bash\nshift 2\nexec bash -c "$*"\n')
    (tmp_path / "ssh").chmod(0o755)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    chosen = {
        "PATH": f"{tmp_path}:{ENVIRONMENT['PATH']}",
        "HOSTS": "127.0.0.1 127.0.0.1",
        "PORT": str(port),
    }
    with (tmp_path / "log").open("w") as log:
        environment = os.environ | ENVIRONMENT | chosen
        subprocess.run(
            [RECIPES / "hosts.sh", *job[0]],
            env=environment,
            stdout=log,
            stderr=log,
            timeout=200,
            check=True,
        )
    assert snapshot(job[0][1]) == job[1]
