"""A camera's maps and dark frames, and pixels that differ without them."""

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

from benchmarks.common import uneven_camera
from tests.helpers import load_zarr, rms, save_zarr
from tiledmpg import InputError, NoiseWarning, denoise, denoise_file
from tiledmpg.synthetic import specimen

pytestmark = pytest.mark.filterwarnings("error::tiledmpg.NoiseWarning")

FRAME = (160, 200)
MAPS = {name: values.astype("f4") for name, values in uneven_camera(FRAME).items()}


def exposed(photons, maps=MAPS, seed=0):
    """The image, and its truth at the mean offset and the mean gain."""
    rng, (offset, variance, gain) = np.random.default_rng(seed), maps.values()
    counts = gain * rng.poisson(photons) + rng.normal(offset, np.sqrt(variance), photons.shape)
    return np.rint(counts).clip(0).astype(np.uint16), offset.mean() + gain.mean() * photons


def saved(folder, **maps):
    """The flags for these maps as files."""
    flags = []
    for name, values in maps.items():
        tifffile.imwrite(folder / f"{name}.tif", values, photometric="minisblack")
        flags += [f"--{name.replace('_', '-')}", folder / f"{name}.tif"]
    return flags


@pytest.mark.parametrize("name", ["offset_map", "gain_map"])
def test_a_fixed_pattern_goes_and_the_means_stay(name):
    maps = MAPS | {name: MAPS[name] * (1 + 0.1 * np.sin(np.arange(FRAME[1]) / 5))}
    image, truth = exposed(specimen(FRAME, 100, background=0.3), maps)
    result = denoise(image, dtype="f4", **maps)
    assert rms(result - truth) < 0.6 * rms(denoise(image, dtype="f4") - truth)
    assert result.mean() - 100 == pytest.approx(truth.mean() - 100, rel=0.005)


@pytest.mark.parametrize("name", MAPS)
def test_any_map_will_do_alone(name):
    image, truth = exposed(specimen(FRAME, 10))
    alone, without = (denoise(image, dtype="f4", **given) for given in ({name: MAPS[name]}, {}))
    assert 0 < rms(alone - without) < 0.5 * rms(without - truth)


def test_dark_frames_give_their_mean_and_variance():
    image, _ = exposed(specimen(FRAME, 10))
    dark, _ = exposed(np.zeros((30, *FRAME)), seed=1)
    maps = {"offset_map": dark.mean(axis=0), "variance_map": dark.var(axis=0, ddof=1)}
    np.testing.assert_allclose(
        denoise(image, dtype="f4", dark=dark), denoise(image, dtype="f4", **maps), atol=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("given", [{}, MAPS], ids=["found", "given"])
def test_noisy_pixels_leave_no_specks_and_molecules_stay(given):
    points = np.zeros((16, *FRAME))
    points[np.arange(16), 20 + 8 * np.arange(16), 100] = 400
    image, truth = exposed(2 + gaussian_filter(points, (0, 1.2, 1.2)))
    result = denoise(image, dtype="f4", **given)
    noisiest = MAPS["variance_map"] > 100
    assert rms((result - truth)[:, noisiest]) < 0.12 * rms((image - truth)[:, noisiest])
    assert (result[points > 0] - 104).mean() > 0.75 * (truth[points > 0] - 104).mean()


@pytest.mark.slow
@pytest.mark.parametrize("given", [{}, MAPS], ids=["found", "given"])
def test_a_dim_volume_keeps_its_intensity(given):
    image, _ = exposed(specimen((32, *FRAME), 3))
    zero = MAPS["offset_map"].mean()
    assert denoise(image, **given).mean() - zero == pytest.approx(image.mean() - zero, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--scheduler processes --workers 2"])
def test_files_give_the_pixels_of_arrays(flags, cli, tmp_path):
    image, _ = exposed(specimen((12, *FRAME), 10))
    source, out = save_zarr(tmp_path / "in.zarr", image), tmp_path / "out.zarr"
    outcome = cli("denoise", source, out, "--tile", 64, *saved(tmp_path, **MAPS), *flags.split())
    assert outcome.code == 0, outcome
    np.testing.assert_array_equal(load_zarr(out), denoise(image, **MAPS))
    assert not list(out.rglob("*.npz"))


def test_maps_follow_y_and_x_in_any_order_of_axes():
    image, truth = exposed(specimen((12, *FRAME), 10))
    usual = rms(denoise(image, dtype="f4", **MAPS) - truth)
    turned = denoise(image.T, axes="xyz", dtype="f4", **MAPS)
    assert rms(turned.T - truth) == pytest.approx(usual, rel=0.05)


def test_a_region_cuts_the_maps(tmp_path):
    image, _ = exposed(specimen(FRAME, 10))
    source, box = save_zarr(tmp_path / "in.zarr", image), np.s_[31:150, 7:180]
    denoise_file(source, tmp_path / "out.zarr", region=box, quiet=True, **MAPS)
    cut = {name: values[box] for name, values in MAPS.items()}
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr"), denoise(image[box], **cut))


def test_a_job_is_resumed_only_with_the_same_maps(cli, refused, tmp_path):
    image, _ = exposed(specimen(FRAME, 10))
    command = ["denoise", save_zarr(tmp_path / "in.zarr", image), tmp_path / "o.zarr", "--tile", 32]
    assert cli(*command, *saved(tmp_path, **MAPS), "--part", "1/2").code == 0
    other = MAPS | {"gain_map": MAPS["gain_map"][::-1]}
    assert "gain_map was" in refused(*command, *saved(tmp_path, **other))
    assert cli(*command, *saved(tmp_path, **MAPS)).code == 0
    np.testing.assert_array_equal(load_zarr(tmp_path / "o.zarr"), denoise(image, **MAPS))


def test_the_preview_uses_the_maps_and_no_output_replaces_one(cli, refused, tmp_path):
    source = save_zarr(tmp_path / "in.zarr", exposed(specimen(FRAME, 10))[0])
    flags = saved(tmp_path, **MAPS)
    outcome = cli("preview", source, tmp_path / "p.png", *flags)
    assert (outcome.code, outcome.err) == (0, "")
    refused("denoise", source, tmp_path / "gain_map.tif", "--overwrite", *flags)


def test_a_flipped_map_draws_a_warning():
    maps = MAPS | {"offset_map": np.random.default_rng(0).normal(100, 5, FRAME)}
    image, _ = exposed(specimen(FRAME, 10), maps)
    with pytest.warns(NoiseWarning, match="flipped"):
        denoise(image, dtype="f4", offset_map=maps["offset_map"][::-1])


def spoiled(value):
    values = np.ones(FRAME)
    values[3, 5] = value
    return values


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"offset_map": np.ones((80, 100))}, "crop and binning"),
        ({"gain_map": np.ones(FRAME[::-1])}, "Transpose"),
        ({"offset_map": np.ones((5, *FRAME))}, "go to dark"),
        ({"offset_map": spoiled(np.nan)}, "not finite.* y=3, x=5"),
        ({"variance_map": spoiled(-1)}, "negative"),
        ({"gain_map": spoiled(0)}, "not above 0"),
        ({"gain_map": spoiled(1e-6)}, "from the median"),
        ({"dark": np.ones(FRAME)}, "at least 2"),
        ({"dark": np.ones((20, *FRAME)), "offset_map": np.ones(FRAME)}, "either"),
        ({"gain_map": 2}, "shape"),
        ({"gain_map": "absent.tif"}, "gain_map.*absent.tif"),
    ],
)
def test_bad_maps_are_refused_with_the_cause(given, cause):
    with pytest.raises(InputError, match=cause):
        denoise(np.ones(FRAME), **given)
