"""A job of an earlier release never mixes that release's reading or method with this one's."""

import contextlib
import dataclasses

import numpy as np
import pytest
import tifffile

from tests.helpers import load_zarr, noisy, snapshot
from tiledmpg import denoise
from tiledmpg.io.image.file_pixels import Rescaled
from tiledmpg.io.readers.tiff import datasets as tiff
from tiledmpg.method.noise.local import LocalLevel

VOLUME = noisy((5, 40, 300))


@pytest.fixture
def begun(cli, tmp_path, monkeypatch):
    """Leave a job unfinished, as a release would whose reader made something else of the image."""
    source, out, true_read = tmp_path / "in.tif", tmp_path / "out.zarr", tiff.with_dialect

    def begin(misread, *flags, until=None, **options):
        tifffile.imwrite(source, VOLUME, **options)
        command = ["denoise", source, out, "--tile", "150"]
        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr("tiledmpg.run.job.stages.__version__", "0.1.0")
            patch.setattr(tiff, "with_dialect", lambda *given: misread(true_read(*given)))
            if until:
                patch.setattr(until, lambda *_: 1 / 0)
            cli(*command, *flags)
        assert (out / ".tiledmpg/job.json").exists()
        return command

    return begin


def changed(**fields):
    return lambda image: dataclasses.replace(image, **fields)


def brighter(image):
    return dataclasses.replace(image, pixels=Rescaled(image.pixels, 1, 1, "u2"))


TALL = {"imagej": True, "metadata": {"axes": "ZYX", "spacing": 5, "unit": "um"}}
MOVIE = {"imagej": True, "metadata": {"axes": "TYX"}}


@pytest.mark.parametrize(
    ("misread", "options", "why"),
    [
        (brighter, MOVIE, "read other pixels"),
        (changed(conversions=()), {"photometric": "miniswhite"}, "zero was white"),
    ],
)
def test_another_reading_is_done_again(misread, options, why, begun, cli, refused):
    command = begun(misread, "--part", "1/2", **options)
    refused(*command, "--part", "2/2")
    outcome = cli(*command)
    assert outcome.code == 0
    assert all(text in outcome.err for text in (why, "0.1.0", "done again"))
    assert cli(*command[:2], fresh := command[2].with_name("fresh"), *command[3:]).code == 0
    assert snapshot(command[2]) == snapshot(fresh)


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_work_of_another_method_is_done_again(dtype, begun, cli, refused, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(LocalLevel, "_raw", lambda *given, raw=LocalLevel._raw: raw(*given) / 9)
        command = [*begun(changed(), "--part", "1/2", "--dtype", dtype, **MOVIE), "--dtype", dtype]
    assert "without --part" in refused(*command, "--part", "2/2")
    outcome = cli(*command)
    assert outcome.code == 0
    assert all(text in outcome.err for text in ("another method", "0.1.0", "done again"))
    assert cli(*command[:2], fresh := command[2].with_name("fresh"), *command[3:]).code == 0
    assert snapshot(command[2]) == snapshot(fresh)


def test_a_pyramid_for_another_voxel_size_is_done_again(begun, cli):
    command = begun(changed(steps={}), until="tiledmpg.run.job.output.place.publish", **TALL)
    assert "another voxel size" in cli(*command).err
    assert load_zarr(command[2] / "1").shape == (5, 20, 150)


def test_another_input_is_not_taken_for_another_reading(begun, refused):
    command = begun(changed(), "--part", "1/2", **MOVIE)
    tifffile.imwrite(command[1], VOLUME[::-1], **MOVIE)
    assert "input has changed" in refused(*command)


def test_the_same_reading_goes_on(begun, cli):
    command = begun(changed(), until="tiledmpg.run.job.output.place.publish", **TALL)
    written = (command[2] / "1/c/0/0/0").stat().st_mtime_ns
    assert cli(*command).code == 0
    assert (command[2] / "1/c/0/0/0").stat().st_mtime_ns == written


def test_other_axes_can_be_finished_as_begun(begun, cli, refused):
    command = begun(changed(names="zyx"), "--part", "1/2", **MOVIE)
    assert 'axes was "zyx"' in refused(*command)
    assert cli(*command, "--axes", "zyx").code == 0
    np.testing.assert_array_equal(load_zarr(command[2]), denoise(VOLUME, axes="zyx"))
