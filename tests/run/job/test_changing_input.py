"""An input that changes, vanishes or is damaged never gives a wrong output."""

import shutil

import numpy as np
import pytest
import zarr

from tests.helpers import load_zarr, noisy, save_zarr, snapshot
from tests.run.job.unfinished import SLOW, written_at
from tiledmpg import denoise
from tiledmpg.engine.ledger.receipts import Ledger
from tiledmpg.io.storage import faults

pytestmark = pytest.mark.searches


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
    monkeypatch.setattr("tiledmpg.run.input.fingerprint._MOST_BYTES_HASHED", 0)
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


@pytest.mark.slow
def test_an_input_that_vanishes_is_not_read_as_zeros(slow_job, tmp_path, cli, monkeypatch):
    """As when a mount drops, and leaves an empty folder."""
    source, out = shutil.copytree(slow_job[0], tmp_path / "in.zarr"), tmp_path / "out.ome.zarr"
    monkeypatch.setattr(faults, "RETRY_DELAYS", (0,))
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
    assert len(kept) == 12  # all but the four shards whose halo holds that chunk
    chunk.write_bytes(intact)
    assert cli(*command).code == 0
    assert {key: (out / key).stat().st_mtime_ns for key in kept} == kept
    assert np.abs(load_zarr(out).astype(int) - load_zarr(out.parent / "whole.zarr")).mean() < 0.5


def test_an_empty_input_shard_is_not_taken_for_zeros(cli, tmp_path):
    source = save_zarr(tmp_path / "in.zarr", noisy((512, 512)), (64, 64), shards=(128, 128))
    (source / "c/3/3").write_bytes(b"")
    failed = cli("denoise", source, tmp_path / "out.zarr", "--tile", "64")
    assert failed.code == 1
    assert "c/3/3 is empty" in failed.err
