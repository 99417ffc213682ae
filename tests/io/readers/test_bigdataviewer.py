"""BigDataViewer's XML, over N5 and over HDF5."""

import shutil

import h5py
import npy2bdv
import numpy as np
import pytest

from tests.io.readers.reading import VOLUME, Read, unique
from tests.io.readers.writing import save_n5, spim_xml

CALIBRATION, MOVE = "1 0 0 0 0 1 0 0 0 0 4 0", "1 0 0 100 0 1 0 -20 0 0 1 8"


def save_bdv_n5(folder, affines=(MOVE, CALIBRATION)):
    values = unique(2, 3, *VOLUME.shape)
    for setup, time in np.ndindex(2, 3):
        save_n5(folder / "in.n5", f"setup{setup}/timepoint{time}/s0", values[setup, time])
    for setup in (0, 1):
        # BigStitcher describes each setup as if it were a dataset.
        shutil.copy(
            folder / f"in.n5/setup{setup}/timepoint0/s0/attributes.json",
            folder / f"in.n5/setup{setup}",
        )
    loader = '<n5 type="relative">in.n5</n5>'
    (folder / "in.xml").write_text(spim_xml(VOLUME.shape, loader, 2, 3, affines), "utf-8")
    return values


@pytest.mark.parametrize("inside", ["", "in.xml", "in.n5", "in.n5/setup1"])
def test_bigdataviewers_n5(inside, tmp_path):
    values = save_bdv_n5(tmp_path)
    read = Read(tmp_path / inside, series="tile 1").holds(values[1], "tzyx")
    assert (read.steps, read.starts) == ({"z": 2, "y": 0.5, "x": 0.5}, {"z": 4, "y": -10, "x": 50})
    assert (read.labels, read.units, read.warnings) == (["488"], {"micrometer"}, "")


def test_a_dataset_that_was_moved_and_a_view_that_is_lacking(tmp_path):
    values = save_bdv_n5(tmp_path)
    (xml := tmp_path / "in.xml").write_bytes(
        xml.read_bytes().replace(b">in.n5", b">D:\\old\\in.n5")
    )
    shutil.rmtree(tmp_path / "in.n5/setup0/timepoint1")
    assert "lacks 1" in Read(xml, series=0).holds(values[0, ::2], "tzyx").warnings


@pytest.mark.parametrize(
    "affine", ["1 0 0.7 0 0 1 0 0 0 0 1 0", "-1 0 0 0 0 1 0 0 0 0 1 0", "1 0 0 5 0 1 0 0 0 0 3 0"]
)
def test_a_transform_of_bigdataviewers_that_cannot_be_kept_is_named(affine, tmp_path):
    save_bdv_n5(tmp_path, (affine, CALIBRATION))
    read = Read(tmp_path, series=0)
    assert (read.steps["z"], read.starts, "transform" in read.warnings) == (2, {}, True)


def test_bigdataviewers_hdf5_as_npy2bdv_writes_it(tmp_path):
    writer = npy2bdv.BdvWriter(str(tmp_path / "in.h5"), blockdim=((2, 8, 8),), ntiles=2)
    for tile in (0, 1):
        move = np.array([[1, 0, 0, 100 * tile], [0, 1, 0, 0], [0, 0, 1, 0]], float)
        sizes = {"voxel_size_xyz": (0.5, 0.5, 2), "voxel_units": "um", "calibration": (1, 1, 4)}
        writer.append_view(VOLUME * 500 + tile, tile=tile, m_affine=move, **sizes)
    writer.write_xml()
    writer.close()
    read = Read(tmp_path / "in.xml", series=1).holds(VOLUME * 500 + 1, "zyx")
    assert (read.steps["z"], read.starts, read.warnings) == (2, {"x": 50}, "")


@pytest.mark.parametrize(
    ("stated", "meant"),
    [(None, "u2"), ("int16", "i2"), (np.bytes_("int16"), "i2"), ("uint16", "u2")],
)
def test_bigdataviewers_int16(stated, meant, tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["s00/resolutions"] = [[1, 1, 1]]
        file["t00000/s00/0/cells"] = stored = VOLUME.astype("i2") - 60
        file["s00"].attrs.update({"dataType": stated} if stated else {})
    for inside in ("", "t00000/s00/0/cells"):
        Read(tmp_path / "in.h5" / inside).holds(stored.view(meant), "zyx")
