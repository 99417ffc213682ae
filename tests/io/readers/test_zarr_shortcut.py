"""The shortcut to chunks reads what Zarr reads, or leaves it to Zarr."""

import threading
import time

import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec, ZstdCodec

from tests.helpers import save_zarr
from tests.servers import before_file_calls
from tiledmpg.core.boxes import shape_of, whole
from tiledmpg.io.storage.location import Location
from tiledmpg.io.zarr import store
from tiledmpg.io.zarr.array import read_array, read_node

SHAPE, CHUNK = (5, 13, 11), (2, 4, 4)
SHORT = [
    {"compressors": None},
    {"compressors": BloscCodec(), "shards": (4, 8, 8)},
    {"compressors": ZstdCodec(), "serializer": BytesCodec(endian="big")},
    {"compressors": GzipCodec(), "chunk_key_encoding": {"name": "v2"}},
    {"zarr_format": 2, "compressors": numcodecs.Blosc()},
    {"zarr_format": 2, "compressors": None},
]
LONG = [
    {"filters": TransposeCodec(order=(0, 2, 1))},
    {"compressors": [ZstdCodec(), Crc32cCodec()]},
    {"shards": {"shape": (4, 8, 8), "index_location": "start"}},
    {"zarr_format": 2, "order": "F"},
    {"zarr_format": 2, "filters": numcodecs.Shuffle(2)},
]


def saved(path, dtype="u2", **options):
    values = np.random.default_rng(0).integers(1, 99, SHAPE).astype(dtype)
    values[:4, :8, :8] = values[:2, 8:, :4] = 7  # a whole shard is absent, and a chunk of another
    return save_zarr(path, values, CHUNK, fill_value=7, **options)


@pytest.mark.parametrize("options", SHORT + LONG, ids=range(len(SHORT + LONG)))
@pytest.mark.parametrize("dtype", ["u1", ">i2", "f8"])
def test_any_box_is_what_zarr_gives(options, dtype, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_SLOW_SECONDS", np.inf)
    expected = zarr.open_array(path := saved(tmp_path / "in.zarr", dtype, **options))[...]
    pixels = read_array(read_node(Location(str(path)))).pixels

    @given(st.tuples(*(st.sets(st.integers(0, size), min_size=2, max_size=2) for size in SHAPE)))
    def check(bounds):
        box = tuple(slice(*sorted(each)) for each in bounds)
        out = np.zeros(shape_of(box), pixels.dtype)
        if pixels.opened.shortcut.read(box, out) != (options in SHORT):
            pytest.fail("it took the other way")
        if options in LONG:
            pixels.read(box, out)
        np.testing.assert_array_equal(out, expected[box])

    check()


def test_a_slow_disk_is_read_by_several_threads(tmp_path):
    path, threads = saved(tmp_path / "in.zarr"), set()
    pixels, out = read_array(read_node(Location(str(path)))).pixels, np.zeros(SHAPE, "u2")

    def delay(*_):
        threads.add(threading.current_thread())
        time.sleep(0.005)

    with before_file_calls(path, delay):
        pixels.read(whole(SHAPE), out)
    np.testing.assert_array_equal(out, zarr.open_array(path)[...])
    assert len(threads) > 2
