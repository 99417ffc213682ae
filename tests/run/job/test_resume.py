"""Jobs whose work is damaged, moved or cannot be stored end in the bytes of an unbroken run."""

import errno
import json
import os
import resource
import shutil

import pytest

from tests.helpers import records, run, snapshot
from tests.run.job.unfinished import DAMAGE, written_at
from tiledmpg import JobError, denoise_file
from tiledmpg.engine.ledger.receipts import Ledger
from tiledmpg.io.storage import faults
from tiledmpg.io.storage.location import Location
from tiledmpg.io.writers import ome_tiff
from tiledmpg.io.zarr.array import ZarrPixels

pytestmark = pytest.mark.searches


def test_a_full_disk(halted, cli):
    command, out, expected = halted
    full = run(
        *command,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},  # or cut bytecode breaks later tests
    )
    assert full.returncode == 1
    assert "Cannot write" in full.stderr.splitlines()[-1]
    assert cli(*command).code == 0
    assert snapshot(out) == expected


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["shard", "record"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_work_is_done_again(damage, victim, halted, cli):
    command, out, expected = halted
    DAMAGE[damage](out / "c/0/1" if victim == "shard" else records(out)[0])
    assert cli(*command).code == 0
    assert snapshot(out) == expected


def test_status(halted, cli, refused, tmp_path):
    command, out, _ = halted
    unfinished = cli("status", out, "--json")
    assert json.loads(unfinished.out).items() >= {"done": 8, "total": 16, "complete": False}.items()
    assert "unfinished output" in refused("denoise", out, tmp_path / "again.zarr")
    cli(*command)
    finished = cli("status", out, "--json")
    assert (finished.code, json.loads(finished.out)["complete"]) == (0, True)
    refused("status", tmp_path / "absent")
    refused("status", command[1])


@pytest.mark.parametrize(
    ("old", "new"), [('"index": [0, 0]', '"index": [3, 3]'), ("files", "filez")]
)
def test_a_window_record_that_is_wrong_but_valid_json(old, new, halted, cli):
    command, out, expected = halted
    record = records(out)[0]
    assert old in record.read_text()
    record.write_text(record.read_text().replace(old, new))
    assert cli(*command).code == 0
    assert snapshot(out) == expected


def test_a_job_begun_by_another_release_resumes_with_a_notice(halted, cli, monkeypatch):
    monkeypatch.setattr("tiledmpg.run.job.job.__version__", "99.0")
    outcome = cli(*halted[0])
    assert outcome.code == 0
    assert "begun by tiledmpg" in outcome.err


@pytest.mark.parametrize("flags", ["--workers 1 --memory 400MB", "--workers 5", "--overwrite"])
def test_resume_after_a_move_with_other_resources(flags, halted, cli, tmp_path):
    command, out, expected = halted
    moved = shutil.copytree(out, tmp_path / "moved.zarr", copy_function=shutil.copyfile)
    shutil.rmtree(out)
    finished = written_at(moved)
    assert cli(*command[:2], moved, *command[3:], *flags.split()).code == 0
    assert snapshot(moved) == expected
    assert {key: (moved / key).stat().st_mtime_ns for key in finished} == finished


@pytest.mark.slow
@pytest.mark.parametrize(("owner", "method"), [(ZarrPixels, "read"), (Location, "adopt")])
@pytest.mark.parametrize("failures", [2, 10**6])
def test_passing_errors_are_retried_a_few_times(owner, method, failures, halted, monkeypatch):
    command, out, expected = halted
    original, calls = getattr(owner, method), []

    def flaky(*arguments):
        calls.append(arguments)
        if len(calls) <= failures:
            raise OSError(errno.EIO, "Input/output error")
        return original(*arguments)

    monkeypatch.setattr(faults, "RETRY_DELAYS", (0, 0, 0))
    monkeypatch.setattr(owner, method, flaky)
    if failures == 2:
        assert denoise_file(command[1], out, tile=64, quiet=True).complete
        assert snapshot(out) == expected
    else:
        with pytest.raises((JobError, OSError), match="Input/output error"):
            denoise_file(command[1], out, tile=64, quiet=True)
        assert len(calls) < 400


def test_shards_that_vanish_during_the_run_are_never_published(halted, cli, monkeypatch):
    command, out, expected = halted
    add = Ledger.add
    with monkeypatch.context() as patch:
        patch.setattr(Ledger, "add", lambda *a: ((out / "c/0/0").unlink(missing_ok=True), add(*a)))
        assert cli(*command).code == 1
    assert cli(*command).code == 0
    assert snapshot(out) == expected


@pytest.mark.slow
def test_a_tiff_is_not_made_from_shards_that_another_run_has_tidied(halted, cli, monkeypatch):
    out, write_tiff = halted[1].with_name("out.tif"), ome_tiff.write
    work = out.with_name("out.tif.partial")

    def robbed(*arguments):
        (work / ".tiledmpg/job.json").unlink()
        shutil.rmtree(work / "0")
        write_tiff(*arguments)

    monkeypatch.setattr(ome_tiff, "write", robbed)
    assert cli("denoise", halted[0][1], out).code == 1
    assert not out.exists()
