"""OME-Zarr and OME-TIFF outputs, read back by other projects."""

import json

import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from skimage.transform import downscale_local_mean

from tests import ome
from tests.helpers import load_zarr, noisy, save_ome_zarr, save_zarr
from tiledmpg import NoiseModel, denoise, denoise_file
from tiledmpg.io.writers.layout import shrink
from tiledmpg.run.prepare.denoiser import Denoiser
from tiledmpg.synthetic import photograph, specimen

IMAGE = np.array([noisy((6, 300, 600), seed=seed) for seed in range(2)])
LABELS = (IMAGE[0] // 40).astype(np.uint8)
AWKWARD = 'GFP <b>&"µ" $\\frac$ \x1b[31m 緑'
CHANNELS = [{"label": "DAPI", "color": "0000FF"}, {"label": AWKWARD, "color": "00FF7F"}]


def add_image(group, pixels, axes, scale, **more):
    kinds = {"c": {"type": "channel"}}
    described = [{"name": a, **kinds.get(a, {"type": "space", "unit": "nanometer"})} for a in axes]
    steps = [
        {"type": "scale", "scale": scale},
        {"type": "translation", "translation": [0, 7, 8, 9][-len(axes) :]},
    ]
    datasets = [{"path": "s0", "coordinateTransformations": steps}]
    group.attrs.update(
        {"multiscales": [{"name": "sample", "axes": described, "datasets": datasets}], **more}
    )
    group.create_array("s0", data=pixels)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("source") / "in.zarr"
    root = zarr.create_group(path, zarr_format=2)
    add_image(root, IMAGE, "czyx", [1, 500, 250, 250], omero={"channels": CHANNELS}, mine={"a": 1})
    labels = root.create_group("labels", attributes={"labels": ["cells"]})
    add_image(labels.create_group("cells"), LABELS, "zyx", [500, 250, 250], **{"image-label": {}})
    table = root.create_group("tables", attributes={"tables": ["t"]}).create_group("t")
    table.create_array("X", data=np.eye(3))
    (path / "tables/t/rows.csv").write_text("a,b")
    (path / "rois.csv").write_text("c,d")
    labels.create_array("plain", data=np.eye(2))
    return path


@pytest.fixture(scope="module")
def expected():
    return denoise(IMAGE, axes="czyx", spacing=(2, 1, 1))


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr(version, source, expected, tmp_path):
    denoise_file(source, out := tmp_path / "out.zarr", ome_version=version, quiet=True)
    levels, metadata = ome.read_zarr(out)
    np.testing.assert_array_equal(levels[0].data, expected)
    assert [level.data.shape[1:] for level in levels] == [
        (6, 300, 600),
        (6, 150, 300),
        (3, 75, 150),
    ]
    for finer, level, factors in zip(
        levels, levels[1:], [(1, 1, 2, 2), (1, 2, 2, 2)], strict=False
    ):
        np.testing.assert_array_equal(
            level.data, np.rint(downscale_local_mean(np.array(finer.data), factors))
        )
    assert [[level.scale[a] for a in "zx"] for level in levels] == [
        [500, 250],
        [500, 500],
        [1000, 1000],
    ]
    assert [[level.translation[a] for a in "zx"] for level in levels] == [
        [7, 9],
        [7, 134],
        [257, 384],
    ]
    assert levels[0].axes_units["x"] == "nanometer"
    assert [{"label": c.label, "color": c.color} for c in metadata.omero.channels] == CHANNELS

    root = zarr.open_group(out, mode="r")
    assert root.attrs["mine"] == {"a": 1}
    assert root["0"].shards if version == "0.5" else (out / "0/0/0/0/0").is_file()
    np.testing.assert_array_equal(root["tables/t/X"][...], np.eye(3))
    assert (out / "tables/t/rows.csv").read_text() == "a,b"
    assert (out / "rois.csv").read_text() == "c,d"
    np.testing.assert_array_equal(root["labels/plain"][...], np.eye(2))
    labels = ome.read_zarr(out / "labels/cells")[0]
    np.testing.assert_array_equal(labels[0].data, LABELS)
    np.testing.assert_array_equal(labels[2].data, LABELS[::2, ::4, ::4])


def test_ome_tiff(source, expected, cli, tmp_path):
    outcome = cli("denoise", source, tmp_path / "out.OME.TIF")
    levels, described = ome.read_tiff(tmp_path / "out.OME.TIF")
    assert "labels/cells" in outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["out.OME.TIF"]
    np.testing.assert_array_equal(levels[0], expected)
    np.testing.assert_array_equal(levels[1], np.rint(downscale_local_mean(expected, (1, 1, 2, 2))))
    pixels = described.pixels
    assert (
        pixels.physical_size_z,
        pixels.physical_size_z_unit.value,
        pixels.planes[0].position_x,
    ) == (500, "nm", 9)
    assert [channel.name for channel in pixels.channels] == [
        "DAPI",
        AWKWARD.replace("\x1b", "\ufffd"),
    ]
    assert pixels.channels[1].color.as_rgb_tuple() == (0, 255, 127)
    assert "already complete" in cli("denoise", source, tmp_path / "out.OME.TIF").out
    assert json.loads(cli("status", tmp_path / "out.OME.TIF", "--json").out)["complete"]

    cli("denoise", tmp_path / "out.OME.TIF", tmp_path / "back.zarr", "--strength", "0.01")
    (level, *_), metadata = ome.read_zarr(tmp_path / "back.zarr")
    assert (level.scale["z"], level.translation["x"], metadata.omero.channels[1].color) == (
        500,
        9,
        "00FF7F",
    )


def test_a_tiff_is_replaced_only_on_request(source, cli, refused, tmp_path):
    tifffile.imwrite(out := tmp_path / "out.tif", np.ones((9, 9)))
    small = ["denoise", source, out, "--region", "y=0:40,x=0:50"]
    assert "--overwrite" in refused(*small)
    assert "--dtype" in refused(*small, "--overwrite", "--dtype", "int64")
    for flags in (["--overwrite"], ["--overwrite"], ["--overwrite", "--dtype", "float32"]):
        assert cli(*small, *flags).code == 0
    assert tifffile.imread(out).dtype == np.float32


def test_names_stay_plain_text_on_the_terminal(source, cli):
    said = cli("estimate", source).out
    assert "\x1b" not in said
    assert "\\x1b[31m 緑" in said


def test_channels_and_region(source, tmp_path):
    denoise_file(
        source,
        out := tmp_path / "out.zarr",
        channels=[AWKWARD, 0],
        region="z=1:5,x=100:180",
        quiet=True,
    )
    (level, *_), metadata = ome.read_zarr(out)
    np.testing.assert_array_equal(
        level.data, denoise(IMAGE[::-1, 1:5, :, 100:180], axes="czyx", spacing=(2, 1, 1))
    )
    assert (level.translation["z"], level.translation["x"]) == (507, 25_009)
    assert metadata.omero.channels[1].label == "DAPI"
    np.testing.assert_array_equal(load_zarr(out / "labels/cells"), LABELS[1:5, :, 100:180])


def test_flags_override_the_metadata(source, cli, tmp_path):
    cli(
        "denoise",
        source,
        out := tmp_path / "out.zarr",
        "--axes",
        "ctyx",
        "--spacing",
        "3",
        "--region",
        "0:64,0:64",
    )
    (level, *_), _ = ome.read_zarr(out)
    assert (tuple(level.dims), level.scale["x"], level.scale["t"]) == (tuple("tcyx"), 3, 1)
    assert tuple(ome.read_zarr(out / "labels/cells")[0][0].dims) == tuple("tyx")
    np.testing.assert_array_equal(
        level.data, denoise(IMAGE[..., :64, :64].swapaxes(0, 1), axes="tcyx")
    )


def test_what_ngff_zarr_writes_is_read(tmp_path):
    image = ngff_zarr.to_ngff_image(IMAGE[0, 0], ("y", "x"), {"y": 0.5, "x": 0.5})
    ngff_zarr.to_ngff_zarr(
        str(tmp_path / "in.zarr"), ngff_zarr.to_multiscales(image, []), version="0.5"
    )
    denoise_file(tmp_path / "in.zarr", tmp_path / "out.zarr", quiet=True)
    np.testing.assert_array_equal(
        ome.read_zarr(tmp_path / "out.zarr")[0][0].data, denoise(IMAGE[0, 0])
    )


def test_the_solver_runs_once_for_a_pyramid(tmp_path, monkeypatch):
    solved, call = [], Denoiser.__call__
    monkeypatch.setattr(Denoiser, "__call__", lambda *a: solved.append(call(*a)) or solved[-1])
    denoise_file(
        save_zarr(tmp_path / "in.zarr", IMAGE[0, 0]), tmp_path / "out.ome.zarr", quiet=True
    )
    assert len(ome.read_zarr(tmp_path / "out.ome.zarr")[0]) == 3
    assert sum(tile.size for tile in solved) == IMAGE[0, 0].size


def test_a_level_keeps_odd_edges_and_passes_over_nan():
    pixels = np.array([[1, np.nan, 5], [3, 2, 7], [np.nan, np.nan, 9]])
    np.testing.assert_array_equal(shrink(pixels, (2, 2), averaged=True), [[2, 6], [np.nan, 9]])


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_a_plate_has_one_noise_model_for_each_channel(version, refused, tmp_path):
    wells = [{"path": f"A/{n + 1}", "rowIndex": 0, "columnIndex": n} for n in range(2)]
    plate = {"rows": [{"name": "A"}], "columns": [{"name": "1"}, {"name": "2"}], "wells": wells}
    root, fields = (
        zarr.create_group(tmp_path / "in.zarr", zarr_format=2, attributes={"plate": plate}),
        {},
    )
    for well in wells:
        group = root.create_group(
            well["path"], attributes={"well": {"images": [{"path": "0"}, {"path": "1"}]}}
        )
        for name in "01":
            photons = specimen((96, 96), 50, seed=len(fields))
            pixels = np.array(
                [photograph(photons, NoiseModel(gain, 100, 3), seed=len(fields)) for gain in (1, 5)]
            )
            add_image(group.create_group(name), pixels, "cyx", [1, 1, 1])
            fields[f"{well['path']}/{name}"] = pixels
    report = denoise_file(
        tmp_path / "in.zarr", out := tmp_path / "out.zarr", ome_version=version, quiet=True
    )
    assert [model.gain for model in report.noise] == pytest.approx([1, 5], rel=0.1)
    assert len(list(ome.validate_zarr(out, "HCS").well_groups)) == 2
    assert len(zarr.open_group(out, mode="r").attrs["tiledmpg"]["setups"]) == 1
    for path, pixels in fields.items():
        difference = np.array(ome.read_zarr(out / path)[0][0].data, float) - denoise(
            pixels, axes="cyx", noise=report.noise
        )
        assert difference[0].std() < 1
    assert "--series" in refused("denoise", tmp_path / "in.zarr", tmp_path / "out.tif")


@pytest.mark.parametrize(("flags", "planes"), [([], [4, 2, 1]), (["--keep-z"], [4, 4, 4])])
def test_levels_keep_all_planes_for_viv(flags, planes, cli, tmp_path):
    volume = noisy((4, 16, 600))
    source = save_ome_zarr(tmp_path / "in.zarr", volume, volume // 99, "zyx")
    assert cli("denoise", source, tmp_path / "halved.zarr").code == 0
    out = tmp_path / "out.zarr"
    assert cli("denoise", tmp_path / "halved.zarr", out, *flags).code == 0
    for group in (out, out / "labels/cells"):
        assert [level.data.shape[0] for level in ome.read_zarr(group)[0]] == planes


def test_ome_tiff_names_the_steps_that_it_cannot_hold(cli, tmp_path):
    metadata = {"axes": "ZYX", "spacing": 3}
    tifffile.imwrite(tmp_path / "in.tif", noisy((4, 16, 600)), imagej=True, metadata=metadata)
    assert (
        "along z, which have no known unit"
        in cli("denoise", tmp_path / "in.tif", tmp_path / "out.tif").err
    )
