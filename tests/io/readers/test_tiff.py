"""TIFF and its dialects: what the values mean, what the pages count, and what is kept."""

import re

import numpy as np
import PIL.Image
import pytest
import tifffile

from tests.io.readers.reading import Read, unique
from tiledmpg import InputError

MOVIE = unique(6, 20, 24)


def ome(path, values, axes, **metadata):
    options = {key: metadata.pop(key) for key in ("compression", "tile") if key in metadata}
    photometric = "rgb" if "S" in axes else "minisblack"
    metadata = {"axes": axes, **metadata}
    tifffile.imwrite(path, values, ome=True, photometric=photometric, metadata=metadata, **options)
    return path


def edit(path, old, new):
    text = tifffile.tiffcomment(path)
    assert re.search(old, text)
    tifffile.tiffcomment(path, re.sub(old, new, text).encode())
    return path


def linked(folder, planes, holder=None, uuid="urn:uuid:{}", **options):
    """A file for each channel. The XML is in each, or only in the file `holder`."""
    data = "".join(
        f'<TiffData FirstC="{c}"><UUID FileName="{c}.ome.tif">{uuid.format(c)}</UUID></TiffData>'
        for c in range(len(planes))
    )
    sizes = 'SizeC="{}" SizeT="{}" SizeY="{}" SizeX="{}" SizeZ="1"'.format(*planes.shape)
    image = (
        f'<Image><Pixels DimensionOrder="XYZTC" {sizes} PhysicalSizeX="0.2">{data}</Pixels></Image>'
    )
    for c, plane in enumerate(planes):
        has_all = holder in (None, f"{c}.ome.tif")
        body = image if has_all else f'<BinaryOnly MetadataFile="{holder}"/>'
        description = f'<OME UUID="{uuid.format(c)}">{body}</OME>'
        tifffile.imwrite(
            folder / f"{c}.ome.tif", plane, description=description, metadata=None, **options
        )
    if holder and holder.endswith(".ome"):
        (folder / holder).write_text(f"<OME>{image}</OME>", "utf-16")


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("holder", [None, "1.ome.tif", "a.companion.ome"])
def test_an_ome_tiff_in_several_files_opens_from_any(holder, compression, tmp_path):
    linked(tmp_path, values := unique(3, 2, 9, 8), holder, compression=compression)
    for path in (tmp_path, *tmp_path.iterdir()):
        assert Read(path).holds(values, "ctyx").steps == {"x": 0.2}
    (tmp_path / "2.ome.tif").unlink()
    with pytest.raises(InputError, match=r"needs .*2\.ome\.tif"):
        Read(tmp_path / "0.ome.tif")


def test_files_that_share_a_uuid_are_told_apart(tmp_path):
    linked(tmp_path, values := unique(3, 2, 9, 8), uuid="urn:uuid:0")
    Read(tmp_path).holds(values, "ctyx")


def test_a_renamed_ome_tiff_is_its_own_file(tmp_path):
    linked(tmp_path, values := unique(1, 2, 9, 8))
    Read((tmp_path / "0.ome.tif").rename(tmp_path / "copy.tif")).holds(values[0], "tyx")


def test_a_lost_companion_is_named(tmp_path):
    linked(tmp_path, values := unique(2, 2, 9, 8), "a.companion.ome")
    (tmp_path / "a.companion.ome").unlink()
    assert "a.companion.ome" in Read(tmp_path / "1.ome.tif").holds(values[1], "zyx").warnings


@pytest.mark.parametrize("options", [{}, {"compression": "zlib", "tile": (16, 16)}], ids=str)
@pytest.mark.parametrize(("axes", "planned"), [("TYX", "T"), ("ZYX", "Z"), ("TZYX", "T")])
def test_an_acquisition_that_was_stopped(axes, planned, options, tmp_path):
    values = unique(*(6, 2, 20, 24)[-len(axes) :])
    path = ome(tmp_path / "in.ome.tif", values, axes, **options)
    read = Read(edit(path, f'Size{planned}="{len(values)}"', f'Size{planned}="20"'))
    assert f"{len(values)} of its 20" in read.holds(values, axes.lower()).warnings


def test_a_time_point_that_was_only_begun_is_left_out(tmp_path):
    path = edit(ome(tmp_path / "in.ome.tif", MOVIE[:5], "TYX"), 'SizeZ="1"', 'SizeZ="2"')
    assert "part of the next" in Read(path).holds(MOVIE[:4].reshape(2, 2, 20, 24), "tzyx").warnings


def test_a_stopped_file_that_is_cut_inside_a_frame_is_refused(tmp_path):
    text = tifffile.tiffcomment(ome(tmp_path / "in.tif", MOVIE, "TYX")).replace('T="6"', 'T="20"')
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        for plane in MOVIE:
            writer.write(plane, description=text, metadata=None)
    Read(tmp_path / "in.tif").holds(MOVIE, "tyx")
    (tmp_path / "in.tif").write_bytes((tmp_path / "in.tif").read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        Read(tmp_path / "in.tif")


@pytest.mark.parametrize("code", "EHP")
def test_wavelengths_lifetimes_and_phases_are_channels(code, tmp_path):
    values = unique(2, 3, 9, 8)
    read = Read(ome(tmp_path / "in.ome.tif", values, f"Z{code}YX", PhysicalSizeX=0.2))
    assert (read.holds(values, "zcyx").steps, read.guess) == ({"x": 0.2}, None)


def test_a_spectrum_is_named_by_its_start_and_step(tmp_path):
    values = unique(3, 9, 8)
    path = ome(tmp_path / "in.ome.tif", values, "EYX")
    read = Read(edit(path, 'Start="0" End="2"', 'Start="500" Step="20" End="540" Unit="nm"'))
    assert read.holds(values, "cyx").labels == ["500 nm", "520 nm", "540 nm"]


@pytest.mark.parametrize("code", "AR")
def test_angles_and_tiles_are_series(code, tmp_path):
    path = ome(tmp_path / "in.ome.tif", values := unique(2, 3, 9, 8), f"Z{code}YX")
    Read(path, series=2).holds(values[:, 2], "zyx")
    with pytest.raises(InputError, match="3 series"):
        Read(path)


def test_channels_of_colour(tmp_path):
    values = unique(2, 9, 8, 3, dtype="u1")
    read = Read(ome(tmp_path / "in.ome.tif", values, "CYXS", Channel={"Name": ["A", "B"]}))
    assert read.holds(np.moveaxis(values, -1, 1).reshape(6, 9, 8), "cyx").labels[4] == "B green"


@pytest.mark.parametrize(("last", "steps"), [(10.1, {"t": 2.02, "x": 0.5}), (30, {"x": 0.5})])
def test_the_times_and_position_of_planes(last, steps, tmp_path):
    plane = {"DeltaT": [0, 2, 4, 6, 8, last], "PositionX": [1.5] * 6, "PositionXUnit": ["mm"] * 6}
    read = Read(ome(tmp_path / "in.ome.tif", MOVIE, "TYX", PhysicalSizeX=0.5, Plane=plane))
    assert (read.steps, read.starts) == (steps, pytest.approx({"x": 1500}))
    assert ("unevenly" in read.warnings) == ("t" not in steps)


@pytest.mark.parametrize(
    ("old", "new", "kept", "named"),
    [('SizeX="24"', 'SizeX="12"', 6, "OME-XML"), ('SizeZ="6"', 'SizeZ="4"', 4, "left out")],
)
def test_ome_xml_that_does_not_fit(old, new, kept, named, tmp_path):
    read = Read(edit(ome(tmp_path / "in.ome.tif", MOVIE, "ZYX"), old, new))
    assert named in read.holds(MOVIE[:kept], "zyx").warnings


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize(("dtype", "top"), [("u1", 255), ("u2", 65535), ("i2", -1)])
def test_zero_as_white(dtype, top, compression, tmp_path):
    stored = MOVIE.astype(dtype)
    tifffile.imwrite(tmp_path / "in.tif", stored, photometric="miniswhite", compression=compression)
    Read(tmp_path / "in.tif").holds(top - stored, "zyx")


def test_zero_as_white_is_what_pillow_shows(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", MOVIE[0].astype("u1"), photometric="miniswhite")
    with PIL.Image.open(tmp_path / "in.tif") as shown:
        Read(tmp_path / "in.tif").holds(np.asarray(shown), "yx")


def imagej(path, values, lines, **options):
    description = "\n".join(["ImageJ=1.54f", *lines.split()])
    tifffile.imwrite(path, values, description=description, metadata=None, **options)
    return Read(path)


@pytest.mark.parametrize(
    ("lines", "expected", "warning"),
    [
        ("cf=0 c0=-32768.0 c1=1.0", (MOVIE[0].astype(int) - 32768).astype("i2"), ""),
        ("cf=0 c0=-10 c1=0.25", MOVIE[0].astype("f4") / 4 - 10, ""),
        ("cf=0 c0=0.0 c1=1.0", MOVIE[0], ""),
        ("cf=5 c0=2 c1=0.5", MOVIE[0], "calibration function"),
    ],
)
def test_imagejs_calibration_function(lines, expected, warning, tmp_path):
    read = imagej(tmp_path / "in.tif", MOVIE[0], f"{lines} vunit=K").holds(expected, "yx")
    assert warning in read.warnings if warning else not read.warnings


def test_imagej_measures_what_is_stored_under_an_inverting_table(tmp_path):
    read = imagej(tmp_path / "in.tif", MOVIE[0], "", photometric="miniswhite")
    assert "inverted" in read.holds(MOVIE[0], "yx").warnings


@pytest.mark.parametrize(("lines", "is_guess"), [("", True), ("spacing=2 unit=um", False)])
def test_imagej_calls_any_stack_slices(lines, is_guess, tmp_path):
    read = imagej(tmp_path / "in.tif", MOVIE, f"images=6 slices=6 {lines}").holds(MOVIE, "zyx")
    assert bool(read.guess) == is_guess


def test_imagejs_micrometres_in_centimetres(tmp_path):
    options = {"resolution": (20000, 20000), "resolutionunit": "CENTIMETER"}
    assert imagej(tmp_path / "in.tif", MOVIE[0], "unit=um", **options).steps["x"] == 0.5


def test_imagejs_labels_name_the_channels(tmp_path):
    metadata = {"axes": "ZCYX", "Labels": ["DAPI", "GFP"] * 3}
    tifffile.imwrite(
        tmp_path / "in.tif", MOVIE.reshape(3, 2, 20, 24), imagej=True, metadata=metadata
    )
    assert Read(tmp_path / "in.tif").labels == ["DAPI", "GFP"]


@pytest.mark.parametrize(("dots", "steps"), [(300, {}), (50800, {"y": 0.5, "x": 0.5})])
@pytest.mark.parametrize("name", ["in.tif", "in.png"])
def test_dots_to_the_inch_count_only_if_no_printer_has_them(name, dots, steps, tmp_path):
    PIL.Image.fromarray(MOVIE[0]).save(tmp_path / name, dpi=(dots, dots))
    assert Read(tmp_path / name).steps == pytest.approx(steps)


def test_an_orientation_is_named(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", MOVIE[0], extratags=[(274, "H", 1, 3, True)])
    assert "orientation" in Read(tmp_path / "in.tif").holds(MOVIE[0], "yx").warnings


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize("name", ["in.tif", "in.png"])
def test_alpha_is_named(name, count, tmp_path):
    PIL.Image.fromarray(values := unique(9, 8, count, dtype="u1")).save(tmp_path / name)
    read = Read(tmp_path / name).holds(values, "yxc")
    assert (read.labels[-1], "alpha" in read.warnings) == ("alpha", True)


def test_an_animated_png_is_not_cut_to_its_first_frame(tmp_path):
    first, *others = map(PIL.Image.fromarray, MOVIE.astype("u1"))
    first.save(tmp_path / "in.png", save_all=True, append_images=others)
    with pytest.raises(InputError, match="animated"):
        Read(tmp_path / "in.png")


def test_lab_colours_are_no_intensities(tmp_path):
    PIL.Image.new("LAB", (9, 9)).save(tmp_path / "in.tif")
    with pytest.raises(InputError, match="Lab"):
        Read(tmp_path / "in.tif")


def test_qptiff_channels(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.qptiff") as writer:
        for plane, name, colour in zip(
            MOVIE, ("DAPI", "A &amp; B"), ("0,0,255", "255,128,0"), strict=False
        ):
            text = f"<PerkinElmer-QPI-ImageDescription><Name>{name}</Name><Color>{colour}</Color>"
            writer.write(plane, description=text, software="PerkinElmer-QPI", metadata=None)
    read = Read(tmp_path / "in.qptiff").holds(MOVIE[:2], "cyx")
    assert (read.labels, read.colours) == (["DAPI", "A & B"], ["0000FF", "FF8000"])


def test_metamorph_series(tmp_path):
    stated = {"_IllumSetting_": "GFP", "spatial-calibration-units": "um"}
    props = [("string", *each) for each in stated.items()] + [
        ("bool", "spatial-calibration-state", "on")
    ]
    props += [("float", f"spatial-calibration-{letter}", 0.65) for letter in "xy"]
    text = "".join('<prop type="{}" id="{}" value="{}"/>'.format(*each) for each in props)
    text = f"<MetaData><PlaneInfo>{text}</PlaneInfo></MetaData>"
    tifffile.imwrite(
        tmp_path / "in.tif", MOVIE[0], description=text, software="MetaSeries", metadata=None
    )
    read = Read(tmp_path / "in.tif")
    assert (read.steps, read.labels) == ({"y": 0.65, "x": 0.65}, ["GFP"])


PAGES = unique(24, 9, 8)
FAST = "hStackManager.enable=true hFastZ.enable=true hStackManager.framesPerSlice=1"


@pytest.mark.parametrize(
    ("prefix", "settings", "expected", "axes"),
    [
        ("state.acq.", "numberOfZSlices=1 numberOfFrames=24", PAGES, "tyx"),
        ("state.acq.", "numberOfZSlices=24 numberOfFrames=8 averaging=1", PAGES, "zyx"),
        (
            "state.acq.",
            "numberOfZSlices=4 numberOfFrames=3 savingChannel1=1 savingChannel3=1",
            PAGES.reshape(4, 3, 2, 9, 8),
            "ztcyx",
        ),
        (
            "scanimage.SI5.",
            "stackNumSlices=1 channelsSave=[1;2]",
            PAGES.reshape(12, 2, 9, 8),
            "tcyx",
        ),
        (
            "SI.",
            "hStackManager.enable=false hStackManager.numSlices=5 hStackManager.framesPerSlice=1",
            PAGES,
            "tyx",
        ),
        ("SI.", "hStackManager.numSlices=1 hStackManager.framesPerSlice=Inf", PAGES, "tyx"),
        (
            "SI.",
            f"{FAST} hStackManager.numSlices=3 hFastZ.numDiscardFlybackFrames=1",
            PAGES.reshape(6, 4, 9, 8)[:, :3],
            "tzyx",
        ),
        (
            "SI.",
            f"{FAST} hStackManager.actualNumSlices=5 hStackManager.numFramesPerVolume=5 "
            "hStackManager.numFramesPerVolumeWithFlyback=7",
            PAGES[:21].reshape(3, 7, 9, 8)[:, :5],
            "tzyx",
        ),
    ],
)
def test_scanimage(prefix, settings, expected, axes, tmp_path):
    text = "\n".join(prefix + each.replace("=", " = ") for each in settings.split())
    with tifffile.TiffWriter(tmp_path / "in.tif", bigtiff=prefix == "SI.") as writer:
        for page in PAGES:
            writer.write(
                page, metadata=None, **{"software" if prefix == "SI." else "description": text}
            )
    assert Read(tmp_path / "in.tif").holds(expected, axes).guess is None


def test_a_later_file_of_scanimages_volumes(tmp_path):
    settings = "SI.hFastZ.enable = true\nSI.hStackManager.numSlices = 3"
    with tifffile.TiffWriter(tmp_path / "in.tif", bigtiff=True) as writer:
        for number, page in enumerate(PAGES[:11], 11):
            writer.write(
                page, software=settings, description=f"frameNumbers = {number}", metadata=None
            )
    assert (
        "within a volume"
        in Read(tmp_path / "in.tif").holds(PAGES[2:11].reshape(3, 3, 9, 8), "tzyx").warnings
    )


def test_a_whole_file_whose_xml_lists_one_plane_was_not_stopped(tmp_path):
    read = Read(edit(ome(tmp_path / "in.ome.tif", MOVIE, "ZYX"), ' PlaneCount="6"', ""))
    assert "OME-XML" in read.holds(MOVIE, "zyx").warnings


def test_many_pages_that_were_appended(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        for plane in (values := unique(120, 9, 8)):
            writer.write(plane)
    Read(tmp_path / "in.tif").holds(values, "zyx")
