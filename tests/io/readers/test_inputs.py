"""Every way to save an image gives one result, and every broken file a quick, clear refusal."""

import json
import pickle
import struct

import h5py
import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st

from tests import ome
from tests.helpers import load_zarr, noisy, save_linked_ome_tiff, save_zarr, snapshot
from tiledmpg import denoise
from tiledmpg.io.image.pixels import read_input
from tiledmpg.io.readers.opening import open_dataset
from tiledmpg.io.storage.locate import locate

VOLUME = noisy((12, 70, 90))


def save_planes(folder, suffix=".tif", volume=VOLUME):
    folder.mkdir()
    for number, plane in enumerate(volume, 1):
        PIL.Image.fromarray(plane).save(folder / f"z{number}{suffix}")
    for junk in (".DS_Store", f"._z1{suffix}", "Thumbs.db", "notes.txt"):
        (folder / junk).write_text("junk")


def append_planes(path):
    for plane in VOLUME:
        tifffile.imwrite(path, plane, append=True)


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset(
            "a/raw", data=VOLUME.astype(">u2"), chunks=(3, 20, 20), compression="gzip"
        )


def tiff(**options):
    return lambda path: tifffile.imwrite(path, VOLUME, **options)


IMAGEJ = {"imagej": True, "metadata": {"axes": "ZYX"}}
FORMS = {
    "big-endian.tif": tiff(byteorder=">", **IMAGEJ),
    "one-ifd.tif": tiff(truncate=True, **IMAGEJ),
    "lzw-strips.tif": tiff(compression="lzw", predictor=True, rowsperstrip=16),
    "tiled-bigtiff.tif": tiff(bigtiff=True, tile=(32, 48), compression="zstd"),
    "tiled-in-depth.tif": tiff(tile=(8, 32, 48), volumetric=True),
    "no-metadata.tif": tiff(metadata=None, compression="packbits"),
    "appended.tif": append_planes,
    "stack.ome.tiff": tiff(metadata={"axes": "ZYX"}),
    "Größe [2] (é).TIF": tiff(),
    "fortran.zarr": lambda path: save_zarr(path, VOLUME, (5, 30, 30), zarr_format=2, order="F"),
    "big-endian.zarr": lambda path: save_zarr(
        path, VOLUME.astype(">u2"), (1, 70, 90), zarr_format=2
    ),
    "sharded [1].zarr": lambda path: save_zarr(path, VOLUME, (4, 16, 16), shards=(8, 64, 64)),
    "planes": save_planes,
    "png planes": lambda path: save_planes(path, ".png"),
    "png planes [1]": lambda path: save_planes(path, ".PNG"),
    "c.npy": lambda path: np.save(path, VOLUME),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(VOLUME)),
    "volume.h5": save_hdf5,
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    for name, save in FORMS.items():
        save(folder / name)
    return folder


@pytest.fixture(scope="module")
def expected():
    return denoise(VOLUME)


@pytest.mark.parametrize(
    "name", [*FORMS, "planes/", "planes/z*.tif", "volume.h5/a/raw", "volume.h5::a/raw"]
)
def test_one_result(name, saved, expected, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(saved))
    assert cli("denoise", f"~/{name}", f"{tmp_path}/out [é].zarr/").code == 0
    np.testing.assert_array_equal(load_zarr(tmp_path / "out [é].zarr"), expected)


@pytest.mark.parametrize("name", FORMS)
@given(
    ends=st.tuples(
        *(st.sets(st.integers(0, size), min_size=2, max_size=2) for size in VOLUME.shape)
    )
)
def test_any_region_is_read_after_pickling(name, saved, ends):
    box = tuple(slice(*sorted(pair)) for pair in ends)
    pixels = pickle.loads(pickle.dumps(open_dataset(locate(saved / name)).images[""].pixels))
    np.testing.assert_array_equal(read_input(pixels, box), VOLUME[box])
    pixels.close()


@pytest.mark.parametrize(
    "options",
    [
        {"tile": (32, 32)},
        {"planarconfig": "separate", "compression": "zlib"},
        {"compression": "jpeg", "tile": (32, 32)},
        None,
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")
def test_colour(options, cli, tmp_path):
    rgb = np.moveaxis(VOLUME[:3].astype(np.uint8), 0, -1)
    if options is None:
        PIL.Image.fromarray(rgb).save(source := tmp_path / "in.png")
    else:
        separate = "planarconfig" in options
        tifffile.imwrite(
            source := tmp_path / "in.tif",
            np.moveaxis(rgb, -1, 0) if separate else rgb,
            photometric="rgb",
            **options,
        )
        rgb = rgb if separate else tifffile.imread(source)
    assert cli("denoise", source, tmp_path / "out.tif").code == 0
    np.testing.assert_array_equal(ome.read_tiff(tmp_path / "out.tif")[0][0], denoise(rgb))


@pytest.mark.slow
def test_a_huge_uncompressed_plane_is_read_by_region(cli, tmp_path):
    plane = tifffile.memmap(tmp_path / "in.tif", shape=(100_000, 100_000), dtype="u2", bigtiff=True)
    plane[50_000:50_070, 70_000:70_090] = VOLUME[0]
    plane.flush()
    flags = ["--region", "y=50000:50070,x=70000:70090", "--memory", "450MB"]
    assert cli("denoise", tmp_path / "in.tif", tmp_path / "out.zarr", *flags).code == 0
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), denoise(VOLUME[0]))
    assert (
        cli("denoise", tmp_path / "in.tif", tmp_path / "all.zarr", "--dry-run", *flags[2:]).code
        == 0
    )


def test_series_by_number_and_name(cli, refused, tmp_path):
    with tifffile.TiffWriter(source := tmp_path / "in.ome.tif") as writer:
        for name, plane in zip(("label image", "label-free", "right"), VOLUME, strict=False):
            writer.write(plane, metadata={"Name": name})
    assert "2: 'right' (70, 90)" in refused("denoise", source, tmp_path / "out")
    for series in ("2", "right"):
        assert cli("denoise", source, tmp_path / series, "--series", series).code == 0
        np.testing.assert_array_equal(load_zarr(tmp_path / series), denoise(VOLUME[2]))


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (
            lambda folder: (folder / "z7.tif").unlink(),
            "Plane 7 is missing, between z6.tif and z8.tif",
        ),
        (
            lambda folder: tifffile.imwrite(folder / "z1.tif", VOLUME[0, :9]),
            "z1.tif has shape (9, 90)",
        ),
        (lambda folder: tifffile.imwrite(folder / "z4.tif", VOLUME[0].astype("f4")), "z4.tif"),
        (lambda folder: tifffile.imwrite(folder / "overview.tif", VOLUME[0]), "overview.tif"),
        (lambda folder: (folder / "z5.tif").write_bytes(b""), "z5.tif"),
    ],
)
def test_a_gap_or_an_odd_plane_is_named(spoil, named, refused, tmp_path):
    save_planes(tmp_path / "planes")
    spoil(tmp_path / "planes")
    assert named in refused("denoise", tmp_path / "planes", tmp_path / "out.zarr")


@pytest.mark.parametrize("share", [0.0001, 0.3, 0.9])
@pytest.mark.parametrize(
    "name", [name for name in FORMS if name.endswith((".tif", ".tiff", ".npy", ".h5"))]
)
def test_a_cut_file(name, share, saved, refused, tmp_path):
    data = (saved / name).read_bytes()
    (tmp_path / name).write_bytes(data[: int(share * len(data))])
    said = refused("denoise", tmp_path / name, tmp_path / "out.zarr")
    assert name in said
    assert said.count("\n") == 1


@pytest.mark.parametrize("dtype", ["complex64", "U3", "bool"])
@pytest.mark.filterwarnings("ignore")
def test_pixels_that_are_not_real_numbers(dtype, refused, tmp_path):
    np.save(tmp_path / "in.npy", np.ones((9, 9), dtype))
    save_zarr(tmp_path / "in.zarr", np.ones((9, 9), dtype))
    for name in ("in.npy", "in.zarr"):
        assert "dtype" in refused("denoise", tmp_path / name, tmp_path / "out.zarr")


@pytest.mark.parametrize(
    ("shape", "chunks", "named"),
    [
        ((10**9, 10**9), (99, 99), "limit"),
        ((10**30, 2), (9, 2), "limit"),
        ((10**6, 10**6), (10**6, 10**6), "chunks"),
    ],
)
def test_an_absurd_zarr(shape, chunks, named, refused, tmp_path):
    file = save_zarr(tmp_path / "in.zarr", VOLUME[0] * 0) / "zarr.json"
    metadata = json.loads(file.read_text()) | {"shape": shape}
    metadata["chunk_grid"]["configuration"]["chunk_shape"] = chunks
    file.write_text(json.dumps(metadata))
    assert named in refused("denoise", tmp_path / "in.zarr", tmp_path / "out.zarr")


@pytest.mark.parametrize("lie", ["width", "ome", "imagej", "png", "entity"])
def test_an_absurd_header(lie, refused, tmp_path):
    path = tmp_path / "in.tif"
    tifffile.imwrite(
        path, VOLUME, ome=lie in ("ome", "entity"), imagej=lie == "imagej", metadata={"axes": "ZYX"}
    )
    if lie == "width":
        tifffile.imwrite(path, VOLUME[0], metadata=None, tile=(16, 16))
        with tifffile.TiffFile(path, mode="r+") as file:
            file.pages[0].tags["ImageWidth"].overwrite(2**30)
    elif lie == "png":
        PIL.Image.fromarray(VOLUME[0]).save(path, "PNG")
        path.write_bytes(
            path.read_bytes()[:16] + struct.pack(">II", 2**30, 2**30) + path.read_bytes()[24:]
        )
    else:
        old, new = {
            "ome": ('Z="12"', 'Z="2000000000"'),
            "imagej": ("=12", "=2000000000"),
            "entity": ("<OME", '<!DOCTYPE a [<!ENTITY b "c">]><OME'),
        }[lie]
        tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace(old, new))
    refused("denoise", path, tmp_path / "out.zarr")


def test_metadata_cannot_name_a_path_outside_its_group(refused, tmp_path):
    save_zarr(tmp_path / "secret.zarr", VOLUME)
    zarr.create_group(
        tmp_path / "in.zarr",
        attributes={"multiscales": [{"datasets": [{"path": "../secret.zarr"}]}]},
    )
    assert "not inside it" in refused("denoise", tmp_path / "in.zarr", tmp_path / "out.zarr")


def test_the_input_is_never_changed(saved, cli, tmp_path):
    before = snapshot(saved)
    cli("denoise", saved / "fortran.zarr", tmp_path / "out.zarr")
    assert snapshot(saved) == before


def test_planes_named_by_their_position(expected, cli, refused, tmp_path):
    for number, plane in enumerate(VOLUME):
        tifffile.imwrite(tmp_path / f"z{number / 4}um.tif", plane)
    refused("denoise", tmp_path / "z*.tif", tmp_path / "z_out.tif")
    assert cli("denoise", tmp_path / "z*.tif", tmp_path / "out.zarr").code == 0
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), expected)


def test_a_folder_that_is_one_ome_tiff(expected, cli, tmp_path):
    folder = save_linked_ome_tiff(tmp_path / "in", VOLUME)
    assert cli("denoise", folder, tmp_path / "out.zarr").code == 0
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), expected)


def test_palette_indices_are_not_intensities(refused, tmp_path):
    PIL.Image.fromarray(np.moveaxis(VOLUME[:3], 0, -1).astype("u1")).quantize().save(
        tmp_path / "in.tif"
    )
    assert "palette" in refused("denoise", tmp_path / "in.tif", tmp_path / "out.zarr")


def test_a_virtual_dataset_needs_its_sources(refused, tmp_path):
    layout = h5py.VirtualLayout(VOLUME.shape, "u2")
    layout[...] = h5py.VirtualSource("gone.h5", "raw", VOLUME.shape)
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_virtual_dataset("raw", layout)
    assert "gone.h5" in refused("denoise", tmp_path / "in.h5", tmp_path / "out.zarr")
