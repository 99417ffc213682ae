"""Zarr inside a zip file, read in place."""

import zipfile

import ngff_zarr
import numpy as np
import pytest
import zarr

from tests.helpers import load_zarr, noisy, save_ome_zarr, save_zarr
from tests.io.readers.reading import VOLUME, Read, unique
from tests.io.readers.writing import zipped
from tiledmpg import InputError, denoise
from tiledmpg.io.storage.archive import Zipped
from tiledmpg.io.storage.faults import UnreadableError
from tiledmpg.io.storage.locate import locate
from tiledmpg.io.zarr.store import ChunkFiles


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.parametrize("name", ["{}", "./my image.zarr/{}"])
def test_a_zipped_zarr(name, method, tmp_path):
    values = unique(4, 900, 700) * 500  # a shard that takes several bookmarks
    values[:2, :300] = 0
    source = save_zarr(tmp_path / "in", values, (1, 100, 100), shards=(4, 900, 400))
    path = zipped(source, tmp_path / "in.zip", method, name.format)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("__MACOSX/._in", "junk")
    Read(path).holds(values, "zyx")


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_a_zip_store_that_was_written_twice(tmp_path):
    with zarr.storage.ZipStore(tmp_path / "in.zip", mode="w") as store:
        array = zarr.create_array(store, name="a/b", data=VOLUME + 1, chunks=(2, 8, 8))
        array[...] = VOLUME
    Read(tmp_path / "in.zip/a/b").holds(VOLUME, "zyx")


def test_only_an_archive_on_a_server_is_taken_to_be_slow(tmp_path):
    for path, is_slow in ((tmp_path / "in.zip", False), ("http://127.0.0.1/in.zip", True)):
        archive = locate(path)
        assert ChunkFiles(Zipped(archive.path, archive, None) / "0", None).is_slow == is_slow


def test_an_ozx_as_ngff_zarr_writes_it(tmp_path):
    image = ngff_zarr.to_ngff_image(VOLUME, list("cyx"), {"y": 0.25, "x": 0.25})
    ngff_zarr.to_ngff_zarr(
        str(tmp_path / "in.ozx"), ngff_zarr.to_multiscales(image, []), version="0.5"
    )
    assert Read(tmp_path / "in.ozx").holds(VOLUME, "cyx").steps == {"y": 0.25, "x": 0.25}


def test_a_zip_keeps_its_labels_and_tables_and_writes_nothing_outside(cli, tmp_path):
    image = noisy((70, 90))
    path = zipped(save_ome_zarr(tmp_path / "in", image, image // 99), tmp_path / "in.zip")
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("tables/../../outside", "text")
    out = tmp_path / "out.zarr"
    assert cli("denoise", path, out).code == 0
    np.testing.assert_array_equal(load_zarr(out), denoise(image))
    np.testing.assert_array_equal(load_zarr(out / "labels/cells"), image // 99)
    np.testing.assert_array_equal(load_zarr(out / "tables/X"), np.eye(3))
    assert sorted(each.name for each in tmp_path.iterdir()) == ["in", "in.zip", "out.zarr"]


def test_a_zip_that_is_damaged(tmp_path):
    source = save_zarr(tmp_path / "in", VOLUME, compressors=None)
    data = (path := zipped(source, tmp_path / "in.zip")).read_bytes()
    path.write_bytes(data.replace(VOLUME.tobytes()[:50], bytes(50)))
    with pytest.raises(UnreadableError, match="checksum"):
        Read(path)
    before, _, after = data.rpartition(b"c/0/0/0")
    path.write_bytes(before + b"c/0/0/1" + after)
    with pytest.raises(InputError, match="damaged"):
        Read(path)
    path.write_bytes(data[:-30])
    with pytest.raises(InputError, match="truncated"):
        Read(path)
    with pytest.raises(InputError, match="unsupported"):
        Read(zipped(source, path, zipfile.ZIP_LZMA))
