"""The time that a dry run predicts. How near it comes is measured in the benchmarks."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import pytest
import zarr

from tests.helpers import noisy, save_zarr
from tiledmpg import denoise_file
from tiledmpg.engine import absence, pace
from tiledmpg.engine.plan import Capacity

KNOWN = {"gain": 2, "offset": 0, "read_noise": 3, "strength": 1, "nodata": None}


@pytest.fixture
def blur_takes(monkeypatch):
    """Set the clock by which the trial blur is timed."""

    def set_clock(seconds):
        pace._slowness.cache_clear()
        clock = itertools.count(step=seconds)
        monkeypatch.setattr(pace, "time", SimpleNamespace(thread_time=lambda: next(clock)))

    yield set_clock
    pace._slowness.cache_clear()


def dry_plan(source, out, **options):
    return denoise_file(source, out, dry_run=True, workers=1, memory="1GB", **options).plan


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.tif"])
def test_slower_cores_change_the_time_and_nothing_else(name, tmp_path, blur_takes):
    source, plans = save_zarr(tmp_path / "in.zarr", noisy((256, 256))), []
    for seconds in (0.005, 0.015):
        blur_takes(seconds)
        plans.append(dry_plan(source, tmp_path / name))
    assert plans[1].seconds == pytest.approx(3 * plans[0].seconds, rel=0.03)
    assert replace(plans[1], seconds=plans[0].seconds) == plans[0]


def test_only_a_dry_run_for_this_machine_waits_for_the_trial(tmp_path):
    pace._slowness.cache_clear()
    source = save_zarr(tmp_path / "in.zarr", noisy((256, 256)))
    denoise_file(source, tmp_path / "out.zarr", quiet=True)
    assert pace.slowness(Capacity(8, 10**9, 100, threads_share_windows=False)) == 1
    assert pace._slowness.cache_info().misses == 0
    assert pace.slowness(Capacity(1, 10**9, 2, threads_share_windows=False, others=10**9)) > 0
    assert pace._slowness.cache_info().misses == 1


def test_absent_input_shortens_the_time(tmp_path, blur_takes, monkeypatch):
    monkeypatch.setattr(absence, "_SECONDS_TO_ASK", 100)
    blur_takes(0.01)
    seconds = []
    for rows in (1, 4):
        source = tmp_path / f"{rows}.zarr"
        array = zarr.create_array(source, shape=(8192, 65536), dtype="u2", chunks=(256, 256))
        array[: rows * 2048 : 1024, ::1024] = 1
        seconds.append(dry_plan(source, tmp_path / "out.zarr", **KNOWN).seconds)
    assert 0.25 < seconds[0] / seconds[1] < 0.45
