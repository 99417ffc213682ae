"""Each part of the noise fit by itself, on data whose answer is known."""

import io
from dataclasses import replace

import numpy as np
import PIL.Image
import pytest
from scipy import ndimage

from tests.helpers import noisy, rms, texture
from tiledmpg import NoiseModel, denoise
from tiledmpg.method.noise.fit import Sample, check_model, fit_noise, is_dithered, is_jpeg
from tiledmpg.method.noise.line import Camera, Points, fit_line, fit_one_level
from tiledmpg.method.noise.local import LocalLevel
from tiledmpg.method.noise.maps import Maps
from tiledmpg.method.noise.missing import Padding, detect_padding, missing_mask
from tiledmpg.method.noise.noisy_pixels import (
    mending_bias,
    share_of_noisy_pixels,
    without_noisy_pixels,
)
from tiledmpg.method.noise.readings import (
    CellNoise,
    are_of_one_level,
    ceiling_of,
    points_of,
    variation_of,
)
from tiledmpg.method.noise.sample import spread_of, take_sample
from tiledmpg.method.noise.spectrum import Spectrum
from tiledmpg.method.noise.stripes import measure_stripes, without_stripes
from tiledmpg.synthetic import SCMOS, photograph

SHAPE = (1, 256, 256)
LEVELS = np.linspace(100, 900, 9)
ON_THE_LINE = Points(LEVELS, SCMOS.variance(LEVELS), np.full(9, 0.01))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def crop():
    return photograph(texture(SHAPE)).astype(float)


@pytest.mark.parametrize("camera", [Camera(offset=100), Camera(read_noise=3), Camera(2, 100)])
def test_the_line_is_exact_once_its_split_is_known(camera):
    model = fit_line(ON_THE_LINE, camera)
    assert (model.gain, model.offset, model.read_noise) == pytest.approx((2, 100, 3), abs=1e-3)
    assert not model.offset_guessed


def test_a_free_line_has_the_variance_and_passes_over_an_unsure_point():
    variance, error = ON_THE_LINE.variance.copy(), ON_THE_LINE.error.copy()
    variance[4], error[4] = 3 * variance[4], 50
    model = fit_line(Points(LEVELS, variance, error), Camera())
    np.testing.assert_allclose(model.variance(LEVELS), ON_THE_LINE.variance, rtol=0.01)
    assert model.offset_guessed


@pytest.mark.parametrize(("variance", "gain", "read_noise"), [(200, 2, 0), (4, 0, 2)])
def test_one_level_is_photons_unless_it_is_too_quiet(variance, gain, read_noise):
    model = fit_one_level(Points(*np.array([[100.0], [variance], [0.01]])), Camera(), True)
    assert (model.gain, model.read_noise) == pytest.approx((gain, read_noise))


def test_cells_give_points_on_the_true_line(crop):
    cells = CellNoise([crop])
    assert cells.has_noise
    assert not are_of_one_level(cells)
    points = points_of(cells)
    np.testing.assert_allclose(points.variance, SCMOS.variance(points.level), rtol=0.2)
    assert are_of_one_level(CellNoise([photograph(np.full(SHAPE, 30.0)).astype(float)]))


def test_saturated_and_missing_cells_are_not_measured(crop):
    crop[:, :128] = np.nan
    everywhere = CellNoise([crop]).is_measured.sum()
    crop[:, 128:, :128] = np.minimum(crop[:, 128:, :128], 104)
    assert 0.3 < CellNoise([crop]).is_measured.sum() / everywhere < 0.6


@pytest.mark.parametrize("correlation", [(0, 0, 0), (0, 0, 0.5), (0, 0.4, 0.4), (0.5, 0, 0)])
def test_the_spectrum_has_the_correlation_along_each_axis(correlation, rng):
    noise = Spectrum((), correlation).colour(rng.normal(size=(12, 128, 128)))
    found = CellNoise([100 + 5 * noise]).spectrum.between_neighbours()
    np.testing.assert_allclose(found, correlation, atol=0.08)


def test_variation_and_the_local_level_follow_a_noisier_half(rng):
    model, white = NoiseModel(0, 100, 5), 5 * rng.normal(size=SHAPE)
    assert variation_of(CellNoise([100 + white]), model) < 1.3
    uneven = 100 + white * np.where(np.arange(256) < 128, 1, 3)
    cells = CellNoise([uneven])
    variation = variation_of(cells, model)
    assert 6 < variation < 14
    assert ceiling_of(cells, model) > 6
    ratios = LocalLevel.of(replace(model, variation=variation), False).by_pixel(uneven, model)
    assert np.median(ratios[..., :100]) == pytest.approx(1, abs=0.3)
    assert np.median(ratios[..., 156:]) == pytest.approx(9, rel=0.3)


def test_texture_gets_a_low_ceiling(rng):
    photons = 2000 * np.exp(0.3 * ndimage.gaussian_filter(rng.normal(size=SHAPE), (0, 0.8, 0.8)))
    assert ceiling_of(CellNoise([photograph(photons).astype(float)]), SCMOS) < 3


def test_stripes_are_measured_and_taken_out(crop, rng):
    assert measure_stripes([crop]) == 0
    flat = photograph(np.full((8, 256, 256), 10.0)).astype(float)
    striped = flat + (offsets := rng.normal(0, 4, (8, 256, 1)))
    assert measure_stripes([striped]) == pytest.approx(4, rel=0.15)
    assert measure_stripes([striped.swapaxes(1, 2)]) == 0
    left = without_stripes(striped, replace(SCMOS, row_noise=4), (0, 0, 0)) - flat
    assert rms(left) < 0.4 * rms(offsets)


def test_noisy_pixels_are_counted_and_mended(rng):
    clean = photograph(np.full((8, 128, 128), 5.0)).astype(float)
    assert share_of_noisy_pixels(CellNoise([clean]), [clean], SCMOS) == 0
    is_noisy = rng.random((128, 128)) < 0.01
    crop = clean + is_noisy * rng.normal(0, 40, clean.shape)
    share = share_of_noisy_pixels(CellNoise([crop]), [crop], SCMOS)
    assert 0.003 < share < 0.02
    model = replace(SCMOS, noisy_pixels=share)
    mended = without_noisy_pixels(crop, model, None)
    assert rms((mended - 110)[:, is_noisy]) < 0.25 * rms((crop - 110)[:, is_noisy])
    assert mending_bias([crop], [None], model) == pytest.approx((crop - mended).mean(), rel=0.01)


def test_jpeg_is_known_by_its_grid(crop):
    grey, file = (crop[0] - 100).clip(0, 255).astype("u1"), io.BytesIO()
    PIL.Image.fromarray(grey).save(file, "JPEG", quality=80)
    assert is_jpeg([np.array(PIL.Image.open(file), float)[None]])
    assert not is_jpeg([grey[None].astype(float)])


def test_our_dither_is_told_from_faint_noise(rng):
    faint = NoiseModel(0, 0, 0.5)
    result = denoise(noisy((256, 256), 5), rounding="dither")[None].astype(float)
    assert is_dithered([result], faint)
    assert not is_dithered([result], SCMOS)
    assert not is_dithered([np.rint(rng.normal(100, 0.5, SHAPE))], faint)


def test_zeros_are_padding_only_where_they_cannot_be_counts(crop, rng):
    crop[:, :60, :60] = 0
    padding = detect_padding([crop])
    assert padding == Padding(0.0)
    np.testing.assert_array_equal(missing_mask(crop, padding), crop == 0)
    assert detect_padding([rng.poisson(0.1, SHAPE).astype(float)]) == Padding()


def test_maps_give_every_pixel_the_mean_offset_and_gain(rng):
    offset, gain = rng.normal([[[100]], [[2]]], [[[3]], [[0.1]]], (2, 20, 30)).astype("f4")
    corrected = Maps.of(offset, None, gain).corrected(offset + 50 * gain, 0)
    np.testing.assert_allclose(corrected, offset.mean() + 50 * gain.mean(), rtol=1e-5)


def test_the_sample_finds_a_lone_object_and_puts_it_first(rng):
    image = rng.poisson(5, (1, 4096, 4096)).astype("u2")
    image[:, 3900:3990, 100:190] += 500
    crops = take_sample(lambda _, box: image[box], 1, image.shape)
    assert crops[0].peak > 500
    assert sum(each.pixels.size for each in crops) <= 2**19
    places = spread_of([each.pixels for each in crops], 2**16, 1)
    assert (len(places), places[0], places[-1]) == (4, 0, len(crops) - 1)


@pytest.mark.parametrize(("gain", "said"), [(2, None), (8, "too high"), (0.5, "too low")])
def test_a_given_model_is_held_against_the_fit(crop, gain, said):
    free, given = fit_noise(Sample([crop], [None]), Camera()), replace(SCMOS, gain=gain)
    fit = check_model(free, given)
    assert fit.model == given
    assert [said in text for text in fit.warnings] == ([True] if said else [])
