"""Jobs that are killed, damaged, moved or doubled end in the bytes of an unbroken run."""

import errno
import json
import os
import random
import resource
import shutil
import signal
import sys
import time

import numpy as np
import psutil
import pytest
import tifffile
import zarr

from tests.helpers import load_zarr, noisy, records, run, save_zarr, snapshot, started, wait_for
from tiledmpg import InputError, JobError, denoise, denoise_file
from tiledmpg.engine.ledger import Ledger
from tiledmpg.job import life
from tiledmpg.readers.zarr_array import ZarrPixels
from tiledmpg.storage import retries
from tiledmpg.storage.location import Location
from tiledmpg.writers import ome_tiff

# More iterations, and a budget that gives several windows, let a job be caught in the act.
SLOW = ["--iterations", "30", "--tile", "128", "--workers", "1", "--memory", "360MB", "--quiet"]
AS_IN_A_TERMINAL = {
    "start_new_session": True,
    "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
}


@pytest.fixture(scope="module")
def slow_job(tmp_path_factory):
    """An input, and the files of its unbroken run."""
    folder = tmp_path_factory.mktemp("slow")
    source = save_zarr(folder / "in.zarr", np.tile(noisy((1024, 1024)), (3, 3)), (128, 128))
    assert run("denoise", source, folder / "out.ome.zarr", *SLOW).returncode == 0
    return source, snapshot(folder / "out.ome.zarr")


@pytest.fixture
def halted(tmp_path, cli):
    """A job of which one half is done, and what it should end in."""
    source = save_zarr(tmp_path / "in.zarr", noisy((512, 512)), (64, 64))
    assert cli("denoise", source, tmp_path / "whole.zarr", "--tile", "64").code == 0
    command = ["denoise", source, tmp_path / "out.zarr", "--tile", "64"]
    assert cli(*command, "--part", "1/2").code == 0
    return command, tmp_path / "out.zarr", snapshot(tmp_path / "whole.zarr")


def written_at(out):
    """When each file of a recorded window was written."""
    shards = [
        shard for record in records(out) for shard in json.loads(record.read_text())["shards"]
    ]
    return {key: (out / key).stat().st_mtime_ns for shard in shards for key in shard["files"]}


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
from tiledmpg.engine.pools import Threads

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


def test_a_full_disk(halted, cli):
    command, out, expected = halted
    full = run(*command, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)))
    assert full.returncode == 1
    assert "Cannot write" in full.stderr.splitlines()[-1]
    assert cli(*command).code == 0
    assert snapshot(out) == expected


DAMAGE = {
    "cut": lambda file: file.write_bytes(file.read_bytes()[:100]),
    "empty": lambda file: file.write_bytes(b""),
    "zeroed": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "gone": lambda file: file.unlink(),
}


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
    "flags", ["--strength 2", "--dtype float32", "--gain 2", "--tile 32", "--region y=0:64"]
)
def test_other_settings_are_refused_by_name(flags, halted, refused, cli):
    command, out, _ = halted
    assert flags.split()[0][2:] in refused(*command, *flags.split())
    assert cli(*command, *flags.split(), "--overwrite").code == 0
    assert not (out / ".tiledmpg").exists()


@pytest.mark.parametrize("pixel", [(3, 3), (500, 500)])
def test_a_changed_input_is_refused_until_it_is_restored(pixel, halted, refused, cli):
    command, out, expected = halted
    source = zarr.open_array(command[1], mode="r+")
    source[pixel] += 1
    assert "input has changed" in refused(*command)
    source[pixel] -= 1
    assert cli(*command).code == 0
    assert snapshot(out) == expected


def test_a_change_in_a_large_input_is_found_in_the_pixels(tmp_path, monkeypatch, cli, refused):
    monkeypatch.setattr("tiledmpg.job.fingerprint._MOST_BYTES_HASHED", 0)
    source = save_zarr(tmp_path / "in.zarr", noisy((512, 512)), (64, 64), compressors=None)
    command = ["denoise", source, tmp_path / "out.zarr", "--tile", "64"]
    cli(*command, "--part", "1/2")
    zarr.open_array(source, mode="r+")[3, 3] += 1
    assert "changed within y=0:" in refused(*command)
    assert cli(*command, "--overwrite").code == 0
    np.testing.assert_array_equal(load_zarr(command[2]), denoise(load_zarr(source)))


def after_the_first_window(monkeypatch, action):
    add, pending = Ledger.add, [action]

    def add_and_act(*arguments):
        add(*arguments)
        while pending:
            pending.pop()()

    monkeypatch.setattr(Ledger, "add", add_and_act)


def test_an_input_that_changes_during_the_run_is_not_published(halted, cli, monkeypatch):
    command, out, _ = halted
    source = zarr.open_array(command[1], mode="r+")
    after_the_first_window(monkeypatch, lambda: source.__setitem__(..., source[...] + 1000))
    outcome = cli(*command, "--workers", "1")
    assert outcome.code == 1
    assert "has changed" in outcome.err
    assert not (out / "zarr.json").exists()


def test_an_input_that_vanishes_is_not_read_as_zeros(slow_job, tmp_path, cli, monkeypatch):
    """As when a mount drops, and leaves an empty folder."""
    source, out = shutil.copytree(slow_job[0], tmp_path / "in.zarr"), tmp_path / "out.ome.zarr"
    monkeypatch.setattr(retries, "RETRY_DELAYS", (0,))
    after_the_first_window(monkeypatch, lambda: (source.rename(tmp_path / "away"), source.mkdir()))
    outcome = cli("denoise", source, out, *SLOW)
    assert outcome.code == 1
    assert "not there any more" in outcome.err
    (tmp_path / "away").replace(source)
    assert cli("denoise", source, out, *SLOW).code == 0
    np.testing.assert_array_equal(load_zarr(out), load_zarr(slow_job[0].with_name(out.name)))


def test_an_output_knows_its_repaired_input(halted, cli, tmp_path):
    chunk = halted[0][1] / "c/7/7"
    command, sound = [*halted[0][:2], tmp_path / "new.zarr", "--tile", "64"], chunk.read_bytes()
    chunk.write_bytes(sound[:100])
    assert cli(*command).code == 1
    chunk.write_bytes(sound)
    assert cli(*command).code == 0
    assert "already complete" in cli(*command).out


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


@pytest.mark.parametrize("damage", ["gone", "cut", "edited"])
def test_work_without_a_sound_job_record_is_not_trusted(damage, halted, cli, refused):
    command, out, _ = halted
    edit = {"edited": lambda f: f.write_text(f.read_text().replace('"epsilon": ', '"epsilon": 1'))}
    (DAMAGE | edit)[damage](out / ".tiledmpg/job.json")
    assert "--overwrite" in refused(*command, "--strength", "3")
    assert cli(*command, "--strength", "3", "--overwrite").code == 0
    np.testing.assert_array_equal(load_zarr(out), denoise(load_zarr(command[1]), strength=3))


def test_a_job_begun_by_another_release_resumes_with_a_notice(halted, cli, monkeypatch):
    monkeypatch.setattr("tiledmpg.job.job.__version__", "99.0")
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


def test_an_unreadable_chunk(halted, cli):
    command, out, _ = halted
    shutil.rmtree(out)
    chunk = command[1] / "c/7/7"
    intact = chunk.read_bytes()
    chunk.write_bytes(b"garbage")
    failed = cli(*command)
    assert failed.code == 1
    assert "y=384:512,x=384:512" in failed.err.splitlines()[-1]
    kept = written_at(out)
    assert len(kept) == 15
    chunk.write_bytes(intact)
    assert cli(*command).code == 0
    assert {key: (out / key).stat().st_mtime_ns for key in kept} == kept
    assert np.abs(load_zarr(out).astype(int) - load_zarr(out.parent / "whole.zarr")).mean() < 0.5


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

    monkeypatch.setattr(retries, "RETRY_DELAYS", (0, 0, 0))
    monkeypatch.setattr(owner, method, flaky)
    if failures == 2:
        assert denoise_file(command[1], out, tile=64, quiet=True).complete
        assert snapshot(out) == expected
    else:
        with pytest.raises((JobError, OSError), match="Input/output error"):
            denoise_file(command[1], out, tile=64, quiet=True)
        assert len(calls) < 400


def test_a_run_that_died_while_replacing_an_image(halted, cli):
    command, out, expected = halted
    (out / ".tiledmpg/clearing").touch()
    (out / "c/9").write_text("left from the old image")
    assert cli(*command).code == 0
    assert snapshot(out) == expected


def test_a_job_from_a_later_release_is_left_alone(halted, refused):
    command, out, _ = halted
    job = out / ".tiledmpg/job.json"
    job.write_text(json.dumps(json.loads(job.read_text()) | {"format": 99}))
    assert "Upgrade" in refused(*command)


@pytest.mark.parametrize("finished", [False, True])
def test_what_the_user_added_to_an_output_is_not_overwritten(finished, halted, cli, refused):
    command, out, _ = halted
    if finished:
        cli(*command)
    zarr.create_group(out / "tables")
    assert "'tables'" in refused(*command, "--strength", "2", "--overwrite")


def test_an_output_that_appears_during_the_sampling_is_kept(halted, monkeypatch):
    command, out, expected = halted
    shutil.rmtree(out)
    new_record = life.new_record

    def overtaken(source):
        shutil.copytree(out.parent / "whole.zarr", out)
        return new_record(source)

    monkeypatch.setattr(life, "new_record", overtaken)
    with pytest.raises(InputError, match="already exists"):
        denoise_file(command[1], out, strength=2)
    assert snapshot(out) == expected


def test_shards_that_vanish_during_the_run_are_never_published(halted, cli, monkeypatch):
    command, out, expected = halted
    add = Ledger.add
    with monkeypatch.context() as patch:
        patch.setattr(Ledger, "add", lambda *a: ((out / "c/0/0").unlink(missing_ok=True), add(*a)))
        assert cli(*command).code == 1
    assert cli(*command).code == 0
    assert snapshot(out) == expected


def test_the_file_of_a_tiff_job_is_checked(halted, cli, refused, tmp_path):
    command = ["denoise", halted[0][1], out := tmp_path / "out.tif", "--tile", "64"]
    cli(*command, "--part", "1/2")
    tifffile.imwrite(out, np.ones((9, 9)))
    assert "--overwrite" in refused(*command)
    assert cli(*command, "--overwrite").code == 0
    out.write_bytes(out.read_bytes()[:-1000])
    assert "truncated" in refused(*command)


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


def test_an_empty_input_shard_is_not_taken_for_zeros(cli, tmp_path):
    source = save_zarr(tmp_path / "in.zarr", noisy((512, 512)), (64, 64), shards=(128, 128))
    (source / "c/3/3").write_bytes(b"")
    failed = cli("denoise", source, tmp_path / "out.zarr", "--tile", "64")
    assert failed.code == 1
    assert "c/3/3 is empty" in failed.err
