"""An error blames the input only when the input is at fault."""

import os
import sys

import h5py
import pytest
import tifffile
import zarr

from tests.helpers import noisy, save_ome_zarr, save_zarr, started

IMAGE = noisy((300, 300))
OWN_FAULTS = {
    "in Zarr": "zarr.AsyncArray.get_orthogonal_selection",
    "in the store": "tiledmpg.io.zarr.store.ChunkFiles.fetch",
    "in a reader": "tiledmpg.io.zarr.array.ZarrPixels.read",
    "in the fit": "tiledmpg.run.prepare.survey.fit_noise",
    "in a window": "tiledmpg.engine.operations.RunTiles.compute",
    "at the end": "tiledmpg.run.job.output.place.publish",
}


def broken(*_, **__):
    raise ValueError("store is already open")


@pytest.mark.parametrize("is_begun", [False, True])
@pytest.mark.parametrize("where", OWN_FAULTS)
def test_a_fault_of_our_own_says_so(where, is_begun, cli, tmp_path, monkeypatch):
    source = save_zarr(tmp_path / "in.zarr", IMAGE, (32, 32), shards=(128, 128))
    command = ["denoise", source, tmp_path / "out.zarr", "--tile", "64"]
    monkeypatch.setattr("tiledmpg.io.zarr.store.ChunkFiles.is_slow", True)  # so Zarr reads
    if is_begun and where != "in the fit":
        cli(*command, "--part", "1/2")
    monkeypatch.setattr(OWN_FAULTS[where], broken)
    outcome = cli(*command)
    assert outcome.code == 1
    said = outcome.err.splitlines()[-1]
    assert "fault in tiledmpg" in said
    assert "PYTHONDEVMODE=1" in said
    assert "input" not in said


def test_the_traceback_is_there_when_asked_for(tmp_path):
    script = (
        "import sys, tiledmpg.cli.main as cli, tiledmpg.engine.operations as operations\n"
        "def the_culprit(*_): return 1 / 0\n"
        "operations.RunTiles.compute = the_culprit\n"
        "sys.exit(cli.main())"
    )
    command = ["denoise", save_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "out.zarr"]
    for mode in ("", "1"):
        environment = os.environ | {"PYTHONDEVMODE": mode}
        with started(*command, command=[sys.executable, "-c", script], env=environment) as process:
            said = process.communicate(timeout=200)[1]
        assert (process.returncode, "in the_culprit" in said) == (1, bool(mode))


def spoil_zarr(**options):
    def save(path):
        save_zarr(path, IMAGE, (100, 100), **options)
        max(path.rglob("[0-9]*"), key=lambda file: (file.is_file(), file)).write_bytes(b"junk" * 99)

    return save


def spoil(path, offset):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"junk" * 9)


def spoil_tiff(path):
    tifffile.imwrite(path, IMAGE, tile=(96, 96), compression="zlib")
    with tifffile.TiffFile(path) as tiff:
        spoil(path, tiff.pages[0].dataoffsets[-1])


def spoil_hdf5(path):
    with h5py.File(path, "w") as file:
        raw = file.create_dataset("raw", data=IMAGE, chunks=(100, 100), compression="gzip")
        offset = raw.id.get_chunk_info(8).byte_offset
    spoil(path, offset)


DAMAGED = {
    "zstd": spoil_zarr(),
    "blosc": spoil_zarr(compressors=zarr.codecs.BloscCodec()),
    "gzip": spoil_zarr(compressors=zarr.codecs.GzipCodec()),
    "raw": spoil_zarr(compressors=None),
    "sharded": spoil_zarr(shards=(200, 200)),
    "v2": spoil_zarr(zarr_format=2),
    "v2 raw": spoil_zarr(zarr_format=2, compressors=None),
    "tiff": spoil_tiff,
    "hdf5": spoil_hdf5,
}


@pytest.mark.parametrize("kind", DAMAGED)
def test_damaged_pixels_are_the_inputs_fault(kind, cli, tmp_path):
    DAMAGED[kind](tmp_path / "in")
    outcome = cli("denoise", tmp_path / "in", tmp_path / "out.zarr")
    assert outcome.code == 1
    assert "Repair the input" in outcome.err.splitlines()[-1]


def test_where_either_may_be_at_fault_both_are_named(refused, tmp_path):
    zarr.create_group(tmp_path / "in.zarr", attributes={"plate": {}})
    said = refused("denoise", tmp_path / "in.zarr", tmp_path / "out.zarr")
    assert all(text in said for text in ("KeyError", "export it again", "PYTHONDEVMODE=1"))


def test_a_table_that_is_damaged_is_named(cli, tmp_path):
    source = save_ome_zarr(tmp_path / "in.zarr", IMAGE)
    (source / "tables/X/0.0").write_bytes(b"junk")
    assert f"Cannot read {source}/tables" in cli("denoise", source, tmp_path / "out.zarr").err
