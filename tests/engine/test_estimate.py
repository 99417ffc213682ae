"""The time that a dry run predicts. How near it comes is measured in the benchmarks."""

import itertools
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import zarr

from tests.helpers import noisy, save_zarr
from tiledmpg import denoise_file
from tiledmpg.engine import estimate, window
from tiledmpg.engine.pools.pool import Capacity
from tiledmpg.io.image.pixels import Pixels

KNOWN = {"gain": 2, "offset": 0, "read_noise": 3, "strength": 1, "nodata": None}


@pytest.fixture
def blur_takes(monkeypatch):
    """Set the clock by which the trial blur and the trial read are timed."""

    def set_clock(seconds, read_takes=0):
        estimate._slowness.cache_clear()
        blur, read = itertools.count(step=seconds), itertools.count(step=read_takes)
        clock = SimpleNamespace(thread_time=lambda: next(blur), process_time=lambda: next(read))
        monkeypatch.setattr(estimate, "time", clock)

    yield set_clock
    estimate._slowness.cache_clear()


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
    estimate._slowness.cache_clear()
    source = save_zarr(tmp_path / "in.zarr", noisy((256, 256)))
    denoise_file(source, tmp_path / "out.zarr", quiet=True)
    assert estimate.slowness(Capacity(8, 10**9, 100, threads_share_windows=False)) == 1
    assert estimate._slowness.cache_info().misses == 0
    assert estimate.slowness(Capacity(1, 10**9, 2, threads_share_windows=False, others=10**9)) > 0
    assert estimate._slowness.cache_info().misses == 1


def test_a_slow_codec_adds_its_time_and_nothing_else(tmp_path, blur_takes):
    source, plans = save_zarr(tmp_path / "in.zarr", noisy((256, 256))), []
    for read_takes in (0, 1e-5, 7):  # the trial reads all of so small an image
        blur_takes(0.01, read_takes)
        plans.append(dry_plan(source, tmp_path / "out.zarr"))
    free, quick, slow = plans
    assert quick == free
    assert slow.seconds - free.seconds == pytest.approx(7 * free.decodes, rel=0.03)
    assert replace(slow, seconds=free.seconds) == free


def test_a_damaged_chunk_does_not_stop_the_estimate(tmp_path, blur_takes):
    source = tmp_path / "in.zarr"
    zarr.create_array(source, data=noisy((256, 256)), chunks=(64, 64))
    blur_takes(0.01)
    whole = dry_plan(source, tmp_path / "out.zarr").seconds
    (source / "c" / "2" / "2").write_bytes(b"damaged")
    assert dry_plan(source, tmp_path / "out.zarr").seconds == whole


@pytest.mark.parametrize("seed", range(20))
def test_the_trial_reads_a_few_whole_chunks(seed):
    rng, boxes = np.random.default_rng(seed), []
    shape = (10 ** rng.uniform(0, 5, rng.integers(2, 6))).astype(int).tolist()
    chunks = [int(2 ** rng.uniform(0, 22 / len(shape))) for _ in shape]
    source = Pixels(shape, "u1", chunks)
    source.read = lambda box, out: boxes.append(box)
    estimate.decoding_seconds(source)
    for part, size, side in zip(boxes[0], shape, chunks, strict=True):
        assert 0 <= part.start < part.stop <= size
        assert part.start % side == 0
        assert part.stop % side == 0 or part.stop == size
    assert math.prod(part.stop - part.start for part in boxes[0]) <= 2**22


def test_absent_input_shortens_the_time(tmp_path, blur_takes, monkeypatch):
    monkeypatch.setattr(window, "_SECONDS_TO_ASK", 100)
    blur_takes(0.01)
    seconds = []
    for rows in (1, 4):
        source = tmp_path / f"{rows}.zarr"
        array = zarr.create_array(source, shape=(8192, 65536), dtype="u2", chunks=(256, 256))
        array[: rows * 2048 : 1024, ::1024] = 1
        seconds.append(dry_plan(source, tmp_path / "out.zarr", **KNOWN).seconds)
    assert 0.25 < seconds[0] / seconds[1] < 0.45
