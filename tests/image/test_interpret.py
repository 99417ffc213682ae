"""From what a file says to axes and units, and whether those were read, given or guessed."""

import numpy as np
import pytest
import tifffile
import zarr

from tiledmpg import InputError
from tiledmpg.image.image import ACROSS_FILES, UNNAMED, Image, Step
from tiledmpg.image.interpret import interpret, with_spacing
from tiledmpg.image.pixels import Pixels
from tiledmpg.readers.opening import open_dataset
from tiledmpg.storage.location import locate

STEPS = {"Z": Step("2", "microns"), "y": Step(0, "um"), "x": Step(0.5, "pixel", 7)}


def stated(names, steps=None, **more):
    shape = (5, 6, 7, 8)[-len(names) :]
    return Image(Pixels(shape, np.uint8), names, steps or {}, **more)


@pytest.mark.parametrize(
    ("names", "given", "letters", "origin"),
    [
        (("Time", "Y", "X"), None, "tyx", "read"),
        ("YXS", None, "yxc", "read"),
        ("TYX", "ZYX", "zyx", "given"),
        (("a", "y", "x"), None, "zyx", "guessed"),
        ((UNNAMED, "Y", "X"), None, "zyx", "guessed"),
        ((ACROSS_FILES, "y", "x"), None, "zyx", "guessed"),
        ((ACROSS_FILES, UNNAMED, "Y", "X"), None, "tzyx", "guessed"),
    ],
)
def test_axes(names, given, letters, origin):
    image = interpret(stated(names), given)
    assert (image.letters, image.axes_origin) == (letters, origin)


@pytest.mark.parametrize("names", [(UNNAMED, UNNAMED, "Y", "X"), "ZZYX", "EZYX"])
def test_more_than_three_axes_are_not_guessed(names):
    with pytest.raises(InputError, match="--axes"):
        interpret(stated(names))


def test_units_get_their_standard_names_and_unknown_sizes_are_left_out():
    assert interpret(stated("ZYX", STEPS)).calibration == {
        "z": (2, 0, "micrometer"),
        "x": (0.5, 7, None),
    }
    assert interpret(stated("ZYX", STEPS, has_ome_units=True)).calibration["x"].unit == "pixel"


def test_a_step_holds_only_for_the_axis_that_it_was_stated_for():
    assert "z" not in interpret(stated("ZYX", STEPS), "tyx").calibration
    assert "z" not in interpret(stated((ACROSS_FILES, "y", "x"), STEPS)).calibration
    assert interpret(stated("abc", {0: Step(3, "s")}), "tyx").calibration == {"t": (3, 0, "second")}


@pytest.mark.parametrize(("unit", "origin"), [("nanometer", "read"), (None, "guessed")])
def test_a_given_spacing_takes_the_files_unit_or_micrometres(unit, origin):
    image = with_spacing(interpret(stated("yx", {"x": Step(9, unit)})), {"y": 1, "x": 2})
    assert (image.calibration["y"], image.unit_origin) == ((1, 0, unit or "micrometer"), origin)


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
    assert (image.names, image.steps["t"][:2], image.letters) == (["T", "Y", "X"], (3, "sec"), "")
    assert interpret(image).calibration == {"t": (3, 0, "second")}
