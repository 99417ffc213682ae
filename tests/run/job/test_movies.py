"""Jobs that pool time points give the whole movie's bits, however they are run."""

import numpy as np
import pytest
import tifffile
import zarr

from benchmarks.events import movies
from tests.helpers import load_zarr, noisy, records, save_zarr, snapshot, texture
from tiledmpg import JobError, denoise, denoise_file
from tiledmpg.io.storage.faults import UnreadableError
from tiledmpg.preview import make
from tiledmpg.synthetic import photograph


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Transients in one channel, and in the other nothing to pool. Then the finished output."""
    folder, events = tmp_path_factory.mktemp("movie"), dict(movies(64, 36))["calcium transients"]
    movie = np.stack([events.noisy, photograph(texture(events.noisy.shape))], axis=1)
    source = save_zarr(folder / "in.zarr", movie, (5, 1, 40, 40), dimension_names=list("tcyx"))
    report = denoise_file(source, folder / "out.ome.zarr", over_time=True, workers=1, quiet=True)
    return source, movie, report, folder / "out.ome.zarr"


def test_it_has_the_pixels_of_the_array_in_chunks_of_one_time_point(job):
    _, movie, report, out = job
    assert report.plan.halo[0] == 12 < report.plan.tile[0] < len(movie) / 2
    np.testing.assert_array_equal(load_zarr(out), denoise(movie, axes="tcyx", over_time=True))
    assert zarr.open(out)["0"].chunks[0] == 1
    assert [note[:25] for note in report.notes if "time point" in note] == [
        "channel 0: each time poin",
        "channel 1: time points di",
    ]
    assert 0.9 < report.checks[0].residual_spread < 1.05
    assert abs(report.checks[0].intensity_change) < 0.005


def test_parts_and_resume(job, cli, refused, tmp_path):
    source, *_, whole = job
    command = ["denoise", source, out := tmp_path / "out.ome.zarr", "--over-time"]
    assert cli(*command, "--part", "3/4").code == 0
    assert "over_time was true and is now false" in refused(*command[:-1])
    assert cli(*command, "--part", "1/4", "--workers", "1").code == 0
    records(out)[0].unlink()
    assert cli(*command, "--memory", "400MB").code == 0
    assert snapshot(out) == snapshot(whole)


@pytest.mark.slow
def test_a_cluster(job, tmp_path):
    source, *_, whole = job
    options = {"scheduler": "processes", "workers": 1, "quiet": True}
    denoise_file(source, tmp_path / "out.ome.zarr", over_time=True, **options)
    assert snapshot(tmp_path / "out.ome.zarr") == snapshot(whole)


def test_to_a_tiff(job, tmp_path):
    source, *_, whole = job
    denoise_file(source, tmp_path / "out.ome.tif", over_time=True, quiet=True)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.ome.tif"), load_zarr(whole))


def test_the_preview_shows_the_job_s_pixels(job, cli, tmp_path, monkeypatch):
    (source, *_, whole), shown, compare = job, [], make.compare
    monkeypatch.setattr(make, "compare", lambda *a: shown.append(compare(*a)) or shown[-1])
    flags = ["--over-time", "--strength", "2,1", "--region", "t=17:18,y=9:50"]
    assert cli("preview", source, tmp_path / "p.png", *flags).code == 0
    assert len(shown) == 2
    for crop in shown:
        np.testing.assert_array_equal(crop.results[1], load_zarr(whole)[crop.place.box][0])


def test_the_summary_suggests_it_in_one_line(job, cli, tmp_path):
    outcome = cli("denoise", job[0], tmp_path / "out.zarr", "--region", "t=0:10")
    assert [line[:16] for line in outcome.out.splitlines() if "--over-time" in line] == [
        "Note: channel 0:"
    ]
    assert "warning" not in outcome.err.lower()


def test_a_time_point_that_cannot_be_read_costs_only_the_hint(tmp_path, monkeypatch):
    def fail_for_clips(source, box):
        raise UnreadableError("no answer")

    monkeypatch.setattr("tiledmpg.run.prepare.survey.read_input", fail_for_clips)
    source = save_zarr(tmp_path / "in.zarr", photograph(np.full((5, 64, 64), 9.0)))
    assert denoise_file(source, tmp_path / "out.zarr", axes="tyx", quiet=True).complete
    with pytest.raises(JobError, match="no answer"):
        denoise_file(source, tmp_path / "pooled.zarr", axes="tyx", over_time=True)


def test_a_stack_is_refused_with_a_pointer_to_the_axes(refused, tmp_path):
    source = save_zarr(tmp_path / "in.zarr", noisy((6, 32, 32)))
    assert "--axes" in refused("denoise", source, tmp_path / "out.zarr", "--over-time")
    assert "--axes" in refused("preview", source, tmp_path / "p.png", "--over-time")
    flags = ["--over-time", "--axes", "tyx", "--region", "t=2:3"]
    assert "--region" in refused("denoise", source, tmp_path / "out.zarr", *flags)


def test_a_very_long_movie_is_planned_within_a_small_budget(tmp_path):
    shape, source = (2_000_000, 256, 256), tmp_path / "in.zarr"
    movie = zarr.create_array(source, shape=shape, chunks=(1, 256, 256), dtype="u2")
    movie[999_987:1_000_013] = photograph(np.full((26, 256, 256), 9.0))
    options = {"axes": "tyx", "over_time": True, "memory": "1GB", "dry_run": True}
    plan = denoise_file(source, tmp_path / "out.zarr", **options).plan
    assert plan.halo == (12, 0, 0)
    assert plan.peak_memory < 1e9
