"""From what a file says to axes and units. What is guessed is announced."""

import pickle

import numpy as np
import pytest
import tifffile
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import noisy
from tiledmpg import InputError, denoise
from tiledmpg.core.boxes import whole
from tiledmpg.io.image.axes import ACROSS_FILES, LIKELY_TIME, UNNAMED, NotDepth
from tiledmpg.io.image.calibration import with_spacing
from tiledmpg.io.image.image import AxisStep, Image, channel
from tiledmpg.io.image.interpret import interpret
from tiledmpg.io.image.pixels import Reshaped, read_input
from tiledmpg.io.image.series import check_no_gaps, holding, without_unrecorded_end
from tiledmpg.io.readers.arrays import read_in_memory
from tiledmpg.io.readers.opening import open_dataset
from tiledmpg.io.storage.locate import locate

STEPS = {"Z": AxisStep("2", "microns"), "y": AxisStep(0, "um"), "x": AxisStep(0.5, "pixel", 7)}


def counting(shape):
    return np.arange(np.prod(shape)).reshape(shape)


def stated(names, steps=None, shape=None, **more):
    pixels = read_in_memory(counting(shape or (2, 5, 6, 7, 8)[-len(names) :]))[1].pixels
    return Image(pixels, names, steps or {}, **more)


def values(image):
    return read_input(image.pixels, whole(image.pixels.shape))


@pytest.mark.parametrize(
    ("names", "given", "letters", "advice"),
    [
        (("Time", "Y", "X"), None, "tyx", None),
        ("YXS", None, "yxc", None),
        ("TYX", "ZYX", "zyx", None),
        (("depth", "height", "width"), None, "zyx", None),
        (("wavelength", "y", "x"), None, "cyx", None),
        ((NotDepth("z"), "y", "x"), None, "cyx", None),
        (("time", "a", "b"), None, "tyx", None),
        ((UNNAMED, UNNAMED), None, "yx", None),
        (("M", "N"), None, "yx", None),
        ("tzx", None, "tzyx", None),
        (("a", "y", "x"), None, "zyx", "--axes tyx"),
        ((UNNAMED, "Y", "X"), None, "zyx", "--axes tyx"),
        ((UNNAMED, "Y", "X"), "tyx", "tyx", None),
        ((UNNAMED, "c", "Y", "X"), None, "zcyx", "--axes tcyx"),
        ((UNNAMED, "z", "Y", "X"), None, "tzyx", "--axes tzyx"),
        ((LIKELY_TIME, "y", "x"), None, "tyx", "--axes zyx"),
        ((ACROSS_FILES, "y", "x"), None, "zyx", "--axes tyx"),
        ((ACROSS_FILES, UNNAMED, "Y", "X"), None, "tzyx", "--axes tyx joins"),
        ((ACROSS_FILES, UNNAMED, "Y", "X"), "tyx", "tyx", None),
        ((ACROSS_FILES, "t", "Y", "X"), None, "tyx", "guess"),
        (("position", "t", "y", "x"), "ctyx", "ctyx", None),
    ],
)
def test_axes(names, given, letters, advice):
    image = interpret(before := stated(names), given)
    assert image.letters == letters
    assert advice in image.guess if advice else image.guess is None
    np.testing.assert_array_equal(values(image).ravel(), values(before).ravel())


def test_an_axis_of_length_one_is_no_guess():
    assert interpret(stated((UNNAMED,) * 3, shape=(1, 9, 9))).guess is None


@pytest.mark.parametrize("names", [(UNNAMED, UNNAMED, "Y", "X"), "YYX", "tcz", "abZYX"])
def test_two_axes_are_not_guessed(names):
    with pytest.raises(InputError, match="--axes"):
        interpret(stated(names))


def test_positions_are_series():
    with pytest.raises(InputError, match=r"5 series.*--series.*'position 4' \(6, 7, 8\)"):
        interpret(stated(("tile", "z", "y", "x")))


def test_channels_and_wavelengths_become_one_axis():
    more = {"channels": (channel("A"), channel("B")), "entries": {"lambda": list("012345")}}
    image = interpret(stated(("c", "z", "lambda", "y", "x"), **more))
    expected = counting((2, 5, 6, 7, 8)).swapaxes(1, 2).reshape(12, 5, 7, 8)
    np.testing.assert_array_equal(values(image), expected)
    assert (image.letters, image.channels[7]["label"]) == ("czyx", "B 1")


@pytest.mark.parametrize("name", ["wavelength", "position"])
def test_an_array_keeps_its_shape_and_is_not_smoothed_along_what_is_no_depth(name):
    volume = noisy((3, 40, 40))
    result = denoise(xarray.DataArray(volume, dims=(name, "y", "x")))
    expected = denoise(volume, axes="cyx" if name == "wavelength" else "tyx")
    np.testing.assert_array_equal(result, expected)


@given(data=st.data(), axes=st.sets(st.integers(0, 3), min_size=1))
def test_any_box_of_reshaped_axes(data, axes):
    source, axes = counting((2, 3, 4, 2)), tuple(sorted(axes))
    count = int(np.prod([source.shape[axis] for axis in axes]))
    parts = data.draw(st.sampled_from([n for n in range(1, count + 1) if count % n == 0]))
    sizes = data.draw(st.sampled_from([(count,), (parts, count // parts)]))
    gathered = np.moveaxis(source, axes, range(axes[0], axes[0] + len(axes)))
    rest = gathered.shape[axes[0] + len(axes) :]
    expected = gathered.reshape(*source.shape[: axes[0]], *sizes, *rest)
    ends = [data.draw(st.sets(st.integers(0, n), min_size=2, max_size=2)) for n in expected.shape]
    box = tuple(slice(*sorted(pair)) for pair in ends)
    pixels = pickle.loads(pickle.dumps(Reshaped(read_in_memory(source)[1].pixels, axes, sizes)))
    np.testing.assert_array_equal(read_input(pixels, box), expected[box])


@pytest.mark.parametrize(
    ("lacking", "kept"),
    [
        (np.s_[3:], (3, 4)),
        (np.s_[4, 2:], (4, 4)),
        (np.s_[:, 3:], (5, 3)),
        (np.s_[4, 1], None),
        (np.s_[2, 3], None),
        (np.s_[0], None),
    ],
    ids=str,
)
def test_only_an_end_may_be_lacking(lacking, kept):
    held = np.ones((5, 4), bool)
    held[lacking] = False
    image = without_unrecorded_end(holding(stated("tzyx", shape=(5, 4, 2, 2)), held))
    if kept is None:
        t, z = np.argwhere(~held)[0]
        with pytest.raises(InputError, match=f"t={t}, z={z}"):
            check_no_gaps(image)
    else:
        check_no_gaps(image)
        np.testing.assert_array_equal(values(image), counting((5, 4, 2, 2))[whole(kept)])
        assert "stopped early" in image.warnings[0]


def test_units_get_their_standard_names_and_unknown_sizes_are_left_out():
    image = interpret(stated("ZYX", STEPS))
    assert image.calibration == {"z": (2, 0, "micrometer"), "x": (0.5, 7, None)}
    assert not image.warnings
    assert interpret(stated("ZYX", STEPS, has_ome_units=True)).calibration["x"].unit == "pixel"


@pytest.mark.parametrize(
    ("step", "named"),
    [
        (AxisStep(-2, "um"), "negative"),
        (AxisStep(2, "cubits"), "'cubits'"),
        (AxisStep(None, None, 5, "um"), "position along x"),
        (AxisStep(2, "um", 5, "reference frame"), "'reference frame'"),
    ],
)
def test_calibration_that_is_dropped_is_named(step, named):
    assert named in interpret(stated("yx", {"x": step})).warnings[0]


def test_a_step_holds_only_for_the_axis_that_it_was_stated_for():
    assert "z" not in interpret(stated("ZYX", STEPS), "tyx").calibration
    assert interpret(stated("abc", {0: AxisStep(3, "s")}), "tyx").calibration == {
        "t": (3, 0, "second")
    }


@pytest.mark.parametrize("unit", ["nanometer", None])
def test_a_given_spacing_takes_the_files_unit_or_micrometres(unit):
    image = with_spacing(interpret(stated("yx", {"x": AxisStep(9, unit)})), {"y": 1, "x": 2})
    assert image.calibration["y"] == (1, 0, unit or "micrometer")


def test_axes_can_be_named_where_names_and_scales_are_both_odd(tmp_path):
    group = zarr.create_group(tmp_path, zarr_format=2)
    group.create_array("0", shape=(5, 8, 8), dtype="u1")
    level = {"path": "0", "coordinateTransformations": [{"scale": [None, 0.5, 0.5]}]}
    group.attrs["multiscales"] = [{"axes": ["angle", "y", "x"], "datasets": [level]}]
    assert interpret(open_dataset(locate(tmp_path)).images[""], "tyx").letters == "tyx"


def test_a_reader_only_reports(tmp_path):
    metadata = {"axes": "TYX", "finterval": 3, "tunit": "sec"}
    tifffile.imwrite(tmp_path / "in.tif", np.ones((5, 8, 8), "u1"), imagej=True, metadata=metadata)
    image = open_dataset(locate(tmp_path / "in.tif")).images[""]
    assert (image.names, image.steps["t"][:2], image.letters) == (["t", "y", "x"], (3, "sec"), "")
    assert interpret(image).calibration == {"t": (3, 0, "second")}
