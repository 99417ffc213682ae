"""HDF5's codecs and axis labels, and Imaris."""

import contextlib
import json

import h5py
import hdf5plugin
import numpy as np
import pytest

from tests.helpers import load_zarr, noisy, run
from tests.io.readers.reading import VOLUME, Read, unique
from tiledmpg import InputError, denoise
from tiledmpg.io.readers.opening import open_dataset
from tiledmpg.io.storage.locate import locate

pytestmark = pytest.mark.searches


def test_imaris(tmp_path):
    values = unique(2, 2, *VOLUME.shape)
    info = {
        "Image": {"X": 30, "Y": 21, "Z": 5, "ExtMin0": 10, "ExtMax0": 25, "Unit": "um"},
        "TimeInfo": {
            "TimePoint1": "2024-01-01 23:59:59.000",
            "TimePoint2": "2024-01-02 00:00:01.500",
        },
        "Channel 1": {"Name": "GFP", "Color": "0 1 0"},
    }
    with h5py.File(tmp_path / "in.ims", "w") as file:
        for t, c in np.ndindex(2, 2):
            key = f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}/Data"
            file.create_dataset(key, data=np.pad(values[t, c], (0, 3)), **hdf5plugin.LZ4())
        for group, attributes in info.items():
            texts = {
                key: np.frombuffer(str(value).encode(), "S1") for key, value in attributes.items()
            }
            file.create_group(f"DataSetInfo/{group}").attrs.update(texts)
    read = Read(tmp_path / "in.ims").holds(values, "tczyx")
    assert (read.steps, read.starts) == ({"t": 2.5, "x": 0.5}, {"x": 10.25})
    assert (read.labels, read.colours) == ([None, "GFP"], [None, "00FF00"])


@pytest.mark.slow
def test_a_plugins_codec_in_worker_processes(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("raw", data=noisy((70, 90)), **hdf5plugin.Zstd())
    flags = ["--scheduler", "processes", "--workers", "1"]
    assert run("denoise", tmp_path / "in.h5", tmp_path / "out.zarr", *flags).returncode == 0
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), denoise(noisy((70, 90))))


def test_a_codec_that_no_plugin_has(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("raw", (9, 9), "u2", compression=31999, allow_unknown_filter=True)
    with pytest.raises(InputError, match="31999, which is unsupported"):
        Read(tmp_path / "in.h5")


def test_ilastiks_axes(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["raw"] = VOLUME
        file["raw"].attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in "txy"]})
    Read(tmp_path / "in.h5").holds(VOLUME, "txy")


def test_labels_of_a_fixed_length(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["raw"] = VOLUME
        file["raw"].attrs["DIMENSION_LABELS"] = np.array([b"t", b"y", b"x"])
    Read(tmp_path / "in.h5").holds(VOLUME, "tyx")


def save_virtual(path, names, shape=VOLUME.shape[1:], part=np.s_[...]):
    """A plane from the dataset "data" of each file."""
    layout = h5py.VirtualLayout((len(names), *shape), "u2")
    for number, name in enumerate(names):
        layout[number] = h5py.VirtualSource(str(name), "data", shape)[part]
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)
    return path


def save_plane(path, values, name="data"):
    with h5py.File(path, "w") as file:
        file[name] = values


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda path: save_plane(path, VOLUME[2], "other"), "is not there"),
        (lambda path: save_plane(path, VOLUME[2, :9]), "has only the shape"),
        (
            lambda path: h5py.File(path, "w").create_dataset("data", (21, 30), "u2").file.close(),
            "never",
        ),
        (lambda path: path.unlink(), "does not exist"),
    ],
)
def test_a_virtual_dataset_whose_source_lacks_pixels(spoil, said, is_nested, tmp_path):
    for number, plane in enumerate(VOLUME):
        save_plane(tmp_path / f"{number}.h5", plane)
    # HDF5 finds a file beside the dataset if its whole path no longer holds.
    names = ["/moved/0.h5", *(f"{number}.h5" for number in range(1, len(VOLUME)))]
    path = save_virtual(tmp_path / "v.h5", names, part=np.s_[:21])
    path = save_virtual(tmp_path / "outer.h5", [path], VOLUME.shape) if is_nested else path
    np.testing.assert_array_equal(Read(path, axes="tzyx"[not is_nested :]).values.squeeze(), VOLUME)
    spoil(tmp_path / "2.h5")
    with pytest.raises(InputError, match=rf"2\.h5.*{said}"):
        Read(path)


def save_growing(path, *mappings):
    """Each is a file's name, the first plane that it fills, and the step to the next."""
    plane, endless = VOLUME.shape[1:], h5py.h5s.UNLIMITED
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)

    def planes(first, step):
        space = h5py.h5s.create_simple((1, *plane), (endless, *plane))
        space.select_hyperslab((first, 0, 0), (endless, 1, 1), (step, 1, 1), (1, *plane))
        return space

    for name, first, step in mappings:
        taken = h5py.h5s.create_simple((1, *plane)) if "%b" in name else planes(0, 1)
        layout.set_virtual(planes(first, step), name.encode(), b"data", taken)
    with h5py.File(path, "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_UINT16, planes(0, 1), dcpl=layout)
    return path


def test_numbered_sources(tmp_path):
    for number, plane in enumerate(VOLUME):
        save_plane(tmp_path / f"{number}.h5", plane[None])
    Read(path := save_growing(tmp_path / "v.h5", ("%b.h5", 0, 1))).holds(VOLUME, "zyx")
    assert locate(tmp_path / "4.h5") in open_dataset(locate(path)).files
    (tmp_path / "2.h5").unlink()
    with pytest.raises(InputError, match=r"2\.h5, which does not exist"):
        Read(path)


def test_sources_that_take_turns_and_may_grow(tmp_path):
    save_plane(tmp_path / "even.h5", VOLUME[::2])
    save_plane(tmp_path / "pixels.h5", VOLUME[1::2])
    save_plane(tmp_path / "odd.h5", h5py.ExternalLink("pixels.h5", "data"))
    path = save_growing(tmp_path / "v.h5", ("even.h5", 0, 2), ("odd.h5", 1, 2))
    Read(path).holds(VOLUME, "zyx")
    with contextlib.closing(open_dataset(locate(path))) as dataset:
        assert locate(tmp_path / "pixels.h5") in dataset.files
    save_plane(tmp_path / "pixels.h5", VOLUME[1:2])
    with pytest.raises(InputError, match=r"odd\.h5, which has only"):
        Read(path)


def test_the_sample_virtual_dataset(data):
    with pytest.raises(InputError, match=r"'data' of .*2\.h5"):
        Read(data / "cases/virtual/v.h5")


def test_raw_storage_that_is_cut_short(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("raw", data=VOLUME, external=str(raw := tmp_path / "pixels.raw"))
    Read(tmp_path / "in.h5").holds(VOLUME, "zyx")
    raw.write_bytes(raw.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"pixels\.raw is truncated"):
        Read(tmp_path / "in.h5")
