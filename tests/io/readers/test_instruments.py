"""The formats of Zeiss, Leica and DeltaVision, MRC, and those of bioio's plugins."""

import struct
import sys

import liffile
import mrc
import mrcfile
import numpy as np
import pytest
import tifffile
from pylibCZIrw import czi

from tests import bioformats
from tests.io.readers.reading import Read, unique
from tests.io.readers.writing import lif_element, save_dv, save_lif, save_panels
from tiledmpg import InputError

VALUES = unique(3, 2, 4, 9, 10)


def save_czi(path, planes, **metadata):
    """`planes` are (pixels, place, scene)."""
    with czi.create_czi(str(path)) as file:
        for pixels, plane, scene in planes:
            file.write(pixels, (100 * scene, 0), plane, scene=scene)
        file.write_metadata(**metadata)
    return path


def czi_planes(first=0, scene=0):
    return [
        (VALUES[index], {name: first + i for name, i in zip("TCZ", index, strict=True)}, scene)
        for index in np.ndindex(3, 2, 4)
    ]


@pytest.mark.parametrize("first", [0, 1, 7])
def test_czi_counts_from_anywhere(first, tmp_path):
    sizes = {"scale_x": 2e-7, "scale_y": 2e-7, "scale_z": 1e-6}
    read = Read(save_czi(tmp_path / "in.czi", czi_planes(first), **sizes)).holds(VALUES, "tczyx")
    assert read.steps == pytest.approx({"z": 1, "y": 0.2, "x": 0.2})


def test_czi_scenes_have_depths_of_their_own(tmp_path):
    shallow = [each for each in czi_planes(scene=1) if each[1]["Z"] in (1, 2)]
    path = save_czi(tmp_path / "in.czi", czi_planes() + shallow, channel_names={0: "A", 1: "B"})
    assert Read(path, series=1).holds(VALUES[:, :, 1:3], "tczyx").labels == ["A", "B"]


def test_a_plane_that_a_czi_lacks_is_named_and_can_be_left_out(tmp_path):
    planes = [each for each in czi_planes() if each[1]["C"] == 0 or each[1]["Z"] == 2]
    with pytest.raises(InputError, match="t=0, c=1, z=0"):
        Read(path := save_czi(tmp_path / "in.czi", planes))
    Read(path, channels=[0]).holds(VALUES[:, :1], "tczyx")
    stopped = Read(save_czi(tmp_path / "stopped.czi", czi_planes()[:-3]))
    assert "stopped early" in stopped.holds(VALUES[:2], "tczyx").warnings


def test_czi_views_are_series_and_illuminations_are_channels(tmp_path):
    planes = [
        (pixels, dict(zip("VIZ", place.values(), strict=True)), 0)
        for pixels, place, _ in czi_planes()
    ]
    with czi.create_czi(str(path := tmp_path / "in.czi")) as file:
        for pixels, place, _ in planes:
            # The writer's own keywords know only T, C and Z.
            file._create_plane = lambda *_, place=place: place
            file.write(pixels, plane=place)
    read = Read(path, series=2).holds(VALUES[2], "czyx")
    assert read.labels == ["illumination 0", "illumination 1"]


def dimension(number, size, stride, **more):
    return {"DimID": number, "NumberOfElements": size, "BytesInc": stride, **more}


def lif_tiles(name, number, values, count=3):
    """The tiles of a scan, with the channels between z and the tiles."""
    dimensions = [
        dimension(1, 10, 2, Length=9e-7),
        dimension(2, 9, 20, Length=8e-7),
        dimension(3, 4, 180, Length=-3e-6),
        dimension(10, count, 1440, Unit=""),
    ]
    tiles = "".join(f'<Tile PosX="0.00{i + 1}" PosY="0.005"/>' for i in range(count))
    more = f'<Attachment Name="TileScanInfo">{tiles}</Attachment>'
    channels = [{"BytesInc": 0}, {"BytesInc": 720, "LUTName": "Magenta"}]
    return lif_element(name, number, values, dimensions, channels, more)


def test_lif_tiles_are_series_and_names_may_repeat(tmp_path):
    path = save_lif(
        tmp_path / "in.lif", lif_tiles("scan", 0, VALUES + 1), lif_tiles("scan", 1, VALUES)
    )
    with liffile.LifFile(path) as file:
        np.testing.assert_array_equal(file.images[-1].asarray(), VALUES)
    Read(path, series=0).holds(VALUES[0] + 1, "czyx")
    read = Read(path, series=5).holds(VALUES[2], "czyx")
    assert read.steps == pytest.approx({"z": 1, "y": 0.1, "x": 0.1})
    assert (read.starts, read.colours) == ({"y": 5000, "x": 3000}, ["00FF00", "FF00FF"])
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="truncated"):
        Read(path, series=5)


def test_lif_colour_with_padded_rows(tmp_path):
    rgb = unique(9, 10, 3, dtype="u1")
    stored = np.pad(rgb[..., ::-1].reshape(9, 30), ((0, 0), (0, 2)))
    channels = [{"ChannelTag": 3 - i, "BytesInc": i} for i in range(3)]
    element = lif_element("a", 0, stored, [dimension(1, 10, 3), dimension(2, 9, 32)], channels)
    assert Read(save_lif(tmp_path / "in.lif", element)).holds(rgb, "yxc").labels[0] == "red"


def test_lif_wavelengths_and_a_movie_that_was_stopped(tmp_path):
    dimensions = [
        dimension(1, 10, 2),
        dimension(2, 9, 20),
        dimension(4, 8, 720, Length=14, Unit="s"),
    ]
    dimensions.append(dimension(5, 4, 180, Origin=5e-7, Length=3e-8))
    element = lif_element("a", 0, VALUES[:, 0], dimensions, [{"BytesInc": 0}])
    read = Read(save_lif(tmp_path / "in.lif", element)).holds(VALUES[:, 0], "tcyx")
    assert (read.labels[1], read.steps, "3 of its 8" in read.warnings) == ("510 nm", {"t": 2}, True)


@pytest.mark.parametrize("byte_order", "<>")
@pytest.mark.parametrize("order", ["ctz", "tzc", "tcz"])
def test_deltavision(order, byte_order, tmp_path):
    stored = VALUES.transpose(*map("tcz".index, order), 3, 4)
    read = Read(path := save_dv(tmp_path / "in.mrc", stored, order, byte_order)).holds(
        VALUES, "tczyx"
    )
    assert (read.steps, read.labels) == (
        {"t": 2, "z": 0.25, "y": 0.1, "x": 0.1},
        ["525 nm", "632 nm"],
    )
    np.testing.assert_array_equal(mrc.imread(str(path)), stored)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="truncated"):
        Read(path)


def test_the_points_that_a_deltavision_visits_are_series(tmp_path):
    values = unique(2, 6, 2, 9, 10)
    path = save_dv(tmp_path / "in.dv", values, "ctz", stage=[(10, 20), (500, 20)] * 3)
    read = Read(path, series=1).holds(values[:, 1::2], "ctzyx")
    assert (read.starts, read.steps["t"]) == ({"y": 20, "x": 500}, 4)


def test_panels_are_series_in_every_sequence_as_for_bioformats(tmp_path):
    fastest_first = "ztcp cztp zctp zpct zcpt czpt cptz pctz ptcz pzct pczt cpzt ctpz tcpz tpcz"
    values = unique(2, 3, 6, 4, 5, 7)
    paths = [
        save_panels(tmp_path / f"{sequence}.dv", values, sequence, order[::-1])
        for sequence, order in enumerate(fastest_first.split())
    ]
    for path in paths:
        read = Read(path, series=1).holds(values[1], "tczyx")
        assert (read.starts, read.labels[-1]) == ({"x": 200}, "406 nm")
    with pytest.raises(InputError, match="sequence 15"):
        Read(save_panels(tmp_path / "unknown.dv", values, 15, "ptcz"))
    for seen in bioformats.read(*paths):  # it flips the rows
        np.testing.assert_array_equal(
            [each.levels[0][..., ::-1, :] for each in seen.series], values
        )


def test_the_sample_panels(data):
    for series in range(2):
        values = Read(data / "cases/panels.dv", series=series).values
        assert values.shape[:2] == (2, 4)
        assert values.mean((1, 2, 3)) == pytest.approx([50, 1000], rel=0.05)


@pytest.mark.parametrize("stated", ["true", "none", "as signed", "of one plane"])
@pytest.mark.parametrize("dtype", ["u1", "u2", "i1", "i2"])
def test_the_sign_of_mrcs_integers(dtype, stated, tmp_path):
    middle = (np.iinfo(dtype).max + np.iinfo(dtype).min) // 2
    values = (middle - 60 + unique(3, 9, 10, dtype=int)).astype(dtype)
    values[1] = 5 + values[1] % 2
    with mrcfile.new(path := tmp_path / "in.mrc", values.view(f"i{dtype[1]}")) as file:
        ranges = {"true": (values.min(), values.max()), "none": (0, -1), "of one plane": (5, 6)}
        if stated in ranges:
            file.header.dmin, file.header.dmax = ranges[stated]
    read = Read(path).holds(values, "zyx")
    assert ("wrap around" in read.warnings) == (dtype[0] == "u" and stated != "true")


def test_a_deltavisions_later_channel_may_show_that_it_is_unsigned(tmp_path):
    values = VALUES + np.array([0, 40_000], "u2")[:, None, None, None]
    stored = bytearray(save_dv(path := tmp_path / "in.dv", values, "tcz").read_bytes())
    struct.pack_into("<i", stored, 12, 1)
    struct.pack_into("<2f", stored, 136, 40_000, 40_120)
    path.write_bytes(stored)
    Read(path).holds(values, "tczyx")


@pytest.mark.parametrize(("name", "mean"), [("bytes", 121), ("words", 30158)])
def test_the_sample_mrcs(name, mean, data):
    assert Read(data / f"cases/unsigned_{name}.mrc").values.mean() == pytest.approx(mean, abs=0.5)


@pytest.mark.parametrize("dtype", ["i1", "u2", ">i2", "f4"])
@pytest.mark.parametrize("axes", ["yx", "zyx", "tyx", "tzyx", "xzy"])
def test_mrc(axes, dtype, tmp_path):
    values = unique(*(3, 4, 9, 10)[-len(axes) :], dtype=dtype)
    with mrcfile.new(tmp_path / "in.mrc", values) as file:
        if axes == "tyx":
            file.set_image_stack()
        if axes == "xzy":
            file.header.maps, file.header.mapr, file.header.mapc = 1, 3, 2
        file.set_extended_header(np.zeros(12, "u1"))
        file.voxel_size, file.header.origin.x = (2, 3, 5), 40
    read = Read(tmp_path / "in.mrc").holds(values.astype(dtype[-2:]), axes)
    assert read.steps == {a: size for a, size in zip("xyz", (2, 3, 5), strict=True) if a in axes}
    assert (read.starts, read.units, read.guess) == ({"x": 40}, {"angstrom"}, None)


def test_imods_unsigned_bytes(tmp_path):
    values = unique(9, 10, dtype="u1") * 2
    mrcfile.write(path := tmp_path / "in.mrc", values.view("i1"))
    with path.open("r+b") as file:
        file.seek(152)
        file.write(b"IMOD")
    Read(path).holds(values, "yx")


PLUGIN = """
import bioio_base, dask.array, numpy, xarray

class Reader(bioio_base.reader.Reader):
    scenes = ("left", "right")
    physical_pixel_sizes = bioio_base.types.PhysicalPixelSizes(None, 0.5, 0.25)

    def __init__(self, image, **options):
        self._path = image

    @staticmethod
    def _is_supported_image(fs, path, **options):
        return True

    def _read_delayed(self):
        stored = numpy.load(f"{self._path}.npz")
        values = dask.array.from_array(stored[self.current_scene], (1, 1, 5, 10))
        return xarray.DataArray(values, dims=list("TCYX"), coords={"C": ["DAPI", "GFP"]})

    _read_immediate = _read_delayed

class ReaderMetadata(bioio_base.reader_metadata.ReaderMetadata):
    get_supported_extensions = staticmethod(lambda: [".novel", ".vsi"])
    get_reader = staticmethod(lambda: Reader)
"""


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """A bioio plugin, installed as pip would."""
    (info := tmp_path / "site/bioio_novel-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text(
        "Name: bioio-novel\nVersion: 1.0\nRequires-Dist: bioio-base>=3\n"
    )
    (info / "entry_points.txt").write_text("[bioio.readers]\nbioio-novel = bioio_novel\n")
    (info / "RECORD").write_text("bioio_novel.py,,\n")
    (tmp_path / "site/bioio_novel.py").write_text(PLUGIN)
    return lambda: monkeypatch.syspath_prepend(tmp_path / "site")


def test_any_other_format_goes_to_a_plugin(plugin, tmp_path):
    with (tmp_path / "in.novel").open("wb") as file:
        file.write(b"novel" * 4)
    with pytest.raises(InputError, match=r'unsupported format.*pip install "tiledmpg\[bioio\]"'):
        Read(tmp_path / "in.novel")
    plugin()
    np.savez(tmp_path / "in.novel.npz", left=VALUES[:, :, 0], right=VALUES[:, :, 1])
    read = Read(tmp_path / "in.novel", series="right").holds(VALUES[:, :, 1], "tcyx")
    assert (read.steps, read.labels) == ({"y": 0.5, "x": 0.25}, ["DAPI", "GFP"])
    assert "position" in read.warnings


def test_the_overview_in_a_vsi_is_not_taken_for_the_slide(tmp_path):
    tifffile.imwrite(tmp_path / "in.vsi", VALUES[0, 0, 0])
    with pytest.raises(InputError, match="bioio"):
        Read(tmp_path / "in.vsi")


@pytest.mark.parametrize(
    ("library", "reader", "extra", "name", "content"),
    [
        ("liffile", "vendors.leica", "lif", "in.lif", b"p\0\0\0"),
        ("mrcfile", "vendors.mrc", "mrc", "in.mrc", bytes(208) + b"MAP "),
        ("bioio", "", "bioio", "in.novel", b"novel"),
        (
            "tensorstore",
            "n5.blocks",
            "n5",
            "in.n5/attributes.json",
            b'{"dimensions": [9, 9], "blockSize": [9, 9], "dataType": "uint8"}',
        ),
    ],
)
def test_a_missing_extra_is_named(
    library, reader, extra, name, content, plugin, tmp_path, monkeypatch
):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(content)
    plugin()
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"tiledmpg.io.readers.{reader}", raising=False)
    with pytest.raises(InputError, match=rf'pip install "tiledmpg\[{extra}\]"'):
        Read(tmp_path / name.partition("/")[0])
