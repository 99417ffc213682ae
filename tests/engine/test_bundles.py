"""Small frames and fields are done many at a time, and each gets the bits that it would alone."""

import errno
import math
import os
import tempfile

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from tests import ome
from tests.helpers import load_zarr, noisy, records, save_ome_zarr, save_zarr, snapshot
from tests.servers import before_file_calls
from tiledmpg import NoiseModel, denoise_file
from tiledmpg.engine import dispatch, window
from tiledmpg.engine.ledger import receipts, states
from tiledmpg.engine.ledger.receipts import Ledger, PixelsRead, Receipt, ReceiptName, StoredShard
from tiledmpg.engine.ledger.states import ShardSums
from tiledmpg.io.storage import disk, location
from tiledmpg.io.storage.location import Location
from tiledmpg.io.writers import layout
from tiledmpg.method import chain

FRAMES = noisy((320, 400)).reshape(8, 40, 10, 40).swapaxes(1, 2).reshape(80, 40, 40)[:, :37]
STRIPED = NoiseModel(2, 100, 3, variation=2, row_noise=1, noisy_pixels=0.01)


def awkward_frames():
    frames = FRAMES.astype("f4")
    frames[3], frames[4], frames[9, 5:20, 7], frames[10, :9] = 120, np.nan, np.nan, 0
    return frames


def save_plate(path, fields, axes="tcyx", chunks=(1, 1, 37, 40)):
    wells = [{"path": "A/1", "rowIndex": 0, "columnIndex": 0}]
    plate = {"rows": [{"name": "A"}], "columns": [{"name": "1"}], "wells": wells}
    images = [{"path": str(number)} for number in range(len(fields))]
    root = zarr.create_group(path, attributes={"plate": plate})
    root.create_group("A/1", attributes={"well": {"images": images}})
    for number, pixels in enumerate(fields):
        save_ome_zarr(path / f"A/1/{number}", pixels, axes=axes, zarr_format=3, chunks=chunks)
    return path


@pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "bca"},
        {"refine": False},
        {"noise": STRIPED, "hot_pixels": True},
        {"iterations": 9},
    ],
    ids=lambda options: "-".join(options),
)
def test_stacked_frames_have_the_bits_of_lone_ones(options, tmp_path, monkeypatch):
    source = save_zarr(tmp_path / "in.zarr", awkward_frames(), (1, 37, 40), dimension_names="tyx")
    report = denoise_file(source, tmp_path / "stacked.zarr", quiet=True, **options)
    assert report.plan.shard[0] == report.plan.tile[0] == 4
    monkeypatch.setattr(chain, "_PIXELS_STACKED", 1)
    denoise_file(source, tmp_path / "alone.zarr", quiet=True, **options)
    assert snapshot(tmp_path / "stacked.zarr") == snapshot(tmp_path / "alone.zarr")


@pytest.mark.parametrize("version", ["0.5", "0.4"])
def test_frames_that_share_a_shard_have_a_true_pyramid(version, tmp_path):
    frames = np.tile(FRAMES[:33, :8], 7)
    source = save_zarr(tmp_path / "in.zarr", frames, (1, 8, 280), dimension_names="tyx")
    report = denoise_file(source, out := tmp_path / "out.ome.zarr", ome_version=version, quiet=True)
    assert report.total == 2 * math.ceil(33 / 2)
    full, half = (np.array(level.data) for level in ome.read_zarr(out)[0])
    np.testing.assert_array_equal(half, np.rint(full.reshape(33, 4, 2, 140, 2).mean((2, 4))))


@pytest.fixture(scope="module")
def plate(tmp_path_factory):
    """Fields of two time points and two channels, and their output when each goes alone."""
    folder = tmp_path_factory.mktemp("plate")
    source = save_plate(folder / "in.zarr", FRAMES[:48].reshape(12, 2, 2, 37, 40))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(window, "PIXELS_TOGETHER", 0)
        denoise_file(source, folder / "out.zarr", rounding="dither", quiet=True)
    return source, snapshot(folder / "out.zarr")


def test_fields_that_run_together_have_the_bytes_of_lone_ones(plate, tmp_path, monkeypatch):
    groups, together = [], dispatch.run_together
    monkeypatch.setattr(
        dispatch, "run_together", lambda *a: groups.append(len(a[0])) or together(*a)
    )
    denoise_file(plate[0], tmp_path / "out.zarr", rounding="dither", quiet=True)
    assert snapshot(tmp_path / "out.zarr") == plate[1]
    assert sum(groups) > 24


def test_one_unreadable_field_is_named_and_the_rest_of_its_bundle_is_kept(plate, tmp_path, cli):
    def forbid(_, path):
        if "/A/1/5/s0/c/" in path:
            raise PermissionError(errno.EACCES, "Permission denied")

    command = ["denoise", plate[0], out := tmp_path / "out.zarr", "--rounding", "dither"]
    assert cli(*command, "--part", "1/48").code == 0
    with before_file_calls(plate[0], lambda call, path: call == "open" and forbid(call, path)):
        outcome = cli(*command)
    assert (outcome.code, len(list(Ledger(Location(str(out))).names()))) == (1, 44)
    assert "A/1/5 t=0:1" in outcome.err
    assert cli(*command).code == 0
    np.testing.assert_array_equal(
        load_zarr(out / "A/1/5"), load_zarr(plate[0].parent / "out.zarr/A/1/5")
    )


@pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")
def test_the_last_planes_of_several_volumes_are_not_one_volume(tmp_path, monkeypatch):
    source = save_plate(tmp_path / "in.zarr", FRAMES[:36].reshape(4, 9, 37, 40), "zyx", (1, 37, 40))
    options = {"tile": (8, 40, 40), "halo": 0, "workers": 1, "quiet": True}
    denoise_file(source, tmp_path / "together.zarr", **options)
    monkeypatch.setattr(window, "PIXELS_TOGETHER", 0)
    denoise_file(source, tmp_path / "alone.zarr", **options)
    assert snapshot(tmp_path / "together.zarr") == snapshot(tmp_path / "alone.zarr")


def test_a_full_disk_is_named_while_receipts_wait(plate, tmp_path, monkeypatch, cli):
    def fail(_, files):
        if files:
            raise OSError(errno.ENOSPC, "No space left on device")
        return {}

    command = ["denoise", plate[0], out := tmp_path / "out.zarr", "--rounding", "dither"]
    with monkeypatch.context() as patch:
        patch.setattr(receipts, "_MOST_BYTES", 3000)
        patch.setattr(Ledger, "store", fail)
        assert "No space left" in cli(*command).err
    assert cli(*command).code == 0
    assert snapshot(out) == plate[1]


def test_a_job_with_other_shards_is_not_resumed(tmp_path, monkeypatch, cli):
    frames = np.tile(FRAMES[:33, :8], 7)
    source = save_zarr(tmp_path / "in.zarr", frames, (1, 8, 280), dimension_names="tyx")
    command = ["denoise", source, tmp_path / "out.ome.zarr"]
    with monkeypatch.context() as patch:
        patch.setattr(layout, "usual_shard", lambda sizes, most_frames: sizes | {"t": 1})
        assert cli(*command, "--part", "1/2").code == 0
    outcome = cli(*command)
    assert (outcome.code, "cut into other shards" in outcome.err) == (2, True)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 1)), unique=True))
def test_receipts_come_back_however_they_share_files(windows):
    receipts = {
        window: Receipt([], PixelsRead([], number)) for number, window in enumerate(windows)
    }
    with tempfile.TemporaryDirectory() as folder:
        ledger = Ledger(Location(folder))
        ledger.add([(ReceiptName(a, (slice(t, t + 1),)), r) for (a, t), r in receipts.items()])
        found = [((n.array, n.shards[0].start), ledger.receipt(n)) for n in ledger.names()]
    assert (len(found), dict(found)) == (len(receipts), receipts)


def test_fields_are_done_again_if_their_shared_receipt_is_damaged(plate, tmp_path, cli):
    command = ["denoise", plate[0], out := tmp_path / "out.zarr", "--rounding", "dither"]
    assert cli(*command, "--part", "1/2").code == 0
    first, *others = (file for file in records(out) if "to" in file.name)
    first.write_bytes(first.read_bytes().replace(b'"sums": [[0, [', b'"sums": [[0, [1'))
    for file in others[:1]:
        file.write_bytes(file.read_bytes()[:200])
    assert cli(*command).code == 0
    assert snapshot(out) == plate[1]


@given(st.lists(st.floats(-1e300, 1e300), min_size=1))
def test_totals_are_exact(values):
    totals = ShardSums()
    for value in values:
        totals.add_shard(StoredShard((), {}, [(0, [value])]))
    assert totals.by_channel() == {0: [math.fsum(values)]}


def test_a_shared_audit_counts_each_shard_once(tmp_path, monkeypatch, cli):
    source = save_zarr(tmp_path / "in.zarr", noisy((512, 512)), (256, 256))
    command = ["denoise", source, out := tmp_path / "out.zarr", "--tile", "64"]
    assert cli(*command[:2], tmp_path / "whole.zarr", *command[3:]).code == 0
    assert cli(*command, "--part", "1/2", "--workers", "1").code == 0
    (out / "c/0/1").unlink()  # so its window's receipt overlaps the next
    monkeypatch.setattr(states, "_REGION_SIDE", 1)
    monkeypatch.setattr(states, "_RECEIPTS_PER_TASK", 3)
    assert cli(*command).code == 0
    assert snapshot(out) == snapshot(tmp_path / "whole.zarr")


@pytest.mark.skipif(not disk.can_flush_disk(), reason="needs Linux")
@pytest.mark.parametrize("fails", [False, True])
def test_many_files_are_flushed_before_any_is_in_place(fails, tmp_path, monkeypatch):
    files, placed = {f"{n % 3}/{n}": bytes([n]) for n in range(40)}, []

    def flush(folder):
        placed.append(len(list(tmp_path.glob("out/*/*"))))
        if fails:
            raise OSError(errno.ENOSPC, "No space left on device")
        disk.flush_disk(folder)

    monkeypatch.setattr(location, "flush_disk", flush)
    root, scratch = (Location(str(tmp_path / name)) for name in ("out", "scratch"))
    if fails:
        with pytest.raises(OSError, match="No space"):
            root.write_all(files, scratch)
    else:
        root.write_all(files, scratch)
        assert {key: (tmp_path / "out" / key).read_bytes() for key in files} == files
    assert (placed, os.listdir(scratch.path)) == ([0] if fails else [0, 40], [])
