"""A file that is cut short gives an error, or the right pixels. It never gives others."""

import contextlib
import itertools
import os

import numcodecs
import numpy as np
import PIL.Image
import pytest
import tifffile
from zarr import codecs

from tests.helpers import save_zarr
from tests.io.readers.reading import Read
from tests.io.readers.writing import save_n5
from tests.servers import web_server
from tiledmpg import InputError
from tiledmpg.core.boxes import whole
from tiledmpg.io.image.pixels import read_input
from tiledmpg.io.storage import faults
from tiledmpg.io.storage.faults import DamagedError

NOISE = np.random.default_rng(0).integers(0, 256, (2, 64, 64), np.uint8)  # which Blosc only copies
BLOSC = codecs.BloscCodec(cname="lz4")
INNER = {"chunks": (1, 32, 32)}
ZARRS = {
    **{
        f"v2 {name}": {"zarr_format": 2, "compressors": {"id": name}}
        for name in ("blosc", "zstd", "lz4", "zlib", "gzip", "bz2")
    },
    "v2 raw": {"zarr_format": 2, "compressors": None},
    "v2 filtered": {
        "zarr_format": 2,
        "compressors": {"id": "blosc"},
        "filters": numcodecs.Delta("u1"),
    },
    "blosc": {"compressors": BLOSC},
    "transposed": {"compressors": BLOSC, "filters": codecs.TransposeCodec(order=(0, 2, 1))},
    "zstd": {},
    "sharded": {"compressors": BLOSC, "shards": NOISE.shape, **INNER},
    "index first": {
        "compressors": BLOSC,
        "shards": {"shape": NOISE.shape, "index_location": "start"},
        **INNER,
    },
    "raw, index first": {
        "compressors": None,
        "shards": {"shape": NOISE.shape, "index_location": "start"},
        **INNER,
    },
}


@pytest.mark.parametrize("is_slow", [False, True], ids=["shortcut", "zarr"])
@pytest.mark.parametrize("kind", [*ZARRS, "n5 blosc", "n5 raw", "n5 gzip"])
def test_a_chunk(kind, is_slow, tmp_path, monkeypatch):
    monkeypatch.setattr("tiledmpg.io.zarr.store.ChunkFiles.is_slow", is_slow)
    if kind in ZARRS:
        source = save_zarr(tmp_path / "in.zarr", NOISE, **{"chunks": NOISE.shape} | ZARRS[kind])
    else:
        save_n5(source := tmp_path / "in.n5", "raw", NOISE, compression=kind[3:])
    Read(source).holds(NOISE, "zyx")
    file = max((f for f in source.rglob("[0-9]*") if f.is_file()), key=os.path.getsize)
    size = file.stat().st_size
    # The fifth ends a shard just before its last chunk.
    for length in sorted(
        {size - 1, size - 20, size // 2, 17, size - 1040, size - 1024, 3}, reverse=True
    ):
        if 0 < length < size:
            os.truncate(file, length)
            with pytest.raises(DamagedError):
                Read(source)


def test_the_cut_chunk_of_a_real_job_is_named(data, cli, tmp_path):
    outcome = cli("denoise", data / "cases/cut_chunk.zarr", tmp_path / "out.zarr")
    assert outcome.code == 1
    assert "cut short" in outcome.err


def test_a_jpeg_tile_that_is_cut_once_the_file_is_open(tmp_path):
    tifffile.imwrite(path := tmp_path / "in.tif", NOISE[0], tile=(32, 32), compression="jpeg")
    pixels = Read(path).image.pixels
    os.truncate(path, path.stat().st_size - 300)
    with contextlib.closing(pixels), pytest.raises(DamagedError):
        read_input(pixels, whole(pixels.shape))


@pytest.mark.parametrize("suffix", ["jpg", "png", "bmp"])
def test_a_plane_of_a_folder(suffix, tmp_path):
    for number, plane in enumerate(NOISE):
        PIL.Image.fromarray(plane).save(path := tmp_path / f"z{number}.{suffix}")
    os.truncate(path, path.stat().st_size // 2)
    with pytest.raises((DamagedError, InputError)):
        Read(tmp_path)


@pytest.mark.parametrize(("kept", "said"), [(0, "never written"), (600, "cut short")])
def test_a_strip_that_was_not_written_whole(kept, said, tmp_path):
    tifffile.imwrite(path := tmp_path / "in.tif", NOISE[0], rowsperstrip=16, compression="jpeg")
    with tifffile.TiffFile(path, mode="r+") as tiff:
        counts = tiff.pages[0].tags["StripByteCounts"]
        counts.overwrite((*counts.value[:-1], kept))
    with pytest.raises((DamagedError, InputError), match=said):
        Read(path)


@pytest.mark.parametrize("times", [1, 10**9])
def test_a_server_that_sends_less_than_was_asked_for(times, tmp_path, monkeypatch):
    monkeypatch.setattr(faults, "RETRY_DELAYS", (0, 0))
    large = np.random.default_rng(0).integers(0, 256, (1500, 1500), np.uint8)
    tifffile.imwrite(tmp_path / "in.tif", large)
    with web_server(tmp_path) as web:
        pixels, count = Read(f"{web.url}/in.tif").image.pixels, itertools.count()
        web.trouble = lambda method, _: "short" if method == "GET" and next(count) < times else None
        with contextlib.nullcontext() if times == 1 else pytest.raises(OSError, match="sent"):
            np.testing.assert_array_equal(read_input(pixels, whole(large.shape)), large)
