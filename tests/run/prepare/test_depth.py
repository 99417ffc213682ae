"""An axis that nothing names is smoothed along only if the sample shows that it is depth."""

import re
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import xarray
import zarr
from scipy import ndimage

from benchmarks.events import blobs, movies
from benchmarks.situations import Bench
from tests.helpers import cells, counted, load_zarr, noisy, rms, save_zarr, scene
from tiledmpg import BatchError, InputError, denoise, denoise_file, denoise_files
from tiledmpg.io.readers.arrays import read_in_memory
from tiledmpg.run.input.selecting import opened_input
from tiledmpg.run.job.record import Record
from tiledmpg.run.options.groups import Request
from tiledmpg.synthetic import photograph, specimen

VOLUME = noisy((24, 96, 96))
STILL = photograph(np.stack([specimen((96, 96), 20)] * 24))


def axes_of(array, **given):
    with opened_input(
        read_in_memory(array)[1], Request().updated(**given), lambda _: "zarr"
    ) as found:
        return found.image.letters


def firing(frames, blur=0):
    """Bright cells on a dark ground, that fire and decay."""
    rng = np.random.default_rng(0)
    decay = np.r_[np.zeros(20), np.exp(-np.arange(21) / 4)]
    course = ndimage.convolve1d(60.0 * (rng.random((frames, 20)) < 0.02), decay, axis=0)
    course = ndimage.gaussian_filter(course, (blur, 0)) + 5 * bool(blur)
    return photograph(
        1 + np.tensordot(course, blobs((96, 96), rng.uniform(8, 88, (20, 2)), 4, 2), 1)
    )


def drifting(step):
    wide = specimen((256, 256), 30)
    shifted = [ndimage.shift(wide, -step * time, order=1)[:160, :160] for time in range(32)]
    return photograph(np.array(shifted))


def padded(volume):
    volume = volume.astype("f4")
    volume[:, :30, :40], volume[:, 70:], volume[..., 80:] = 0, np.nan, 4095
    return volume


VOLUMES = {
    "plain": lambda: VOLUME,
    "very dim": lambda: counted((48, 128, 128), 0.1),
    "very bright": lambda: noisy((32, 96, 96), 20_000),
    "thin": lambda: noisy((10, 128, 128)),
    "deep": lambda: noisy((160, 64, 64)),
    "fading": lambda: photograph(cells((40, 96, 96), 1) * np.geomspace(99, 1, 40)[:, None, None]),
    "one object": lambda: photograph(2 + 60 * blobs((40, 128, 128), [(20, 64, 64)], 6, 1)[0]),
    "padded and saturated": lambda: padded(VOLUME),
    "striped": lambda: Bench(0).striped(specimen((32, 128, 128), 15), 2.5, 2.5).noisy,
    "hot pixels": lambda: np.where(np.random.default_rng(0).random((96, 96)) < 0.002, 999, VOLUME),
}
OTHERS = {
    "still": lambda: STILL,
    "empty": lambda: photograph(np.full((32, 96, 96), 9)),
    "constant": lambda: np.ones((9, 64, 64)),
    "missing": lambda: np.full((9, 64, 64), np.nan),
    "too thin to tell": lambda: VOLUME[:4],
    "bleaching": lambda: photograph(specimen((96, 96), 99) * 0.9 ** np.arange(32)[:, None, None]),
    "slow drift": lambda: drifting(0.3),
    "fast drift": lambda: drifting(0.7),
    "calcium": lambda: firing(60),
    "calcium, filmed fast": lambda: firing(200, blur=1.5),
    "markers": lambda: photograph(np.array([cells((96, 96), 9 + 9 * n, n) for n in range(9)])),
    "markers of the same cells": lambda: photograph(
        np.array([cells((96, 96), level, n // 3) for n, level in enumerate([9, 80, 30] * 4)])
    ),
}


@pytest.mark.parametrize("name", VOLUMES)
def test_volumes_are_known(name):
    assert axes_of(VOLUMES[name]()) == "zyx"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", OTHERS)
def test_all_else_is_denoised_plane_by_plane(name):
    assert axes_of(OTHERS[name]()) == "tyx"


def test_movies_of_events_are_known():
    mistaken = [n for n, m in movies(128, 32) if m.axes == "tyx" and axes_of(m.noisy) != "tyx"]
    assert set(mistaken) <= {"slow particles", "a cut to another scene"}


@pytest.mark.parametrize(("folder", "axes"), [("movies", "tyx"), ("volumes", "zyx")])
def test_real_stacks_are_known(folder, axes, data):
    assert {axes_of(tifffile.imread(path)) for path in (data / folder).glob("*.tif")} == {axes}


@pytest.mark.slow
@pytest.mark.parametrize(("image", "axes"), [(VOLUME, "zyx"), (STILL, "tyx")])
def test_a_guess_gives_the_pixels_of_those_axes_and_is_recorded(image, axes, cli, tmp_path):
    source, out = save_zarr(tmp_path / "in.zarr", image), tmp_path / "out.zarr"
    assert f"{axes} is a guess" in cli("denoise", source, out, "--quiet").err
    for result in (load_zarr(out), denoise(image)):
        np.testing.assert_array_equal(result, denoise(image, axes=axes), strict=True)
    stored = zarr.open_array(out, mode="r")
    assert stored.metadata.dimension_names == (None, "y", "x")
    assert stored.attrs["tiledmpg"]["guessed_axes"] == axes[0]
    assert f"{axes} is a guess" in stored.attrs["tiledmpg"]["guess"]

    denoise_file(source, out, axes=axes, overwrite=True, quiet=True)
    stored = zarr.open_array(out, mode="r")
    assert stored.metadata.dimension_names == tuple(axes)
    assert stored.attrs["tiledmpg"]["guess"] is None


def test_the_note_says_what_depth_would_gain(tmp_path):
    image, truth = (each[20:24] for each in scene((48, 160, 160), 20))
    report = denoise_file(
        save_zarr(tmp_path / "in.zarr", image), tmp_path / "out.zarr", dry_run=True
    )
    together, apart = (rms(denoise(image, axes=a, dtype="f4") - truth) for a in ("zyx", "tyx"))
    (promised,) = re.findall(r"--axes zyx would gain about (\S+) dB", report.guess)
    assert float(promised) == pytest.approx(20 * np.log10(apart / together), abs=0.8)


@pytest.mark.parametrize(
    ("given", "axes"),
    [
        ({"spacing": (2, 1, 1)}, "zyx"),
        ({"tile": (8, 64, 64)}, "tyx"),
        ({"region": "0:80,0:80"}, "tyx"),
        ({"region": "z=2:20"}, "zyx"),
        ({"lambda1": 1, "lambda2": 1}, "zyx"),
        ({"spacing": (1, 1)}, "tyx"),
        ({"region": "y=0:80"}, "tyx"),
    ],
    ids=str,
)
def test_options_can_name_depth(given, axes):
    assert axes_of(STILL, **given) == axes


def test_tiles_of_a_volume_still_hold_for_its_planes():
    np.testing.assert_array_equal(denoise(STILL, tile=(8, 64, 64)), denoise(STILL, axes="tyx"))


def test_a_region_can_name_time_and_a_unit_depth():
    assert axes_of(VOLUME, region="t=2:20") == "tyx"
    steps = {"plane": ("plane", np.arange(24.0), {"units": "um"})}
    assert axes_of(xarray.DataArray(STILL, steps, ("plane", "y", "x"))) == "zyx"


def test_a_guess_is_never_pooled():
    with pytest.raises(InputError, match="--axes"):
        denoise(STILL, over_time=True)


def test_a_short_last_axis_is_examined_in_place_of_the_first():
    assert axes_of(np.moveaxis(OTHERS["markers"](), 0, -1)) == "yxt"
    assert axes_of(noisy((96, 96, 20))) == "zyx"


def test_beside_time_an_axis_that_is_not_depth_holds_channels():
    dims = ("t", "what", "y", "x")
    assert axes_of(xarray.DataArray(np.stack([STILL[:6]] * 2), dims=dims)) == "tcyx"
    assert axes_of(xarray.DataArray(np.stack([VOLUME] * 2), dims=dims)) == "tzyx"


@pytest.mark.parametrize(
    ("noise_from", "axes"), [("each", ["tyx", "zyx"]), ("shared", ["zyx", "zyx"])]
)
def test_a_blank_control_follows_the_batch_that_it_shares(noise_from, axes, tmp_path, caplog):
    images = {"blank": photograph(np.ones(VOLUME.shape)), "cells": VOLUME}
    files = [save_zarr(tmp_path / f"{name}.zarr", image) for name, image in images.items()]
    reports = denoise_files(files, tmp_path / "out", noise_from=noise_from, quiet=True)
    assert [report.axes for report in reports] == axes
    assert all(f"{each} is a guess" in caplog.text for each in axes)


def test_a_batch_stores_no_verdict_from_pixels_that_it_could_not_read(tmp_path):
    source = save_zarr(tmp_path / "in.zarr", VOLUME, VOLUME.shape)
    chunk, options = source / "c/0/0/0", {"noise_from": "shared", "quiet": True}
    sound = chunk.read_bytes()
    chunk.write_bytes(b"torn")
    with pytest.raises(BatchError):
        denoise_files(source, tmp_path / "out", **options)
    chunk.write_bytes(sound)
    assert denoise_files(source, tmp_path / "out", **options)[0].axes == "zyx"


def test_a_job_keeps_its_guess_without_looking_again(tmp_path, monkeypatch):
    source, out = save_zarr(tmp_path / "in.zarr", STILL), tmp_path / "out.zarr"
    first = denoise_file(source, out, part="1/2", quiet=True)
    monkeypatch.delattr("tiledmpg.run.input.unnamed_axis.examine")
    for _ in range(2):
        report = denoise_file(source, out, quiet=True)
        assert (report.complete, report.guess) == (True, first.guess)


@pytest.mark.parametrize("is_complete", [False, True])
def test_an_earlier_job_that_took_a_movie_for_a_volume(is_complete, cli, tmp_path, monkeypatch):
    source = save_zarr(tmp_path / "in.zarr", STILL)
    command = ["denoise", source, out := tmp_path / "out.zarr", "--tile", "48"]
    with monkeypatch.context() as patch:
        identified = Record.identified
        patch.setattr(Record, "identified", lambda record: identified(replace(record, format=4)))
        cli(*command, "--axes", "zyx", "--part", "1/1" if is_complete else "1/2")
    outcome = cli(*command)
    assert outcome.code == 0
    assert ("already complete" in outcome.out, "done again" in outcome.err) == (
        is_complete,
        not is_complete,
    )
    expected = denoise(STILL, axes="zyx" if is_complete else "tyx")
    np.testing.assert_array_equal(load_zarr(out), expected)
