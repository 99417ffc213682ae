"""`denoise` on the arrays and values that users have."""

import dask.array as da
import numpy as np
import pytest
import xarray
import zarr

from tests.helpers import noisy, rms, scene
from tiledmpg import InputError, NoiseModel, NoiseWarning, denoise
from tiledmpg.synthetic import SCMOS, photograph, specimen


@pytest.mark.slow
@pytest.mark.parametrize("form", ["i4", "f8", "f4", ">u2", "u8", "fortran", "read-only"])
def test_the_same_counts_give_one_result(form):
    image = noisy((300, 300), peak=1900)
    other = (
        np.asfortranarray(image)
        if form == "fortran"
        else image.astype("u2" if form == "read-only" else form)
    )
    other.flags.writeable = False
    result = denoise(other)
    assert result.dtype == other.dtype
    np.testing.assert_array_equal(result, denoise(image, dtype=other.dtype))
    np.testing.assert_array_equal(denoise(other, dtype="u2"), denoise(image))


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e-12, 0), (1 / 65535, 0), (1e9, 0), (1, -500), (1, 1e6)]
)
def test_units_do_not_matter(scale, shift):
    image = noisy((200, 200)).astype(np.float64)
    assert rms((denoise(image * scale + shift) - shift) / scale - denoise(image)) < 0.3


def test_pure_gaussian_noise():
    truth = specimen((256, 256), 10) - 4
    image = truth + np.random.default_rng(0).normal(size=truth.shape)
    assert rms(denoise(image) - truth) < 0.3
    assert rms(denoise(image, noise=NoiseModel(0, 0, 1)) - truth) < 0.3


def test_no_wrap_around_at_either_end():
    truth = np.where(np.indices((128, 128))[1] // 16 % 2, 250, 2)
    image = np.random.default_rng(0).poisson(truth).clip(0, 255).astype(np.uint8)
    assert np.abs(denoise(image, noise=NoiseModel(1)).astype(int) - truth).max() < 50


ROWS, COLUMNS = np.indices((128, 128))
NOISE_FREE = {
    "constant": np.full((64, 64), 7, np.uint16),
    "zeros": np.zeros((9, 64, 64), np.float32),
    "one pixel": np.full((1, 1), 5.0),
    "ramp": (0.37 * ROWS + 0.2 * COLUMNS).astype(np.uint8),
    "discs": 100 * (np.hypot(ROWS % 32 - 15, COLUMNS % 32 - 15) < 9),
    "waves": 100 + 50 * np.sin(ROWS / 5) * np.cos(COLUMNS / 7),
    "specimen": specimen((256, 256), 50),
    "specimen in the dark": specimen((256, 256), 50, background=0),
    "rounded specimen": (100 + specimen((256, 256), 500)).astype(np.uint16),
    "all missing": np.full((20, 20), np.nan),
}


@pytest.mark.parametrize("name", NOISE_FREE)
def test_a_noise_free_image_comes_back_with_a_notice(name):
    with pytest.warns(NoiseWarning, match="unchanged"):
        np.testing.assert_array_equal(denoise(NOISE_FREE[name]), NOISE_FREE[name])


@pytest.mark.parametrize("options", [{}, {"refine": False}, {"lambda1": 1, "lambda2": 12}], ids=str)
@pytest.mark.parametrize("shape", [(192, 192), (40, 96, 96)])
def test_missing_values_stay_and_do_not_spread(shape, options):
    image, truth = scene(shape)
    holed = image.astype(np.float32)
    holed[..., :64, :64] = np.nan
    holed[..., 70, 70], holed[..., 80, 5], holed[..., 5, 90] = np.inf, -np.inf, np.nan
    result, present = denoise(holed, tile=64, **options), np.isfinite(holed)
    np.testing.assert_array_equal(result[~present], holed[~present])
    assert rms((result - truth)[present]) < 1.15 * rms(
        (denoise(image, dtype="f4", **options) - truth)[present]
    )


def test_a_marker_value_does_not_spread():
    image, truth = scene((128, 128))
    image = image.astype(np.float32)
    image[60, 60] = truth[60, 60] = np.finfo(np.float32).min
    assert rms(denoise(image) - truth) < 3


@pytest.mark.parametrize("shape", [(256, 256), (40, 128, 128)])
@pytest.mark.parametrize(("value", "nodata"), [(0, "auto"), (65535, 65535)])
def test_padding_stays_and_leaves_no_rim(shape, value, nodata):
    image, truth = scene(shape)
    depth = np.broadcast_to(np.indices(shape[-2:]).sum(axis=0) - 1.1 * shape[-1], shape)
    image[depth < 0] = value
    result = denoise(image, nodata=nodata, dtype="float32")
    rim = (depth >= 0) & (depth < 3)
    error = ((result - truth) / np.sqrt(SCMOS.variance(truth)))[rim]
    assert (result[depth < 0] == value).all()
    assert abs(error.mean()) < 0.1
    assert rms(error) < 0.45


def test_padding_is_told_from_the_zeros_of_photon_counts():
    image = (
        np.random.default_rng(0)
        .poisson(specimen((256, 256), 20, background=0.12))
        .astype(np.float32)
    )
    image[:, :150] = 0
    result = denoise(image)
    assert not result[:, :150].any()
    assert (result[:, 155:][image[:, 155:] == 0] > 0.5).all()


@pytest.mark.parametrize("shape", [(256, 256), (32, 96, 96)])
def test_zeros_of_photon_counting_are_denoised(shape):
    truth = specimen(shape, 3, background=0.01)
    image = np.random.default_rng(0).poisson(truth).astype(np.uint8)
    result = denoise(image, dtype="float32")
    assert (image == 0).mean() > 0.8
    assert rms(result - truth) < 0.3 * rms(image - truth)
    assert result.sum() == pytest.approx(image.sum(), rel=0.005)


def test_hot_pixels_go_and_puncta_survive():
    truth = np.full((200, 200), 10.0)
    for y, x in np.ndindex(5, 5):
        truth += 400 * np.exp(
            -((np.indices(truth.shape).T - (40 * y + 20, 40 * x + 20)) ** 2).sum(axis=-1) / 1.1
        )
    image, truth = photograph(truth), 100 + 2 * truth
    image[5::20, 7::40] = 4000
    kept, replaced = denoise(image), denoise(image, hot_pixels=True)
    assert kept[5::20, 7::40].min() > 3000
    assert replaced[5::20, 7::40].max() < 140
    for result in (kept, replaced):
        assert result[20::40, 20::40].mean() == pytest.approx(truth[20, 20], rel=0.1)


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("shape", [(160, 160), (24, 64, 64)])
def test_larger_strength_is_always_smoother(shape, refine):
    image = noisy(shape).astype(np.float32)
    results = [denoise(image, strength=s, refine=refine) for s in (0.1, 0.5, 1, 2, 4)]
    roughness = [np.abs(np.diff(result)).mean() for result in (image, *results)]
    assert roughness == sorted(set(roughness), reverse=True)


@pytest.mark.parametrize("axes", ["TCZYX", "zctyx", "xyzct", "ytxcz"])
def test_time_points_and_channels_are_separate_in_any_order(axes):
    volumes = np.array([[noisy((12, 40, 48), seed=2 * t + c) for c in range(2)] for t in range(2)])
    models = [SCMOS, NoiseModel(5, 100, 3)]
    order = ["tczyx".index(letter) for letter in axes.lower()]
    result = denoise(volumes.transpose(order), axes=axes, noise=models).transpose(np.argsort(order))
    for c, model in enumerate(models):
        np.testing.assert_array_equal(
            result[:, c], denoise(volumes[:, c], axes="tzyx", noise=model)
        )
    assert rms(result[1, 0] - scene((12, 40, 48), seed=2)[1]) < 3


def test_a_last_axis_of_three_is_colour():
    image = np.dstack([noisy((64, 64), seed=seed) for seed in range(3)])
    np.testing.assert_array_equal(denoise(image)[..., 1], denoise(image[..., 1]))


def test_lazy_input_reads_only_a_sample():
    tile, reads = noisy((1024, 1024)), []

    def make(block_id=None):
        reads.append(block_id)
        return tile

    result = denoise(da.map_blocks(make, chunks=((1024,) * 30,) * 2, meta=np.empty((0, 0), "u2")))
    assert isinstance(result, da.Array)
    assert len(reads) < 20
    assert rms(result[:900, :900].compute() - scene((1024, 1024))[1][:900, :900]) < 2


def test_zarr_gives_dask():
    image = noisy((100, 140))
    result = denoise(zarr.create_array({}, data=image, chunks=(30, 30)), tile=16)
    assert result.chunks == ((16,) * 6 + (4,), (16,) * 8 + (12,))
    np.testing.assert_array_equal(result.compute(), denoise(image))


@pytest.mark.parametrize("lazy", [False, True])
def test_xarray_keeps_its_labels_and_they_drive_the_solver(lazy):
    image = noisy((12, 48, 48))[None]
    coords = {
        "channel": ["GFP"],
        "z": 2.0 * np.arange(12),
        "y": 0.5 * np.arange(48),
        "x": 0.5 * np.arange(48),
    }
    array = xarray.DataArray(image, coords, tuple(coords), "sample", {"note": 1})
    result = denoise(array.chunk() if lazy else array)
    assert isinstance(result.data, da.Array) == lazy
    xarray.testing.assert_identical(
        result, array.copy(data=denoise(image, axes="czyx", spacing=(4, 1, 1)))
    )


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"axes": "yy"}, "axes"),
        ({"axes": "zyx"}, "axes"),
        ({"spacing": (1, 1, 1)}, "spacing"),
        ({"spacing": 0}, "spacing"),
        ({"strength": -1}, "strength"),
        ({"strength": np.nan}, "strength"),
        ({"method": "fast"}, "method"),
        ({"lambda1": 1}, "lambda2"),
        ({"iterations": 0}, "iterations"),
        ({"tile": 1.5}, "tile"),
        ({"halo": 2, "blend": 3}, "blend"),
        ({"noise": [SCMOS, SCMOS]}, "channel"),
        ({"noise": 3}, "NoiseModel"),
        ({"nodata": "zero"}, "nodata"),
        ({"dtype": complex}, "dtype"),
        ({"image": np.ones((4, 4), complex)}, "complex"),
        ({"image": np.ones((2, 2, 8, 8))}, "axes"),
        ({"image": np.ones((0, 8))}, "empty"),
        ({"image": "in.zarr"}, "denoise_file"),
    ],
)
def test_bad_arguments(options, named):
    with pytest.raises(InputError, match=named):
        denoise(**{"image": noisy((32, 32)), **options})


def test_hot_pixels_do_not_spoil_their_surroundings():
    image, truth = scene((24, 96, 96), peak=100)
    good = np.random.default_rng(0).random(image.shape) > 0.001
    clean, spotted = (
        denoise(pixels, dtype="f4") for pixels in (image, np.where(good, image, 4095))
    )
    assert rms((spotted - truth)[good]) < 1.05 * rms((clean - truth)[good])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("peak", [5, 20, 500])
def test_puncta_in_total_darkness(peak):
    centres = np.random.default_rng(0).uniform(0, 256, (60, 2, 1, 1))
    truth = peak * np.exp(-((np.indices((256, 256)) - centres) ** 2).sum(axis=1) / 3.4).sum(axis=0)
    image = np.random.default_rng(1).poisson(truth).astype(np.uint16)
    result = denoise(image, dtype="float32")
    assert result.sum() == pytest.approx(image.sum(), rel=0.005)
    assert rms(result - truth) < 0.8 * rms(image - truth)
