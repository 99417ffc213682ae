"""`--series all`: each series as it is alone, in one output that other projects' readers accept."""

import json
import resource

import h5py
import numpy as np
import ome_types
import pytest
import tifffile
import zarr

from tests import ome
from tests.helpers import load_zarr, noisy, run, save_zarr, snapshot
from tests.io.readers.reading import Read
from tiledmpg import NoiseModel, denoise, denoise_file
from tiledmpg.synthetic import photograph, specimen

SERIES = {
    "two colours": ("CYX", noisy((2, 64, 80))),
    "label": ("YX", np.eye(16, dtype=np.uint8)),
    "<deep> & µ": ("ZYX", noisy((10, 40, 48)).astype(np.float32)),
    "other camera": ("YX", photograph(specimen((300, 96), 20), NoiseModel(5, 10, 2)).astype("u1")),
}
KEPT = [0, 2, 3]


@pytest.fixture
def project(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "in.ome.tif") as tiff:
        for size, (name, (axes, pixels)) in enumerate(SERIES.items(), 1):
            sizes = {f"PhysicalSize{letter}": size for letter in axes.replace("C", "")}
            tiff.write(pixels, metadata={"axes": axes, "Name": name, **sizes})
    return path


@pytest.fixture
def alone(project, tmp_path):
    reports = [denoise_file(project, tmp_path / f"{n}.zarr", series=n, quiet=True) for n in KEPT]
    return reports, [load_zarr(report.target) for report in reports]


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_into_ome_zarr(version, project, alone, tmp_path):
    out, options = tmp_path / "out.zarr", {"series": "all", "ome_version": version, "quiet": True}
    report = denoise_file(project, out, **options)
    assert len(ome.validate_zarr(out, "BioFormats2Raw").images) == report.images == 3
    described = ome_types.from_xml(out / "OME/METADATA.ome.xml", validate=True).images
    assert [image.name for image in described] == [list(SERIES)[n] for n in KEPT]
    for path, (number, expected) in enumerate(zip(KEPT, alone[1], strict=True)):
        level = ome.read_zarr(out / str(path))[0][0]
        np.testing.assert_array_equal(np.asarray(level.data), expected, strict=True)
        assert level.scale["x"] == described[path].pixels.physical_size_x == number + 1
    assert report.noise == tuple(model for each in alone[0] for model in each.noise)
    assert report.checks == tuple(check for each in alone[0] for check in each.checks)
    assert report.series[1:3] == ("0 (two colours)", "1 (<deep> & µ)")
    assert "left out: 'label'" in report.notes[0]
    assert denoise_file(project, out, **options).plan is None
    Read(out, series="other camera").holds(alone[1][2], "yx")


def test_into_ome_tiff(project, alone, cli, tmp_path):
    command = ["denoise", project, out := tmp_path / "out.ome.tif", "--series", "all"]
    assert "Series 2 (other camera), channel 0" in cli(*command).out
    ome.read_tiff(out)
    with tifffile.TiffFile(out) as tiff:
        assert [len(series.levels) for series in tiff.series] == [1, 1, 2]
        for series, expected in zip(tiff.series, alone[1], strict=True):
            np.testing.assert_array_equal(series.asarray(), expected, strict=True)
    assert "already complete" in cli(*command).out
    out.write_bytes(out.read_bytes()[:-100])
    assert "truncated" in cli(*command).err


def test_in_parts_with_a_selection_and_in_other_commands(project, cli, refused, tmp_path):
    flags = ["--series", "all", "--channels", "0", "--region", "y=0:32", "--spacing", "2,1,1"]
    cli("denoise", project, tmp_path / "whole.zarr", *flags)
    for part in ("1/2", "2/2"):
        assert cli("denoise", project, tmp_path / "parts.zarr", *flags, "--part", part).code == 0
    assert snapshot(tmp_path / "parts.zarr") == snapshot(tmp_path / "whole.zarr")
    assert load_zarr(tmp_path / "whole.zarr/0").shape == (1, 32, 80)

    assert cli("preview", project, tmp_path / "look.png", "--series", "all").code == 0
    assert cli("estimate", project, "--series", "all").out.count("Series") == 4
    batch = cli("batch", project, "--out", tmp_path / "batch", "--series", "all", "--json")
    assert len(json.loads(batch.out)["reports"][0]["series"]) == 4
    assert "--series all" in refused("denoise", project, tmp_path / "no.zarr")
    said = refused("denoise", project, tmp_path / "no.zarr", "--series", "all", "--channels", "1")
    assert "In series 1 (<deep> & µ): There is no channel" in said


def test_positions_of_one_array(tmp_path):
    pixels = np.stack([noisy((48, 48), seed=seed) for seed in range(2)])
    source = save_zarr(tmp_path / "in.zarr", pixels, dimension_names=["position", "y", "x"])
    denoise_file(source, out := tmp_path / "out.zarr", series="all", quiet=True)
    for number, plane in enumerate(pixels):
        np.testing.assert_array_equal(load_zarr(out / str(number)), denoise(plane))
        assert ome.read_zarr(out / str(number))[1].name == f"position {number}"


def test_one_image_beside_its_labels_is_written_as_one(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["raw"], file["labels/cells"] = noisy((48, 48)), np.eye(48, dtype=bool)
    denoise_file(tmp_path / "in.h5", tmp_path / "out.zarr", series="all", quiet=True)
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), denoise(noisy((48, 48))))


def test_more_series_than_files_may_be_open_share_their_noise(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        for number in range(101):
            file.create_dataset(f"{number:03}", data=noisy((32, 32), seed=number % 3))
    outcome = run(
        *("denoise", tmp_path / "in.h5", tmp_path / "out.zarr", "--series", "all"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)),
    )
    assert "share their noise models" in outcome.stdout, outcome.stderr
    assert len(zarr.open_group(tmp_path / "out.zarr").attrs["tiledmpg"]["setups"]) == 1
    assert load_zarr(tmp_path / "out.zarr/100").std() < noisy((32, 32), seed=1).std()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")
@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("leica.lif", ["xzt", "xzy", "xz"]),
        ("multiple_images.czi", ["scene 0", "scene 1"]),
        ("micromanager.ome.tif", ["Pos0", "Pos1"]),
    ],
)
def test_real_files(name, names, data, tmp_path):
    source, options = data / "formats" / name, {"refine": False, "iterations": 1, "quiet": True}
    denoise_file(source, out := tmp_path / "out.zarr", series="all", **options)
    ome.validate_zarr(out, "BioFormats2Raw")
    assert [ome.read_zarr(out / str(n))[1].name for n in range(len(names))] == names
    denoise_file(source, tmp_path / "one.zarr", series=1, **options)
    np.testing.assert_array_equal(load_zarr(out / "1"), load_zarr(tmp_path / "one.zarr"))
