"""Folders: the axes that names give, movies in several files, and Micro-Manager's datasets."""

import json

import imagecodecs
import ndstorage
import numpy as np
import pytest
import tifffile

from tests.io.readers.reading import Read, unique
from tests.io.readers.writing import save_mmstack
from tiledmpg import InputError

SIZES = {"p": 2, "t": 3, "c": 2, "z": 4}
DYES = ("GFP", "Cy5 far_red")


def save_named(folder, pattern, axes, inner=()):
    """A file for each index of `axes`, named by a pattern in which they count from 1."""
    values = unique(*(SIZES[letter] for letter in axes), *inner, 9, 8)
    for index in np.ndindex(values.shape[: len(axes)]):
        place = {letter: i + 1 for letter, i in zip(axes, index, strict=True)}
        c = place.get("c", 1) - 1
        name = pattern.format(**place, dye=("GFP", "Cy5")[c], nm=(488, 561)[c], ms=sum(index) * 977)
        (folder / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(folder / f"{name}.tif", values[index], photometric="minisblack")
    return values


@pytest.mark.parametrize(
    ("pattern", "axes"),
    [
        ("cell_t{t:03}", "t"),
        ("cell_w{c}", "c"),
        ("Series001_z{z:02}_ch{c:02}", "zc"),
        ("Series001_t{t}_z{z}_ch{c:02}", "tzc"),
        ("img_channel{c:03}_position{p:03}_time{t:09}_z{z:03}", "cptz"),
        ("plate_w{c}{dye}_s{p}_t{t}", "cpt"),
        ("scan_t{t:03}xy{p:02}c{c}", "tpc"),
        ("a_s{p}t{t}z{z}c{c}_ORG", "ptzc"),
        ("r01c01f{p:02}p{z:02}-ch{c}sk{t}fk1fl1", "pzct"),
        ("A01_T{t:04}F{p:03}L01A{c:02}Z{z:02}C{c:02}", "tpzc"),
        ("s_C{c:03}Z{z:03}T{t:03}", "czt"),
        ("UltraII_C{c:02}_xyz-Table Z{z:04}", "cz"),
        ("SPM00_TM{t:06}_CHN{c:02}_{ms}msec", "tc"),
        ("spim_TL{t:02}_Angle{p}", "tp"),
        ("frame_{t}", "t"),
        ("z{z}00nm", "z"),
        ("exp_w1DAPI-z{z:03}", "z"),
        ("cell_{nm}nm_slice-{z}", "cz"),
        ("t{t}/z{z}", "tz"),
    ],
)
def test_names_give_the_axes(pattern, axes, tmp_path):
    values = save_named(tmp_path, pattern, axes)
    source = tmp_path / "*/*.tif" if "/" in pattern else tmp_path
    if "p" in axes:
        with pytest.raises(InputError, match="2 series"):
            Read(source)
        values = values.take(1, axes.index("p"))
    read = Read(source, series=1 if "p" in axes else None)
    assert read.holds(values, axes.replace("p", "") + "yx").guess is None
    assert read.labels == ["GFP", "Cy5"] or "dye" not in pattern


@pytest.mark.parametrize(
    ("pattern", "axes", "inner", "advice"),
    [
        ("{z:04}", "z", (), "--axes tyx"),
        ("Sample_C_{z:03}", "z", (), "--axes tyx"),
        ("green_channel_{z:03}", "z", (), "--axes tyx"),
        ("z_series_{z:03}", "z", (), "--axes tyx"),
        ("WideField{z:03}", "z", (), "--axes tyx"),
        ("exp_w1-{z:03}", "z", (), "--axes tyx"),
        ("mov_ch0_f{z}", "z", (), "--axes tyx"),
        ("brain_s{z:03}", "z", (), "--axes tyx"),
        ("Ch{c}_{t:06}", "ct", (), "--axes czyx"),
        ("ZSeries-001_Cycle00001_Ch{c}_{z:06}", "cz", (), "--axes ctyx"),
        ("TSeries-001_Cycle{t:05}_Ch{c}_{z:06}", "tcz", (), "--axes tczyx"),
        ("cell_ch{c}_stack{t:04}_{nm}nm_{ms:07}msec", "ct", (5,), "guess"),
        ("movie_{t:05}", "t", (10,), "--axes tyx joins"),
    ],
)
def test_what_names_leave_open_is_announced(pattern, axes, inner, advice, tmp_path):
    values = save_named(tmp_path, pattern, axes, inner)
    assert advice in Read(tmp_path).holds(values, axes + "z" * len(inner) + "yx").guess


def test_the_file_counts_before_its_name(tmp_path):
    for z, movie in enumerate(values := unique(2, 5, 9, 8)):
        tifffile.imwrite(tmp_path / f"t{z}.tif", movie, imagej=True, metadata={"axes": "TYX"})
    Read(tmp_path).holds(values.reshape(10, 9, 8), "tyx")


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    ("names", "cuts", "given"),
    [
        ("m_1 m_2 m_3", [10, 20], None),
        ("m_1 m_2", [25], None),
        ("m m_1 m_2", [10, 20], None),
        ("m m_X2", [20], None),
        ("m_1 m_2", [13], "tyx"),
    ],
)
def test_a_movie_in_several_files(names, cuts, given, compression, tmp_path):
    movie = unique(26, 9, 8)
    for name, part in zip(names.split(), np.split(movie, cuts), strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", part.squeeze(), compression=compression)
    guess = Read(tmp_path, axes=given).holds(movie, "tyx").guess
    assert guess is None if given else "joined" in guess


def test_the_movies_of_two_channels_in_several_files(tmp_path):
    for c, movie in enumerate(values := unique(2, 17, 9, 8)):
        for number, part in enumerate(np.split(movie, [6, 12])):
            tifffile.imwrite(tmp_path / f"m_ch{c}_{number}.tif", part)
    assert Read(tmp_path).holds(values, "ctyx").labels == ["ch0", "ch1"]


@pytest.mark.parametrize(("spacing", "expected"), [({"spacing": 2}, 2), ({}, None)])
def test_a_planes_own_z_step_counts_if_it_states_one(spacing, expected, tmp_path):
    for z, plane in enumerate(unique(3, 9, 8)):
        tifffile.imwrite(
            tmp_path / f"z{z}.tif", plane, imagej=True, metadata={"unit": "um", **spacing}
        )
    assert Read(tmp_path).steps.get("z") == expected


def test_a_short_file_in_the_middle_is_refused(tmp_path):
    for number, part in enumerate(np.split(unique(26, 9, 8), [10, 16])):
        tifffile.imwrite(tmp_path / f"m_{number}.tif", part)
    with pytest.raises(InputError, match=r"m_1\.tif"):
        Read(tmp_path)


def test_a_missing_file_is_named_and_a_stop_is_not(tmp_path):
    values = save_named(tmp_path, "t{t}_z{z}", "tz")
    (tmp_path / "t3_z4.tif").unlink()
    assert "2 of its 3" in Read(tmp_path).holds(values[:2], "tzyx").warnings
    (tmp_path / "t1_z2.tif").unlink()
    with pytest.raises(InputError, match="t 1, z 2"):
        Read(tmp_path)


def test_two_counters_without_words_are_refused(tmp_path):
    save_named(tmp_path, "a_{t}_{z}", "tz")
    with pytest.raises(InputError, match="more than one axis"):
        Read(tmp_path)


@pytest.mark.parametrize("samples", [(), (3,)])
def test_planes_of_16_bit_png(samples, tmp_path):
    for z, plane in enumerate(values := unique(2, 9, 8, *samples) * 500):
        (tmp_path / f"z{z}.png").write_bytes(imagecodecs.png_encode(plane))
    Read(tmp_path).holds(values, "zyxc"[: values.ndim])


ACQUIRED = unique(2, 3, 4, 2, 9, 8)  # position, time, z, channel
SUMMARY = {"Positions": 2, "Frames": 3, "Slices": 4, "Channels": 2, "ChNames": list(DYES)}
SUMMARY |= {"z-step_um": -1.5, "Interval_ms": 250, "ChColors": [-16711936, -65536]}
STEPS = {"t": 0.25, "z": 1.5, "y": 0.5, "x": 0.5}
TAGS = {p: {"PositionName": f"well {p}", "XPositionUm": 100 + p} for p in (0, 1)}


def in_order_of_time():
    places = sorted(np.ndindex(ACQUIRED.shape[:4]), key=lambda place: place[1])
    return {place: ACQUIRED[place] for place in places}


def check_second_position(source, frames=3):
    read = Read(source, series="well 1").holds(ACQUIRED[1, :frames], "tzcyx")
    assert (read.steps, read.starts, read.labels) == (STEPS, {"x": 101}, list(DYES))
    assert read.guess is None
    assert ("stopped early" in read.warnings) == (frames < 3)
    return read


@pytest.mark.parametrize("split", ["no", "by position", "by size"])
def test_micromanagers_stack_files(split, tmp_path):
    files = {}
    for number, (place, plane) in enumerate(in_order_of_time().items()):
        ending = {"no": "", "by position": f"_Pos{place[0]}", "by size": "_1" * (number > 30)}[
            split
        ]
        files.setdefault(f"run_MMStack{ending}.ome.tif", {})[place] = plane
    for name, planes in files.items():
        save_mmstack(tmp_path / name, planes, SUMMARY, TAGS)
    (tmp_path / "run_MMStack_metadata.txt").write_text("{")
    for source in (tmp_path, tmp_path / name):
        assert check_second_position(source).colours == ["00FF00", "FF0000"]


def test_micromanager_stopped_between_positions(tmp_path):
    planes = dict(list(in_order_of_time().items())[:-5])
    path = save_mmstack(tmp_path / "run_MMStack.ome.tif", planes, SUMMARY, TAGS)
    save_mmstack(tmp_path / "run_MMStack (1).ome.tif", in_order_of_time(), SUMMARY, TAGS)
    check_second_position(path, frames=2)
    assert not Read(path, series=0).holds(ACQUIRED[0], "tzcyx").warnings


def test_micromanagers_colour_camera(tmp_path):
    values = unique(3, 9, 8, 3, dtype="u1")
    planes = {(0, t, 0, 0): plane for t, plane in enumerate(values)}
    Read(save_mmstack(tmp_path / "renamed.tif", planes, {"Frames": 3})).holds(values, "tyxc")


@pytest.mark.parametrize("version", ["1.4", "2.0"])
def test_micromanagers_separate_files(version, tmp_path):
    for (p, t, z, c), plane in in_order_of_time().items():
        (folder := tmp_path / f"well {p}").mkdir(exist_ok=True)
        old, new = f"{t:09}_{DYES[c]}_{z:03}", f"channel{c:03}_position{p:03}_time{t:09}_z{z:03}"
        tifffile.imwrite(folder / f"img_{old if version == '1.4' else new}.tif", plane)
        key = "FrameKey-0-0-0" if version == "1.4" else "Metadata-img.tif"
        text = json.dumps({"Summary": SUMMARY, key: TAGS[p] | {"PixelSizeUm": 0.5}}, indent=1)
        (folder / "metadata.txt").write_text(text[:-1])  # as it is left by a crash
    for source in (tmp_path, folder, folder / "metadata.txt"):
        check_second_position(source)


def save_ndtiff(folder, planes, **summary):
    dataset = ndstorage.NDTiffDataset(str(folder), summary_metadata=summary, writable=True)
    for axes, plane, tags in planes:
        dataset.put_image(axes, plane, tags)
    dataset.finish()
    dataset.close()


@pytest.mark.parametrize("frames", [3, 2])
def test_ndtiff(frames, tmp_path):
    planes = [
        ({"position": p, "time": t, "z": z - 2, "channel": DYES[c]}, plane, TAGS[p])
        for (p, t, z, c), plane in in_order_of_time().items()
    ]
    summary = {"PixelSize_um": 0.5, "z-step_um": 1.5, "Interval_ms": 250}
    save_ndtiff(tmp_path, planes[: None if frames == 3 else -3], **summary)
    for source in (tmp_path, *tmp_path.iterdir()):
        check_second_position(source, frames)
    (stack := tmp_path / "NDTiffStack.tif").write_bytes(stack.read_bytes()[:-2000])
    with pytest.raises(InputError, match="truncated"):
        Read(tmp_path)


def test_ndtiff_with_a_mosaic_and_an_axis_of_the_users(tmp_path):
    values = unique(2, 2, 3, 9, 8)
    places = ({"row": r, "column": c, "power": n} for r, c, n in np.ndindex(2, 2, 3))
    (folder := tmp_path / "Full resolution").mkdir()
    save_ndtiff(folder, [(axes, values[tuple(axes.values())], {}) for axes in places])
    read = Read(tmp_path, series="row 1 column 0").holds(values[1, 0], "cyx")
    assert read.labels == ["power 0", "power 1", "power 2"]


def test_a_plane_that_an_ndtiff_skips_is_named(tmp_path):
    save_ndtiff(tmp_path, [({"Z": z}, ACQUIRED[0, 0, 0, 0], {}) for z in (0, 1, 2, 5, 6)])
    with pytest.raises(InputError, match="z=3"):
        Read(tmp_path)
