"""Files from real instruments, against what each format's usual library reads."""

import warnings

import czifile
import h5py
import mrcfile
import nd2
import numpy as np
import pytest
import readlif.reader
import tifffile
import zarr

from tests import ome
from tests.helpers import load_zarr, save_zarr
from tests.io.readers.reading import Read
from tiledmpg import denoise, denoise_file

pytestmark = [pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning"), pytest.mark.slow]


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


def colour_channels(path):
    """Its subblocks start at zero along every axis but the channels'."""
    with czifile.CziFile(path) as file:
        blocks = sorted(file.subblocks(), key=lambda block: block.directory_entry.start)
        return np.concatenate([np.moveaxis(np.squeeze(b.data()), -1, 0) for b in blocks])


def leica(path):
    """Its second image has an xz plane for each y."""
    image = readlif.reader.LifFile(path).get_image(1)
    planes = [[image.get_plane(c=c, requested_dims={2: y}) for c in (0, 1)] for y in range(23)]
    return np.array(planes)


def deltavision(path):
    with warnings.catch_warnings(action="ignore"):  # it is no standard MRC
        return mrcfile.open(path, permissive=True).data.reshape(2, 17, 128, 128)


def second_position(path):
    return tifffile.imread(path)[:, 1]


FILES = {
    "CMU-1-Small-Region.svs": (tifffile.imread, "yxc", (0.499, 0.499)),
    "CMU-1-Small-Region_bf2raw.ome.zarr": (in_zarr("0/0"), "tczyx", (1, 0.499, 0.499)),
    "RBC_lattice_lightsheet.tif": (tifffile.imread, "zyx", (0.3, 0.144992, 0.144992)),
    "bdv/mri-stack-multilevel.h5": (big_data_viewer, "zyx", (10, 1, 1)),
    "bdv/mri-stack-multilevel.xml": (big_data_viewer, "zyx", (10, 1, 1)),
    "cluster.nd2": (nd2.imread, "tzcyx", (0.5, 0.167809, 0.167809)),
    "colour_channels.czi": (colour_channels, "cyx", (2.958493, 2.958493)),
    "deltavision.dv": (deltavision, "czyx", (0.3, 0.13262, 0.13262)),
    "dna_conf_wf_hyperstack.tif": (tifffile.imread, "zcyx", (0.499413, 0.511878, 0.511878)),
    "idr6001240_labels_v05.zarr": (in_zarr("2"), "czyx", (0.500203, 1.441593, 1.441593)),
    "imaris/im16bit.ims": (imaris, "tzyx", (1, 1, 1)),
    "leica.lif": (leica, "yczx", (0.229062, 0.140279, 0.140280)),
    "membranes_nuclei_hot_pixel.tif": (tifffile.imread, "cyx", (1, 1)),
    "micromanager.ome.tif": (second_position, "tyx", (5.2304, 5.2304)),
    "multiple_images.czi": (second_scene, "zyx", (0.3, 0.195644, 0.195644)),
    "neuron-4Ch.ome.tiff": (tifffile.imread, "cyx", (0.1241, 0.1241)),
    "scanimage.tif": (tifffile.imread, "tyx", (1, 1)),
    "spectral.lsm": (tifffile.imread, "cyx", (0.146431, 0.146431)),
    "tubhiswt4D_sub_v04.zarr": (in_zarr("0"), "tczyx", (1, 1, 1)),
}
QUICK = ("--lambda1", "1", "--lambda2", "1", "--iterations", "1")  # which needs no search
SEVERAL = ("leica.lif", "micromanager.ome.tif", "multiple_images.czi")


@pytest.mark.parametrize("name", FILES)
def test_to_ome_zarr(name, data, cli, tmp_path):
    (read, axes, spacing), path, out = FILES[name], data / "formats" / name, tmp_path / "out.zarr"
    series = 1 if name in SEVERAL else None
    found = Read(path, series=series).holds(read(path), axes)
    outcome = cli("denoise", path, out, *QUICK, *["--series", series] * bool(series))
    assert (outcome.code, "guess" in outcome.err) == (0, False)
    (level, *_), _ = ome.read_zarr(out)
    assert ("".join(level.dims), level.data.shape) == (found.axes, found.values.shape)
    assert [level.scale[a] for a in axes if a in "zyx"] == pytest.approx(spacing, rel=1e-5)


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
    assert cli("denoise", path, out, "--ome-version", version, *QUICK).code == 0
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


def test_what_else_real_files_say(data):
    movie = Read(data / "formats/micromanager.ome.tif", series="Pos1")
    assert (movie.steps["t"], movie.starts) == (5, pytest.approx({"y": -33984.16, "x": -58698.95}))
    whole = tifffile.imread(data / "formats/micromanager.ome.tif")
    Read(data / "formats/micromanager.ome.tif", axes="tcyx").holds(whole, "tcyx")
    assert Read(data / "formats/spectral.lsm").labels == [str(nm) for nm in range(423, 700, 10)]
    with nd2.ND2File(data / "formats/cluster.nd2") as file:
        stage = file.frame_metadata(0).channels[0].position.stagePositionUm
    assert Read(data / "formats/cluster.nd2").starts == stage._asdict()
    scan = Read(data / "formats/leica.lif", series="xzt")
    assert (scan.axes, scan.values.shape) == ("tczyx", (20, 2, 128, 1, 128))
    assert (scan.steps["t"], scan.labels) == (pytest.approx(0.53), ["FITC", "TRITC"])


# name: the series, the axes, the shape, the mean, and the size of a pixel.
AWKWARD = {
    "bdv_int16.h5": (None, "zyx", (16, 64, 64), 5, 1),
    "colour.nd2": (None, "cyx", (3, 64, 64), (200, 60, 20), 0.5),
    "companion": (None, "cyx", (2, 64, 64), 200, 0.2),
    "imagej_signed.tif": (None, "yx", (64, 64), 100, 1),
    "lz4.ims": (None, "zyx", (16, 64, 64), 100, 1),
    "named_axes.zarr": (None, "zyx", (5, 64, 64), 100, 0.25),
    "nested_02.zarr": (None, "tczyx", (1, 1, 1, 64, 64), 100, 1),
    "png16": (None, "czyx", (3, 3, 64, 64), 1000, 1),
    "pyramid.czi": (None, "yx", (101, 101), 100, 1),
    "spectral.zarr": (None, "cyx", (5, 64, 64), 100, 0.25),
    "split": (None, "tyx", (26, 64, 64), 140, 1),
    "stopped.ome.tif": (None, "tyx", (10, 64, 64), 140, 1),
    "two_files": (1, "yx", (64, 64), 1000, 1),
    "version_06.zarr": (None, "cyx", (2, 64, 64), 100, 0.25),
    "wavelengths.ome.tif": (None, "cyx", (6, 64, 64), 100, 1),
    "z_from_1.czi": (None, "zyx", (4, 64, 64), 250, 1),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_files(name, data, tmp_path):
    series, axes, shape, mean, size = AWKWARD[name]
    denoise_file(data / "awkward" / name, tmp_path / "out.zarr", series=series, quiet=True)
    (level, *_), _ = ome.read_zarr(tmp_path / "out.zarr")
    assert ("".join(level.dims), level.data.shape, level.scale["x"]) == (axes, shape, size)
    means = np.asarray(level.data).reshape(np.size(mean), -1).mean(1)
    np.testing.assert_allclose(means, mean, atol=1.5)


def test_a_bright_square_stays_bright(data):
    values = Read(data / "awkward/min_is_white.tif").values
    assert values[56:72, 56:72].mean() > 3 * values[:16, :16].mean()


def test_a_frame_that_an_nd2_lacks_is_named(data, refused, tmp_path):
    path = data / "awkward/missing_frame.nd2"
    assert "t=0, z=4" in refused("denoise", path, tmp_path / "out.zarr")
    Read(path, region="t=1:3").holds(nd2.imread(data / "formats/cluster.nd2")[1:], "tzcyx")
