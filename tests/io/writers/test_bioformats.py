"""Fiji and QuPath read through Bio-Formats, so that must see in our OME-TIFFs what we meant."""

from typing import NamedTuple

import numpy as np
import pytest
import tifffile

from tests import bioformats
from tests.helpers import load_zarr, noisy
from tiledmpg import denoise_file

pytestmark = [pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning"), pytest.mark.slow]


class Given(NamedTuple):
    axes: str
    pixels: np.ndarray
    name: str = "cell"
    channels: tuple = ()

    @property
    def voxel(self):
        return {a: size for a, size in {"Z": 2, "Y": 0.3, "X": 0.25}.items() if a in self.axes}


STACK = noisy((2, 5, 24, 300))
COLOURS = np.stack([noisy((40, 600), seed=n) // 2 for n in range(3)], -1).astype(np.uint8)
FILES = {
    "grey.ome.tif": [Given("YX", noisy((530, 600)))],
    "channels.ome.tif": [Given("CZYX", STACK, channels=("DAPI", "GFP"))],
    "rgb.ome.tif": [Given("YXS", COLOURS)],
    "movie.tif": [Given("TCZYX", noisy((3, 2, 2, 24, 300)).astype("f4"), channels=("a", "b"))],
    "series.ome.tiff": [
        Given("CYX", STACK[:, 0], "first", ("a", "b")),
        Given("YXS", COLOURS, "second"),
        Given("ZYX", STACK[0, :, :, :64].astype("i2"), "third"),
    ],
    "names.ome.tif": [Given("CZYX", STACK, 'Δ <1> & "β" &#181;', ("α-tubulin", "A&B <μ> 核"))],
    "lines.ome.tif": [Given("CYX", STACK[:, 0], "two\nlines", ("a\tb", "c\rd"))],
}


def save(path, series):
    """tifffile escapes no names, and takes only ASCII."""

    def escaped(text):
        return "".join(c if c.isascii() and c.isalnum() else f"&#{ord(c)};" for c in text)

    with tifffile.TiffWriter(path, ome=True) as tiff:
        for number, each in enumerate(series):
            metadata = {f"PhysicalSize{a}": size for a, size in each.voxel.items()}
            metadata |= {"TimeIncrement": 1.5} if "T" in each.axes else {}
            if each.channels:
                metadata["Channel"] = {"Name": [f"@{number}.{c}@" for c in range(2)]}
            colours = "rgb" if "S" in each.axes else "minisblack"
            metadata |= {"axes": each.axes, "Name": f"@{number}@"}
            tiff.write(each.pixels, photometric=colours, metadata=metadata)
    xml = tifffile.tiffcomment(path)
    for number, each in enumerate(series):
        xml = xml.replace(f"@{number}@", escaped(each.name))
        for c, name in enumerate(each.channels):
            xml = xml.replace(f"@{number}.{c}@", escaped(name))
    tifffile.tiffcomment(path, xml.encode())
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bioformats")
    for name, series in FILES.items():
        source = save(folder / f"in-{name}", series)
        for out in (folder / name, folder / f"{name}.zarr"):
            denoise_file(source, out, series="all", keep_z=True, quiet=True)
    return folder


@pytest.fixture(scope="module")
def seen(folder):
    return dict(zip(FILES, bioformats.read(*(folder / name for name in FILES)), strict=True))


def check_description(described, given):
    pixels = described.pixels
    sizes = {a: getattr(pixels, f"physical_size_{a.lower()}_quantity") for a in "ZYX"}
    microns = {a: size.to("um").magnitude for a, size in sizes.items() if size is not None}
    assert microns == pytest.approx(given.voxel)
    assert pixels.time_increment == (1.5 if "T" in given.axes else None)
    assert described.name.split() == given.name.split()
    if given.channels:
        assert [each.name.split() for each in pixels.channels] == list(
            map(str.split, given.channels)
        )


@pytest.mark.parametrize("name", FILES)
def test_an_ome_tiff(name, folder, seen):
    assert seen[name].format == "OME-TIFF"
    for number, (given, series) in enumerate(zip(FILES[name], seen[name].series, strict=True)):
        check_description(series.described, given)
        image = folder / f"{name}.zarr" / (str(number) if len(FILES[name]) > 1 else "")
        expected = [load_zarr(level) for level in sorted(image.glob("[0-9]"))]
        assert series.levels[-1].shape[-1] <= 256
        sizes = dict(zip(given.axes.replace("S", "C"), given.pixels.shape, strict=True))
        assert series.levels[0].shape == tuple(sizes.get(letter, 1) for letter in "TCZYX")
        for level, due in zip(series.levels, expected, strict=True):
            np.testing.assert_array_equal(level.squeeze(), due.squeeze(), strict=True)
        samples = series.described.pixels.channels[0].samples_per_pixel
        assert samples == (3 if "S" in given.axes else 1)


def test_the_xml_of_an_ome_zarr(folder):
    (seen,) = bioformats.read(file := folder / "series.ome.tiff.zarr/OME/METADATA.ome.xml")
    assert '"µm"' in file.read_text("utf-8")  # its readers of pixels take no character reference
    for given, series in zip(FILES["series.ome.tiff"], seen.series, strict=True):
        check_description(series.described, given)


def test_a_described_file_keeps_its_channels_planes_and_size(data, tmp_path):
    denoise_file(data / "cases/described.ome.tif", out := tmp_path / "out.ome.tif", quiet=True)
    before, after = bioformats.read(data / "cases/described.ome.tif", out)
    ((given, _),), ((described, levels),) = before.series, after.series
    assert (after.format, levels[0].shape[:3]) == ("OME-TIFF", (1, 2, 5))
    assert described.pixels.physical_size_x == 0.25
    assert [c.name for c in described.pixels.channels] == [c.name for c in given.pixels.channels]
