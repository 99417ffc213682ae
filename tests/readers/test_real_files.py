"""Files from real instruments, against `denoise` on what each format's usual library reads."""

import czifile
import h5py
import nd2
import numpy as np
import pytest
import tifffile
import zarr

from tests import ome
from tests.helpers import load_zarr, save_zarr
from tiledmpg import denoise

pytestmark = pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")


def in_zarr(key):
    return lambda path: zarr.open_array(path / key, mode="r")[...]


def big_data_viewer(path):
    with h5py.File(path.with_suffix(".h5")) as file:
        return file["t00000/s00/0/cells"][...].view(np.uint16)


def imaris(path):
    with h5py.File(path) as file:
        return np.array(
            [file[f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel 0/Data"][...] for t in (0, 1)]
        )


def second_scene(path):
    """From the subblocks, because czifile's own arrays differ between its releases."""
    with czifile.CziFile(path) as file:
        blocks = [np.squeeze(block.data()) for block in file.subblocks()]
    return np.array(blocks[2:])


FILES = {
    "CMU-1-Small-Region.svs": (tifffile.imread, "yxc", (0.499, 0.499)),
    "CMU-1-Small-Region_bf2raw.ome.zarr": (in_zarr("0/0"), "tczyx", (1, 0.499, 0.499)),
    "RBC_lattice_lightsheet.tif": (tifffile.imread, "zyx", (0.3, 0.144992, 0.144992)),
    "bdv/mri-stack-multilevel.h5": (big_data_viewer, "zyx", (10, 1, 1)),
    "bdv/mri-stack-multilevel.xml": (big_data_viewer, "zyx", (10, 1, 1)),
    "cluster.nd2": (nd2.imread, "tzcyx", (0.5, 0.167809, 0.167809)),
    "dna_conf_wf_hyperstack.tif": (tifffile.imread, "zcyx", (0.499413, 0.511878, 0.511878)),
    "idr6001240_labels_v05.zarr": (in_zarr("2"), "czyx", (0.500203, 1.441593, 1.441593)),
    "imaris/im16bit.ims": (imaris, "tzyx", (1, 1, 1)),
    "membranes_nuclei_hot_pixel.tif": (tifffile.imread, "cyx", (1, 1)),
    "multiple_images.czi": (second_scene, "zyx", (0.3, 0.195644, 0.195644)),
    "neuron-4Ch.ome.tiff": (tifffile.imread, "cyx", (0.1241, 0.1241)),
    "tubhiswt4D_sub_v04.zarr": (in_zarr("0"), "tczyx", (1, 1, 1)),
}


@pytest.mark.parametrize("name", FILES)
def test_to_ome_zarr(name, data, cli, tmp_path):
    (read, axes, spacing), path, out = FILES[name], data / "formats" / name, tmp_path / "out.zarr"
    assert cli("denoise", path, out, *["--series", "1"] * name.endswith("czi")).code == 0
    (level, *_), _ = ome.read_zarr(out)
    expected = denoise(read(path), axes=axes, spacing=spacing)
    np.testing.assert_array_equal(
        level.data, expected.transpose([axes.index(a) for a in level.dims])
    )
    assert [level.scale[a] for a in "zyx" if a in axes] == pytest.approx(spacing, rel=1e-5)


@pytest.mark.parametrize("name", ["CMU-1-Small-Region.svs", "cluster.nd2", "neuron-4Ch.ome.tiff"])
def test_to_ome_tiff(name, data, cli, tmp_path):
    (read, axes, spacing), path = FILES[name], data / "formats" / name
    assert cli("denoise", path, tmp_path / "out.ome.tif").code == 0
    levels, described = ome.read_tiff(tmp_path / "out.ome.tif")
    expected = denoise(read(path), axes=axes, spacing=spacing)
    np.testing.assert_array_equal(
        levels[0], expected.swapaxes(1, 2) if name.endswith("nd2") else expected
    )
    assert described.pixels.physical_size_x == pytest.approx(spacing[-1], rel=1e-5)


def test_the_light_sheet_stack_as_zarr(data, cli, tmp_path):
    stack = tifffile.imread(data / "formats/RBC_lattice_lightsheet.tif")
    assert cli("denoise", save_zarr(tmp_path / "in.zarr", stack), tmp_path / "out.zarr").code == 0
    assert (
        np.diff(load_zarr(tmp_path / "out.zarr").astype(int), 2).std()
        < 0.6 * np.diff(stack.astype(int), 2).std()
    )


@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize(
    ("name", "label"), [("idr6001240_labels_v05.zarr", "0"), ("tubhiswt4D_sub_v04.zarr", "embryo")]
)
def test_labels_are_carried_over(name, label, version, data, cli, tmp_path):
    path, out = data / "formats" / name, tmp_path / "out.zarr"
    assert cli("denoise", path, out, "--ome-version", version).code == 0
    ome.validate_zarr(out / "labels" / label, "ImageLabel")
    levels, labels = ome.read_zarr(out)[0], ome.read_zarr(out / "labels" / label)[0]
    assert len(levels) == len(labels)
    for number, level in enumerate(labels):
        np.testing.assert_array_equal(level.data, in_zarr(f"labels/{label}/{number}")(path))


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_the_plate_with_its_tables(version, data, cli, tmp_path):
    path, out = data / "formats/plate_ones_v04.zarr", tmp_path / "out.zarr"
    assert cli("denoise", path, out, "--ome-version", version).code == 0
    assert len(list(ome.validate_zarr(out, "HCS").well_groups)) == 1
    assert (ome.read_zarr(out / "B/03/0")[0][0].data.compute() == 1).all()
    for key in ("X", "obs/_index"):
        read = in_zarr(f"B/03/0/tables/FOV_ROI_table/{key}")
        assert read(out).tolist() == read(path).tolist()


def test_an_unclear_series_is_listed(data, refused, tmp_path):
    assert "1: 'scene 1'" in refused(
        "denoise", data / "formats/multiple_images.czi", tmp_path / "out.zarr"
    )


def test_the_hot_pixel(data):
    image = tifffile.imread(data / "formats/membranes_nuclei_hot_pixel.tif")
    assert denoise(image, axes="cyx", hot_pixels=True).max() < 300 < 50_000 < image.max()
