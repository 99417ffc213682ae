"""What lies between a job's steps."""

import pytest
import zarr

from tests.helpers import noisy, save_zarr, snapshot
from tiledmpg import InputError, NoiseModel, NoiseWarning, denoise, denoise_file
from tiledmpg.engine.pools.pool import Threads
from tiledmpg.run.job.job import Job

IMAGE = noisy((128, 128))


def test_of_two_runs_that_begin_together_the_first_decides(tmp_path, monkeypatch):
    source, out = save_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "out.zarr"
    begin, first = Job.begin, {}

    def overtaken(job):
        monkeypatch.setattr(Job, "begin", begin)
        denoise_file(source, out, tile=32, part="1/2", quiet=True)
        first.update(snapshot(out))
        return begin(job)

    monkeypatch.setattr(Job, "begin", overtaken)
    with pytest.raises(InputError, match=r"strength was 1\.0 and is now 2\.0"):
        denoise_file(source, out, tile=32, strength=2, overwrite=True, quiet=True)
    assert snapshot(out) == first != {}


def test_warnings_point_at_the_caller(tmp_path):
    source, wrong = save_zarr(tmp_path / "in.zarr", IMAGE), NoiseModel(30, 100, 3)
    with pytest.warns(NoiseWarning) as from_array:
        denoise(IMAGE, noise=wrong)
    with pytest.warns(NoiseWarning) as from_file:
        denoise_file(source, tmp_path / "out.zarr", noise=wrong, quiet=True)
    assert {warning.filename for warning in [*from_array, *from_file]} == {__file__}


def test_the_fingerprint_is_older_than_any_wait_for_the_pool(tmp_path, monkeypatch):
    source, out = save_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "out.zarr"
    with monkeypatch.context() as patch:
        capacity = Threads.capacity

        def edited_meanwhile(pool):
            zarr.open_array(source, mode="r+").attrs["note"] = "too late for the output"
            return capacity(pool)

        patch.setattr(Threads, "capacity", edited_meanwhile)
        denoise_file(source, out, quiet=True)
    with pytest.raises(InputError, match="input has changed"):
        denoise_file(source, out, quiet=True)
