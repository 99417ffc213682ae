"""Settings that would fail the checks are held back before the job, and the report says so."""

import numpy as np
import pytest

from benchmarks.situations import Bench
from tests.helpers import load_zarr, rms, save_zarr, texture
from tiledmpg import NoiseModel, NoiseWarning, denoise, denoise_file
from tiledmpg.method.noise.fit import NoiseFit
from tiledmpg.method.tune import search
from tiledmpg.run.prepare import survey
from tiledmpg.synthetic import specimen

pytestmark = pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")

CASE = Bench(0).after(specimen((256, 256), 300), np.asarray)


@pytest.fixture
def run(tmp_path):
    def run(image, **options):
        source, out = save_zarr(tmp_path / "in.zarr", image), tmp_path / "out.zarr"
        return denoise_file(source, out, quiet=True, **options), load_zarr(out)

    return run


@pytest.fixture
def too_bold(monkeypatch):
    """Make the search err, by ladders that hold only far too much smoothing."""

    def by(factor):
        monkeypatch.setattr(search, "_climb", lambda *_: search._Choice())
        monkeypatch.setattr(search, "_NOISE_SCALES", (factor,) * 7)
        monkeypatch.setattr(search, "_RUNGS", ((min(factor, 2), 3),) * 9)

    return by


def test_sound_settings_are_not_held_back(run):
    report, _ = run(CASE.noisy)
    assert (report.notes, report.warnings) == ((), ())


def test_too_much_smoothing_is_held_back_until_the_checks_pass(run, too_bold):
    too_bold(40)
    report, result = run(CASE.noisy, dtype="f4")
    assert "held back to" in report.notes[0]
    assert report.warnings == ()
    assert rms(result - CASE.truth) < 0.8 * rms(CASE.noisy - CASE.truth)


def test_a_channel_that_no_strength_suits_is_left_as_it_is(run, too_bold):
    too_bold(1e5)
    report, result = run(CASE.noisy)
    (warning,) = report.warnings
    assert "returned unchanged" in warning
    np.testing.assert_array_equal(result, CASE.noisy)
    with pytest.warns(NoiseWarning, match="even the lightest smoothing"):
        denoise(CASE.noisy)


def test_a_strength_that_was_asked_for_is_not_held_back(run):
    report, _ = run(CASE.noisy, strength=10)
    assert report.notes == ()
    assert "over-smoothed" in report.warnings[0]


def test_mending_that_changes_the_intensity_is_given_up(run, monkeypatch):
    """Without their bias_correction, noisy pixels take light from a dim image."""
    counts = np.random.default_rng(0).poisson(texture((256, 256)) / 100).astype("f4")
    fit = NoiseFit(NoiseModel(1, read_noise=0.05, noisy_pixels=0.01))
    monkeypatch.setattr(survey, "fit_noise", lambda *_: fit)
    monkeypatch.setattr("tiledmpg.run.prepare.tuner.mending_bias", lambda *_: 0.0)
    report, result = run(counts)
    assert "left in" in " ".join(report.notes)
    assert result.sum() == pytest.approx(counts.sum(), rel=0.002)
