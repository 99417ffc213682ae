"""What earlier releases stored still opens. A released sample is never written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import load_zarr, noisy, save_zarr, snapshot
from tiledmpg import NoiseModel, denoise_file, denoise_files

pytestmark = pytest.mark.searches

# For each format: the options that its jobs were begun with, and the model in its noise file.
SAMPLES = {
    "1": ({"tile": (12, 136)}, NoiseModel(2, 100, 3)),
    "2": (
        {
            "tile": (24, 272),
            "noise": "noise.json",
            "offset_map": "offset.tif",
            "rounding": "dither",
        },
        NoiseModel(2, 100, 3, (0, 0.29), 0, False, ((0, 0, 1, 0.6),), 2.5, 1, 0.5, 0.01),
    ),
}
SAMPLES["3"] = SAMPLES["4"] = SAMPLES["5"] = SAMPLES["2"]
SAMPLES["6"] = SAMPLES["2"][0] | {"tile": (24, 320)}, SAMPLES["2"][1]
FOLDERS = sorted((Path(__file__).parents[2] / "stored").iterdir())
since_format_2 = pytest.mark.parametrize("stored", FOLDERS[1:], indirect=True)


@pytest.fixture(params=FOLDERS, ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(copy := shutil.copytree(request.param, tmp_path / request.param.name))
    return copy


@pytest.mark.parametrize("stored", [FOLDERS[0], *FOLDERS[3:]], indirect=True)
def test_an_unfinished_job_resumes(stored):
    out = stored / "unfinished.ome.zarr"
    written = (out / "0/c/0/0").stat().st_mtime_ns
    assert denoise_file(stored / "in.zarr", out, quiet=True, **SAMPLES[stored.name][0]).complete
    assert (out / "0/c/0/0").stat().st_mtime_ns == written
    # Another kind of CPU may round a value the other way.
    np.testing.assert_allclose(load_zarr(out), load_zarr(stored / "complete.ome.zarr"), atol=1)


@pytest.mark.parametrize("stored", FOLDERS[1:3], indirect=True)
def test_an_unfinished_job_that_mended_pixels_otherwise_is_done_again_whole(stored, cli):
    flags = ["--tile", "24,272", "--noise", "noise.json", "--offset-map", "offset.tif"]
    command = ["denoise", *flags, "--rounding", "dither", "in.zarr"]
    outcome = cli(*command, "unfinished.ome.zarr")
    assert outcome.code == 0
    assert all(text in outcome.err for text in ("another method", "done again"))
    assert cli(*command, "fresh.ome.zarr").code == 0
    assert snapshot("unfinished.ome.zarr") == snapshot("fresh.ome.zarr")


@pytest.mark.parametrize("stored", FOLDERS[1:5], indirect=True)
def test_an_unfinished_job_that_pooled_across_jumps_is_done_again_whole(stored, cli):
    outcome = cli("denoise", "movie.zarr", "pooled-unfinished.zarr", "--over-time")
    assert outcome.code == 0
    assert all(text in outcome.err for text in ("another method", "done again"))
    assert cli("denoise", "movie.zarr", "fresh.zarr", "--over-time").code == 0
    assert snapshot("pooled-unfinished.zarr") == snapshot("fresh.zarr")


@pytest.mark.parametrize("stored", FOLDERS[5:], indirect=True)
def test_an_unfinished_job_that_pools_time_points_resumes(stored):
    out = stored / "pooled-unfinished.zarr"
    written = (out / "c/0/0/0").stat().st_mtime_ns
    assert denoise_file(stored / "movie.zarr", out, over_time=True, quiet=True).complete
    assert (out / "c/0/0/0").stat().st_mtime_ns == written
    np.testing.assert_allclose(load_zarr(out), load_zarr(stored / "pooled-complete.zarr"), atol=1)


@since_format_2
def test_a_batch_is_reported_and_its_shared_settings_are_used_again(stored, cli):
    assert cli("status", "batch").out == "Complete: 1 of 1 files\n"
    save_zarr("later.zarr", noisy((48, 48)))
    reports = denoise_files(["in.zarr", "later.zarr"], "batch", noise_from="shared", quiet=True)
    assert (reports[0].plan, reports[0].noise) == (None, reports[1].noise)


@pytest.mark.parametrize("stored", FOLDERS[:1], indirect=True)
@pytest.mark.parametrize("name", ["complete.ome.zarr", "unfinished.ome.zarr"])
def test_the_upgrade_step_for_the_dtype_means_what_the_default_did(name, stored):
    assert denoise_file("in.zarr", name, dtype="input", quiet=True, **SAMPLES["1"][0]).complete


@pytest.mark.parametrize("stored", FOLDERS[:2], indirect=True)
@pytest.mark.parametrize("name", ["complete.ome.zarr", "unfinished.ome.zarr"])
def test_a_job_from_before_the_learned_step_may_be_called_fast(name, stored):
    assert denoise_file("in.zarr", name, fast=True, quiet=True, **SAMPLES[stored.name][0]).complete


def test_a_complete_output_is_recognised(stored, cli):
    out = stored / "complete.ome.zarr"
    assert json.loads(cli("status", out, "--json").out)["complete"]
    assert denoise_file(stored / "in.zarr", out, **SAMPLES[stored.name][0]).plan is None


@pytest.mark.parametrize("name", ["complete.ome.zarr", "unfinished.ome.zarr"])
def test_only_what_its_job_wrote_is_replaced(name, stored, cli):
    (note := stored / name / "0/c/notes.txt").write_text("mine")
    assert "0/c/notes.txt" in cli("denoise", "in.zarr", name, "--overwrite").err
    note.unlink()
    before = sorted(stored.iterdir())
    assert cli("denoise", "in.zarr", name, "--overwrite").code == 0
    assert sorted(stored.iterdir()) == before


def test_a_noise_file_is_read(stored):
    report = denoise_file(
        stored / "in.zarr", stored / "out.zarr", noise=stored / "noise.json", dry_run=True
    )
    assert report.noise == (SAMPLES[stored.name][1],)
