"""The default never returns an image worse than it came, however sharp or clean that is."""

import functools
import io

import numpy as np
import PIL.Image
import pytest
import skimage.data
import tifffile
import zarr
from scipy import ndimage, spatial
from skimage.restoration import denoise_tv_chambolle

from benchmarks.detail import binned, load, mosaics, sharp_cases, told
from benchmarks.situations import Bench
from tests.helpers import load_zarr, noisy, rms, save_zarr, scene
from tests.io.readers.reading import Read
from tiledmpg import NoiseModel, NoiseWarning, denoise, denoise_file, estimate_noise, open_denoised
from tiledmpg.synthetic import photograph, specimen

pytestmark = pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")


@functools.cache
def recordings():
    cases = sharp_cases(skimage.data.camera().astype("f4"), seed=0)
    return {f"{name}, {peak}": case for name, peak, case in cases if peak in (200, 2000)}


@pytest.mark.parametrize("name", recordings())
def test_a_sharp_scene_gains_however_it_was_recorded(name):
    case = recordings()[name]
    assert case.default() > case.decibels(case.noisy)


@pytest.mark.parametrize("peak", [200, 2000])
@pytest.mark.parametrize("name", ["myelin_sem", "maize", "actin", "embryo", "kidney"])
def test_real_specimens_gain_about_as_much_as_with_the_true_noise(name, peak, data):
    image = tifffile.imread(data / f"clean/{name}.tif")
    case = Bench(0).after(peak * binned(image, 3 if image.ndim == 2 else 2), np.asarray)
    assert case.default() > max(case.decibels(case.noisy) - 0.1, told(case) - 1.5)


@pytest.mark.parametrize("shape", [(256, 256), (24, 96, 96)])
def test_crowded_cells_of_a_few_pixels_are_kept(shape):
    rng = np.random.default_rng(0)
    seeds = rng.random((np.prod(shape) // 6 ** len(shape), len(shape))) * shape
    distance, nearest = spatial.KDTree(seeds).query(np.stack(np.indices(shape), -1))
    light = rng.uniform(0.4, 1, len(seeds))[nearest] * np.exp(-((distance / 3) ** 2))
    case = Bench(0).after(3000 * light, np.asarray)
    assert case.default() > case.decibels(case.noisy) - 0.1


@pytest.mark.parametrize("width", [2, 3.4])
@pytest.mark.parametrize("peak", [2, 5, 20, 100, 500])
def test_puncta_in_the_dark_are_not_taken_for_smoothed_photons(peak, width):
    rng = np.random.default_rng(peak)
    squares = ((np.indices((256, 256)) - rng.uniform(0, 256, (100, 2, 1, 1))) ** 2).sum(axis=1)
    truth = peak * (rng.lognormal(0, 0.5, (100, 1, 1)) * np.exp(-squares / width)).sum(axis=0)
    counts = rng.poisson(truth).astype(np.uint16)
    assert rms(denoise(counts, dtype="f4") - truth) < rms(counts - truth)


@pytest.mark.slow
def test_mosaics_of_unlike_exposure_beat_any_blur():
    for name, peak, case in mosaics(specimen((512, 512), 1, seed=2), seed=2):
        assert case.default() > case.best_blur(), (name, peak)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [("actin", 0), ("foci", 1)])
def test_dim_mosaics_that_are_mostly_background_beat_any_blur(name, seed, data):
    for tiles, peak, case in mosaics(load(data / f"clean/{name}.tif"), seed):
        assert peak > 15 or case.default() > case.best_blur(), tiles


@pytest.mark.parametrize(("period", "jitter"), [(7, 0), (12, 0.5), (20, 1), (31, 0)])
def test_rows_of_cells_are_no_stripes(period, jitter):
    rng, dots = np.random.default_rng(period), np.zeros((512, 512))
    places = np.mgrid[4:508:period, 4:508:period].reshape(2, -1)
    places = places + rng.normal(0, jitter, places.shape).round().astype(int)
    dots[*places] = rng.uniform(0.7, 1.3, places.shape[1])
    nuclei = ndimage.gaussian_filter(dots, period / 7)
    model = estimate_noise(photograph(5 + 300 * nuclei / nuclei.max()))
    assert (model.row_noise, model.column_noise) == (0, 0)


def as_jpeg(image, quality):
    file = io.BytesIO()
    PIL.Image.fromarray(image).save(file, "JPEG", quality=quality)
    return np.array(PIL.Image.open(file))


def eight_bits(seed=0):
    counts = photograph(specimen((384, 384), 50), NoiseModel(2, 20, 3), seed=seed)
    return counts.clip(0, 255).astype(np.uint8)


def touching_labels(shape, count):
    seeds = np.random.default_rng(0).random((count, len(shape))) * shape
    return spatial.KDTree(seeds).query(np.stack(np.indices(shape), -1))[1].astype(np.uint16) + 1


NOTHING_TO_REMOVE = {
    "large labels": lambda: touching_labels((300, 300), 30),
    "small labels": lambda: touching_labels((300, 300), 2000),
    "labels in 3D": lambda: touching_labels((20, 100, 100), 300),
    "a mask": lambda: 255 * (specimen((300, 300), 1) > 0.2).astype(np.uint8),
    "JPEG 60": lambda: as_jpeg(eight_bits(), 60),
    "JPEG 92": lambda: as_jpeg(eight_bits(), 92),
    "JPEG 97": lambda: as_jpeg(eight_bits(), 97),
    "JPEG, cut off its grid": lambda: as_jpeg(eight_bits(), 80)[3:, 5:],
    "JPEG in colour": lambda: as_jpeg(np.dstack(list(map(eight_bits, range(3)))), 85),
    "denoised by TV": lambda: denoise_tv_chambolle(eight_bits().astype(float), weight=8),
    "denoised before": lambda: denoise(eight_bits()),
    "denoised before, to floats": lambda: denoise(eight_bits(), dtype="f4"),
    "a volume denoised before": lambda: denoise(noisy((32, 128, 128))),
}


@pytest.mark.parametrize("name", NOTHING_TO_REMOVE)
def test_an_image_with_nothing_to_remove_comes_back_as_it_is(name):
    image = NOTHING_TO_REMOVE[name]()
    with pytest.warns(NoiseWarning, match="returned unchanged"):
        np.testing.assert_array_equal(denoise(image), image)


def test_one_colour_without_noise_leaves_all_three():
    colours = [eight_bits(0), eight_bits(1), as_jpeg(eight_bits(2), 60)]
    np.testing.assert_array_equal(denoise(np.dstack(colours)), np.dstack(colours))
    assert (denoise(np.stack(colours), axes="cyx")[0] != colours[0]).any()


def test_the_colours_of_a_raw_picture_are_smoothed_alike(tmp_path):
    images, truths = zip(*(scene((256, 256), peak) for peak in (10, 60, 900)), strict=True)
    tifffile.imwrite(tmp_path / "in.tif", np.dstack(images), photometric="rgb")
    denoise_file(tmp_path / "in.tif", out := tmp_path / "out.zarr", quiet=True)
    (setup,) = zarr.open(out).attrs["tiledmpg"]["setups"]
    filters = [recipe["refinement"] for recipe in setup["channels"]]
    assert filters[0] == filters[1] == filters[2]
    for result, image, truth in zip(load_zarr(out).squeeze(), images, truths, strict=True):
        assert rms(result - truth) < 0.6 * rms(image - truth)


def test_colours_that_are_pooled_take_one_share_of_the_correction(tmp_path):
    grain = np.random.default_rng(0).lognormal(3.4, 0.25, (96, 96))
    still = np.dstack([specimen((96, 96), 20), grain, grain.T])
    source = save_zarr(tmp_path / "in.zarr", photograph(np.stack([still] * 20)))
    denoise_file(source, out := tmp_path / "out.zarr", axes="tyxc", over_time=True, quiet=True)
    (setup,) = zarr.open(out).attrs["tiledmpg"]["setups"]
    assert all(recipe["pooling"]["frames"] for recipe in setup["channels"])
    assert len({recipe["pooling"]["share"] for recipe in setup["channels"]}) == 1


def before_and_after(path, **options):
    raw = Read(path, **options)
    with open_denoised(path, **options) as lazy:
        result = lazy[...].transpose([lazy.axes.index(letter) for letter in raw.axes])
    return raw.values.astype(float), result.astype(float)


def test_a_light_sheet_kidney_keeps_its_tubules(data):
    raw, result = before_and_after(data / "clean/kidney.tif")
    assert np.mean(np.abs(result - raw) > 5 * np.sqrt(raw)) < 0.001


def test_cells_beside_a_cut_between_sections_keep_their_height(data):
    raw, result = (each[19] for each in before_and_after(data / "volumes/stitched_brain.tif"))
    height = ndimage.gaussian_filter(raw, 1.5) - ndimage.gaussian_filter(raw, 10)
    is_cell = (height == ndimage.maximum_filter(height, 7)) & (height > 150)
    lost = ndimage.gaussian_filter(raw - result, 1.5)
    assert lost[is_cell].sum() < 0.07 * height[is_cell].sum()


def test_real_rows_of_nuclei_are_no_stripes(data):
    model = estimate_noise(tifffile.imread(data / "cases/rows_of_nuclei.tif"))
    assert (model.row_noise, model.column_noise) == (0, 0)


@pytest.mark.parametrize("name", ["cases/touching_labels.tif", "formats/CMU-1-Small-Region.svs"])
def test_files_with_nothing_to_remove_are_unchanged(name, data):
    np.testing.assert_array_equal(*before_and_after(data / name))


def test_stretched_photon_counts_keep_their_intensity(data):
    raw, result = before_and_after(data / "formats/leica.lif", series=1, channels=[1])
    assert result.sum() == pytest.approx(raw.sum(), rel=0.01)


def test_real_puncta_keep_their_height(data):
    for raw, result in zip(*before_and_after(data / "formats/deltavision.dv"), strict=True):
        smooth = ndimage.gaussian_filter(raw, 1)
        is_peak = smooth == ndimage.maximum_filter(smooth, 5)
        is_peak &= smooth > np.quantile(smooth, 0.99)
        before, after = (np.mean(each[is_peak]) - np.median(raw) for each in (raw, result))
        assert after > 0.95 * before
