"""Whole numbers keep the intensity of every part, and floats have steps that compress."""

import warnings

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numcodecs import Blosc
from scipy.ndimage import gaussian_filter

from tests.helpers import cells, counted, load_zarr, noisy, rms, save_ome_zarr, save_zarr, scene
from tiledmpg import NoiseModel, NoiseWarning, denoise, denoise_file, open_denoised
from tiledmpg.method.noise.sample import take_sample
from tiledmpg.method.steps.round.dither import dither
from tiledmpg.method.steps.round.quantiser import Quantiser
from tiledmpg.synthetic import SCMOS, photograph, specimen

pytestmark = pytest.mark.filterwarnings("error::tiledmpg.NoiseWarning")


def dithered(level, shape=(1, 1, 512, 512), corner=(0, 0, 0, 0), seed=0):
    times = range(corner[0], corner[0] + shape[0])
    dither(
        values := np.full(shape, level, np.float32), values, times, corner[1:], (np.inf, 0), seed
    )
    return values


@pytest.mark.parametrize("level", [0.004, 0.1, 0.25, 0.5, 100.37, -3.2])
def test_a_dither_keeps_every_square_and_has_no_period(level):
    values = dithered(level)[0, 0].astype(float)
    assert set(np.unique(values)) == {np.floor(level), np.ceil(level)}
    for side in (2, 8, 32):
        sums = (values - level).reshape(-1, side, 512 // side, side).sum((1, 3))
        assert np.abs(sums).max() < 1.05
    # White noise would have about 12 times the mean, and Bayer's matrix 100,000.
    power = np.abs(np.fft.fft2(values - values.mean())) ** 2
    assert power.max() < 50 * power.mean()


def test_frames_planes_and_channels_get_unrelated_dithers():
    planes = [*dithered(0.5, (2, 2, 128, 128)).reshape(4, -1)]
    planes.append(dithered(0.5, (1, 1, 128, 128), seed=1).ravel())
    assert np.abs(np.corrcoef(planes) - np.eye(5)).max() < 0.06


@given(st.integers(0, 99), st.sampled_from([0.003, 0.1, 1.5]))
def test_dim_squares_get_their_raw_total_and_no_pixel_moves_by_a_count(seed, level):
    rng = np.random.default_rng(seed)
    raw, result = rng.poisson(level, (1, 2, 70, 64)), rng.normal(level, level / 2, (1, 2, 70, 64))
    dither(whole := result.copy(), raw, range(len(raw)), (0, 26, 32), (9, 4), seed)
    assert np.abs(whole - result.clip(0)).max() < 1
    for square in (np.s_[0, 0, :6, :32], np.s_[0, 0, 6:38, 32:], np.s_[0, 1, 38:, :32]):
        assert whole[square].sum() == raw[square].sum()


@pytest.mark.parametrize("shape", [(256, 256), (24, 96, 96)])
def test_puncta_on_black_gain_no_light_where_the_result_is_clipped(shape):
    rng, points = np.random.default_rng(0), np.zeros(shape)
    points[tuple(rng.integers(0, size, 20) for size in shape)] = 1
    photons = gaussian_filter(points, 1.3)
    image = rng.poisson(8 * photons / photons.max() + 0.002).astype("u2")
    result = denoise(image, axes="zyx"[-len(shape) :], dtype="input")
    assert result.sum() == pytest.approx(image.sum(), rel=0.01)


@pytest.mark.parametrize("peak", [3, 5, 10, 20, 50])
def test_whole_numbers_keep_the_intensity_of_a_dim_volume(peak):
    image = noisy((48, 128, 128), peak)
    assert denoise(image, dtype="input").mean() - 100 == pytest.approx(image.mean() - 100, rel=0.01)


@pytest.mark.parametrize(("gain", "read_noise"), [(0.25, 1.2), (0.5, 1.5), (1, 3), (2, 8)])
def test_also_where_read_noise_hides_the_offset(gain, read_noise):
    image = photograph(specimen((48, 128, 128), 3, seed=1), NoiseModel(gain, 100, read_noise))
    assert denoise(image, dtype="input").mean() - 100 == pytest.approx(image.mean() - 100, rel=0.01)


@pytest.mark.parametrize("bright", [150, 3000])
def test_also_in_a_frame_that_the_sample_missed(bright):
    movie = np.stack([counted((128, 128), bright, seed) for seed in range(4)] * 150)
    warnings.filterwarnings("ignore", ".*noise model is too low")  # as it is for that frame
    seen = set()
    take_sample(
        lambda time, box: seen.add(time) or movie[time, None][box], len(movie), (1, 128, 128)
    )
    missed = min(set(range(len(movie))) - seen)
    movie[missed] = counted((128, 128), 0.4)
    result = denoise(movie, axes="tyx")
    assert result.dtype == np.uint16
    assert result[missed].sum() == pytest.approx(movie[missed].sum(), rel=0.01)
    assert rms(denoise(movie, axes="tyx", dtype="f4")[missed] - cells((128, 128), 0.4)) < 0.15


def test_also_in_dim_wells_among_bright_ones(tmp_path):
    levels = [150] * 5 + [0.4] + [150] * 5 + [0.2]
    fields = [counted((128, 128), level, seed) for seed, level in enumerate(levels)]
    wells = [{"path": f"A/{n}", "rowIndex": 0, "columnIndex": n} for n in range(len(fields))]
    columns = [{"name": str(n)} for n in range(len(fields))]
    plate = {"rows": [{"name": "A"}], "columns": columns, "wells": wells}
    root = zarr.create_group(
        source := tmp_path / "in.zarr", zarr_format=2, attributes={"plate": plate}
    )
    for well, field in zip(wells, fields, strict=True):
        root.create_group(well["path"], attributes={"well": {"images": [{"path": "0"}]}})
        save_ome_zarr(source / well["path"] / "0", field)
    denoise_file(source, out := tmp_path / "out.zarr", dtype="input", quiet=True)
    sums = [load_zarr(out / well["path"] / "0").sum() for well in wells]
    np.testing.assert_allclose(sums, [field.sum() for field in fields], rtol=0.01)


def test_a_dither_stays_within_a_count_and_has_no_local_bias():
    image = noisy((16, 128, 128), 5)
    error = denoise(image, rounding="dither") - denoise(image, dtype="f4")
    assert np.abs(error).max() <= 1
    assert np.abs(error.reshape(16, 4, 32, 4, 32).mean(axis=(2, 4))).max() < 0.04


def test_nearest_is_plain_rounding_and_warns_of_its_bias():
    image = noisy((48, 128, 128), 5)
    with pytest.warns(NoiseWarning, match="total intensity changed"):
        result = denoise(image, rounding="nearest")
    assert result.dtype == np.uint16
    assert np.abs(result - denoise(image, dtype="f4")).max() <= 0.5


def test_the_check_finds_dim_frames_that_the_total_hides(tmp_path):
    movie = np.stack([counted((200, 200), level) for level in [0.4] * 2 + [150] * 6])
    source = save_zarr(tmp_path / "in.zarr", movie)
    with pytest.warns(NoiseWarning, match="in 25% of the frames.*--dtype float32"):
        report = denoise_file(source, tmp_path / "out.zarr", axes="tyx", rounding="nearest")
    (check,), lost = report.checks, 1 - load_zarr(report.target)[:2].sum() / movie[:2].sum()
    assert abs(check.intensity_change) < 0.01
    assert (check.shifted_share, check.shifted_change) == (0.25, pytest.approx(lost))


def test_light_that_crosses_the_border_of_a_part_raises_no_alarm():
    photons = np.full((32, 128, 1024), 0.05)
    photons[16:], photons[..., 512:] = 30, 30
    denoise(np.random.default_rng(0).poisson(photons).astype("u2"), axes="zyx")


def test_slivers_of_tiles_raise_no_alarm(data, tmp_path):
    denoise_file(data / "volumes/nuclei.tif", tmp_path / "o.zarr", tile=(5, 100, 100), quiet=True)


def test_a_dithered_result_is_told_from_noise_that_is_as_faint():
    truth = 20 + specimen((256, 256), 100)
    image = np.random.default_rng(0).normal(truth, 0.35).round().astype("u1")
    assert rms(denoise(image) - truth) < 0.7 * rms(image - truth)
    result = denoise(noisy((256, 256), 8), dtype="input")
    with pytest.warns(NoiseWarning, match="returned unchanged"):
        np.testing.assert_array_equal(denoise(result), result, strict=True)


def test_what_is_noisy_enough_is_not_dithered():
    image = photograph(500 + specimen((200, 200), 500))
    np.testing.assert_array_equal(denoise(image), denoise(image, rounding="nearest"))


def test_floats_are_never_dithered():
    image = noisy((128, 128), 5).astype("f4")
    np.testing.assert_array_equal(denoise(image, rounding="dither"), denoise(image))


@pytest.mark.parametrize(
    "options", [{"rounding": "dither"}, {"dtype": "f4"}, {"compact": True}], ids=str
)
def test_padding_and_nan_stay_as_they_are(options):
    image = noisy((128, 160), 500).astype("u2" if "rounding" in options else "f4")
    image[:, :50] = 1007
    image[9, 99] = 1007 if "rounding" in options else np.nan
    result = denoise(image, nodata=1007, **options)
    np.testing.assert_array_equal(result[:, :50], image[:, :50])
    np.testing.assert_array_equal(result[9, 99], image[9, 99])


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
def test_the_steps_of_floats_are_far_below_the_error(scale, monkeypatch):
    image, truth = (scale * each.astype("f4") for each in scene((32, 128, 128), 10))
    result = denoise(image)
    monkeypatch.setattr(Quantiser, "snapped", lambda _, values: values.copy())
    assert 0 < rms(result - denoise(image)) < 0.08 * rms(result - truth)


@given(
    st.sampled_from([0, 0.01, 1, 2.2, 300]),
    st.sampled_from([-50, 0, 100, 32768]),
    st.sampled_from([0.1, 3, 80]),
    st.booleans(),
)
def test_compact_values_lie_within_an_eighth_of_the_sd(gain, offset, read_noise, is_whole):
    noise, rng = NoiseModel(gain, offset, read_noise), np.random.default_rng(0)
    values = (offset + read_noise * rng.normal(size=9999) + rng.lognormal(3, 2, 9999)).astype("f4")
    steps = Quantiser(noise, is_whole, float(values.min()), compactness=1)
    compact = steps.compact(plain := steps.snapped(values), 1).astype("f4")
    assert (np.abs(compact - plain) <= np.sqrt(noise.variance(plain)) / 8).all()
    assert is_whole or len(np.unique(compact)) < len(np.unique(plain))
    assert not is_whole or (compact % 1 == 0).all()
    np.testing.assert_array_equal(steps.compact(plain[:9], 1).astype("f4"), compact[:9])


@pytest.mark.parametrize(("peak", "dtype"), [(20, "float32"), (2000, "uint16")])
def test_a_compact_output_is_far_smaller_and_says_so(peak, dtype, cli, tmp_path):
    image, truth = scene((32, 128, 128), peak)
    source = save_zarr(tmp_path / "in.zarr", image)
    plain = denoise_file(source, tmp_path / "plain.zarr", quiet=True)
    said = cli("denoise", source, out := tmp_path / "compact.zarr", "--compact").out
    stored = sum(file.stat().st_size for file in (out / "c").rglob("*") if file.is_file())
    assert (load_zarr(out).dtype, plain.dtype) == (dtype, dtype)
    assert stored / 0.75 < plain.stored_bytes < 1.1 * len(Blosc("zstd", 3).encode(image))
    assert f"saves {1 - stored / image.nbytes:.0%}. Total intensity changed by" in said
    moves = np.abs(load_zarr(out).astype(float) - load_zarr(plain.target))
    assert (moves <= np.sqrt(SCMOS.variance(truth)) / 8).mean() > 0.999


def test_a_background_that_the_correction_evens_out_keeps_its_intensity():
    image = photograph(specimen((512, 512), 20, seed=25), seed=25)
    result = denoise(image, dtype="input")
    assert result.mean() - 100 == pytest.approx(image.mean() - 100, rel=0.002)


def test_a_compact_result_follows_noise_that_varies():
    photons, rng = np.full((256, 512), 400.0), np.random.default_rng(0)
    exposure = np.where(np.arange(512) < 384, 1, 16)
    image = (rng.poisson(photons * exposure) / exposure).astype("f4")
    moves = np.abs(denoise(image, compact=True) - denoise(image))
    assert 20 / 12 < moves[:, :360].max() < 20 / 8
    assert moves[:, 408:].max() < 5 / 8


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_compact_result_keeps_the_intensity_of_dim_images(seed):
    for image, offset in (
        (counted((32, 96, 96), 0.5, seed), 0),
        (noisy((32, 96, 96), 6, seed), 100),
    ):
        result = denoise(image, axes="zyx", compact=True)
        assert result.mean(dtype=float) - offset == pytest.approx(image.mean() - offset, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["auto", "input"])
@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("shape", [(150, 210), (24, 70, 90)])
def test_tiles_slices_and_parts_give_equal_bits(shape, compact, dtype, tmp_path):
    image = (noisy(shape, 8) * np.linspace(1, 4 if dtype == "input" else 1, shape[-1])).astype("u2")
    options = {"axes": "zyx"[-len(shape) :], "compact": compact, "dtype": dtype}
    expected, source = denoise(image, **options), save_zarr(tmp_path / "in.zarr", image)
    np.testing.assert_array_equal(denoise(image, tile=37, **options), expected, strict=True)
    lazy = open_denoised(source, **options)
    np.testing.assert_array_equal(lazy[..., 11:, 33:], expected[..., 11:, 33:], strict=True)
    for part in ("2/2", "1/2"):
        denoise_file(source, tmp_path / "out.zarr", tile=48, part=part, quiet=True, **options)
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), expected, strict=True)
