"""The command: its main path, its flags, and what it refuses."""

import inspect
import json
import os
import sys

import numpy as np
import PIL.Image
import pytest
import zarr

import tiledmpg
from tests.helpers import load_zarr, noisy, run, save_zarr, snapshot
from tiledmpg import NoiseModel, denoise, denoise_file, estimate_noise
from tiledmpg.synthetic import SCMOS, photograph, specimen

IMAGE = noisy((150, 170))


@pytest.fixture
def source(tmp_path):
    return save_zarr(tmp_path / "in.zarr", IMAGE, (64, 64), attributes={"note": "kept"})


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_to_zarr(zarr_format, cli, tmp_path, out):
    source = save_zarr(
        tmp_path / "in.zarr", IMAGE, zarr_format=zarr_format, attributes={"note": "kept"}
    )
    outcome = cli("denoise", source, out)
    result = zarr.open_array(out, mode="r")
    assert outcome.code == 0
    assert "px/s" in outcome.err
    assert "<00:00" in outcome.err
    np.testing.assert_array_equal(result[...], denoise(IMAGE))
    assert result.attrs["note"] == "kept"
    assert sorted(os.listdir(out)) == ["c", "zarr.json"]


@pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--no-refine --method bca --strength 2",
            {"refine": False, "method": "bca", "strength": 2},
        ),
        ("--tile 40,64 --halo 6 --blend 2", {"tile": (40, 64), "halo": 6, "blend": 2}),
        (
            "--lambda1 1 --lambda2 9 --iterations 30 --tol 1e-9",
            {"lambda1": 1, "lambda2": 9, "iterations": 30, "tol": 1e-9},
        ),
        ("--gain 2 --offset 100 --read-noise 3", {"noise": SCMOS}),
        (
            "--dtype float32 --nodata 101 --hot-pixels",
            {"dtype": "f4", "nodata": 101, "hot_pixels": True},
        ),
        ("--axes XY --spacing 1,2", {"axes": "xy", "spacing": (1, 2)}),
    ],
)
def test_flags_are_the_python_options(flags, options, cli, source, out):
    assert cli("denoise", source, out, *flags.split()).code == 0
    np.testing.assert_array_equal(load_zarr(out), denoise(IMAGE, **options))


def test_denoise_file_has_every_option_of_denoise():
    options = dict(list(inspect.signature(denoise).parameters.items())[1:])
    theirs = inspect.signature(denoise_file).parameters
    assert {name: theirs[name].default for name in options} == {
        n: p.default for n, p in options.items()
    }


def test_json_and_quiet(cli, source, out, tmp_path):
    report = json.loads(cli("denoise", source, out, "--json").out)
    assert (report["complete"], report["shape"], report["warnings"]) == (True, [150, 170], [])
    assert report["checks"][0]["intensity_change"] == pytest.approx(
        (load_zarr(out).mean(dtype=float) - IMAGE.mean())
        / (IMAGE.mean() - report["noise"][0]["offset"])
    )
    assert 0.85 < report["checks"][0]["residual_spread"] < 1
    quiet = cli("denoise", source, tmp_path / "quiet.zarr", "--quiet")
    assert (quiet.code, quiet.out, quiet.err) == (0, "", "")


def test_provenance_is_enough_to_repeat_the_run(source, out):
    denoise_file(source, out, strength=1.5, quiet=True)
    stored = zarr.open_array(out, mode="r").attrs["tiledmpg"]
    noise = NoiseModel(**stored["setups"][0]["channels"][0]["noise"])
    assert (stored["format"], stored["version"]) == (6, tiledmpg.__version__)
    repeated = denoise(
        load_zarr(stored["source"]), noise=noise, strength=stored["options"]["strength"]
    )
    np.testing.assert_array_equal(repeated, load_zarr(out))


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--gain 0,46", "0.46"),
        ("--gain -1", "gain"),
        ("--strength nan", "strength"),
        ("--tile 8,8,8", "tile"),
        ("--tile a", "--tile"),
        ("--axes zyx", "axes"),
        ("--lambda1 1", "lambda2"),
        ("--workers 0", "workers"),
        ("--memory lots", "memory"),
        ("--memory 10MB", "--memory"),
        ("--part 4/3", "part"),
        ("--scheduler nowhere", "scheduler"),
        ("--dtype text", "dtype"),
        ("--noise absent.json", "absent.json"),
        ("--region y=0:999", "y=0:150"),
        ("--channels 3", "channel"),
        ("--series 2", "series"),
        ("--frobnicate", "--frobnicate"),
    ],
)
def test_bad_options(flags, named, refused, source, out):
    assert named in refused("denoise", source, out, *flags.split())


def test_a_missing_input(refused, tmp_path, out):
    assert "does not exist" in refused("denoise", tmp_path / "absent.zarr", out)


def test_an_existing_image_is_replaced_only_on_request(cli, refused, source, out):
    save_zarr(out, np.ones((500, 500)), (50, 50))
    assert "--overwrite" in refused("denoise", source, out)
    refused("denoise", source, out, "--overwrite", "--memory", "1MB")
    assert cli("denoise", source, out, "--overwrite").code == 0
    assert len(snapshot(out)) == 4
    assert "strength was 1.0 and is now 2.0" in refused("denoise", source, out, "--strength", "2")


def test_the_same_command_on_a_finished_output_changes_nothing(cli, refused, source, out):
    cli("denoise", source, out)
    written = (out / "c/0/0").stat().st_mtime_ns
    assert "already complete" in cli("denoise", source, out).out
    assert (out / "c/0/0").stat().st_mtime_ns == written
    (out / "c/0/0").write_bytes(b"")
    assert "damaged" in refused("denoise", source, out)


@pytest.mark.parametrize(
    "name",
    [
        "in.zarr",
        "in.zarr/c/new",
        ".",
        "link",
        "link/new",
        "notes",
        "notes/a.txt",
        "notes/b.tif",
        "group",
        "mixed.zarr",
    ],
)
def test_other_things_are_never_overwritten(name, refused, source, tmp_path):
    (tmp_path / "link").symlink_to(source)
    (tmp_path / "notes").mkdir()
    save_zarr(tmp_path / "mixed.zarr", IMAGE)
    zarr.create_group(tmp_path / "group")
    for file in ("notes/a.txt", "notes/b.tif", "mixed.zarr/thesis.tex"):
        (tmp_path / file).write_text("mine")
    refused("denoise", source, tmp_path / name, "--overwrite")


def test_an_output_that_cannot_be_made(refused, source, tmp_path):
    (tmp_path / "file").touch()
    assert "Cannot write" in refused("denoise", source, tmp_path / "file/out.zarr")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_noise_file_as_users_save_it(encoding, cli, tmp_path, out):
    image = np.stack(
        [photograph(specimen((128, 128), 50), NoiseModel(gain, 100, 3)) for gain in (1, 6)]
    )
    source = save_zarr(tmp_path / "in.zarr", image, dimension_names=("c", "y", "x"))
    text = cli("estimate", source, "--json").out
    (tmp_path / "noise.json").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    report = denoise_file(source, out, noise=tmp_path / "noise.json", quiet=True)
    assert report.noise == tuple(estimate_noise(image, axes="cyx", channel=c) for c in (0, 1))
    np.testing.assert_array_equal(load_zarr(out), denoise(image, axes="cyx"))


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('{"gain": 0,46}', "not valid JSON"),
        ('{"gain": "0,46"}', "gain must be"),
        ('{"gain": 2, "readnoise": 3}', "readnoise"),
        ('{"format": 9, "channels": []}', "Upgrade"),
        ('[{"gain": 1}, {"gain": 2}]', "1 channel"),
        ("", "not valid JSON"),
    ],
)
def test_a_bad_noise_file(text, named, refused, source, tmp_path, out):
    (tmp_path / "noise.json").write_text(text)
    assert named in refused("denoise", source, out, "--noise", tmp_path / "noise.json")


def test_estimate_says_what_was_guessed(cli, refused, source, tmp_path):
    assert "guessed" in cli("estimate", source).out
    assert cli("estimate", "--json", source).out == cli("estimate", source, "--json").out
    assert (
        "guessed"
        not in cli("estimate", source, "--offset", "100", "--json", tmp_path / "n.json").out
    )
    assert json.loads((tmp_path / "n.json").read_text())["channels"][0]["offset"] == 100
    refused("estimate", source, "--json", source / "zarr.json")


def test_demo(cli, refused, tmp_path):
    for _ in range(2):
        outcome = cli("demo", tmp_path / "demo")
    before, after = (float(line.split()[2]) for line in outcome.out.splitlines() if "PSNR" in line)
    assert after > before + 10
    assert np.array(PIL.Image.open(tmp_path / "demo/before-after.png")).std() > 20
    save_zarr(tmp_path / "mine/noisy.zarr", IMAGE)
    refused("demo", tmp_path / "mine")


def test_help_imports_nothing_heavy():
    imported = run("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "tiledmpg.cli.parser" in imported
    assert "numpy" not in imported


def test_a_missing_extra_names_its_install_command(refused, monkeypatch, tmp_path, out):
    (tmp_path / "in.czi").write_bytes(b"ZISRAWFILE" + bytes(99))
    monkeypatch.setitem(sys.modules, "tiledmpg.io.readers.vendors.zeiss", None)
    assert 'pip install "tiledmpg[czi]"' in refused("denoise", tmp_path / "in.czi", out)


def test_the_summary_says_what_was_used_and_a_guess_is_always_announced(cli, tmp_path):
    source = save_zarr(tmp_path / "in.zarr", noisy((20, 40, 48)))
    said = cli("denoise", source, tmp_path / "a", "--spacing", "2,0.25,0.25").out
    assert "20 x 40 x 48 (zyx), voxel size 2 x 0.25 x 0.25 µm" in said
    commands = [["denoise", source, tmp_path / "b", "--quiet"], ["estimate", source]]
    for command in (*commands, ["preview", source, tmp_path / "look.png"]):
        assert "A movie needs --axes tyx" in cli(*command).err
    assert "--axes tyx" in json.loads(cli("denoise", source, tmp_path / "b", "--json").out)["guess"]
    told = cli("denoise", source, tmp_path / "c", "--axes", "tyx")
    assert ("(tyx), voxel size unknown" in told.out, "guess" in told.err) == (True, False)
