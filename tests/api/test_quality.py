"""How good the default result is, and that it can be measured from."""

import numpy as np
import PIL.Image
import pytest
from scipy.ndimage import gaussian_filter

from tests.helpers import load_zarr, save_zarr, scene
from tiledmpg import denoise, estimate_noise
from tiledmpg.synthetic import SCMOS, psnr

pytestmark = pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")


def pairs(data):
    for path in sorted((data / "fmd/raw").glob("*.png")):
        yield (
            path.stem,
            *(np.array(PIL.Image.open(data / "fmd" / kind / path.name)) for kind in ("raw", "gt")),
        )


def best_blur(image, truth, z_share=1):
    sigmas = (
        [s * z_share, s, s][-image.ndim :] for s in (0.4, 0.5, 0.6, 0.8, 1, 1.25, 1.5, 2, 2.5)
    )
    return max(psnr(gaussian_filter(image.astype(np.float32), sigma), truth, 1) for sigma in sigmas)


@pytest.mark.slow
def test_real_images(data):
    scores = []
    for name, raw, truth in pairs(data):
        result, offset = denoise(raw), estimate_noise(raw).offset
        scores.append(psnr(result, truth, 255))
        assert scores[-1] > psnr(gaussian_filter(raw.astype(float), 1.2), truth, 255), name
        assert result.mean() - offset == pytest.approx(raw.mean() - offset, rel=0.005), name
    assert len(scores) == 24
    assert np.mean(scores) > 34.5


@pytest.mark.parametrize("name", ["Confocal_FISH_1", "TwoPhoton_BPAE_G_1", "TwoPhoton_BPAE_R_1"])
def test_a_real_colour_cameras_smooth_noise_is_not_taken_for_texture(name, data):
    real = {stem: (raw * 1.0, truth * 1.0) for stem, raw, truth in pairs(data)}
    truth = 30 + gaussian_filter(real[name][1], 1.5)
    image = truth + np.subtract(*real["WideField_BPAE_G_1"])
    assert psnr(denoise(image), truth, 1) > best_blur(image, truth) - 0.3


def test_the_command_gains_on_real_images(data, cli, tmp_path):
    gains = []
    for name, raw, truth in pairs(data):
        if name.endswith("_1") and not name.startswith("WideField"):
            out = tmp_path / f"{name}-out.zarr"
            assert cli("denoise", save_zarr(tmp_path / f"{name}.zarr", raw), out).code == 0
            gains.append(psnr(load_zarr(out), truth, 255) - psnr(raw, truth, 255))
    assert np.mean(gains) > 3


@pytest.mark.slow
@pytest.mark.parametrize("peak", [5, 20, 100, 500])
def test_volumes_keep_their_intensity_and_beat_any_blur(peak):
    image, truth = scene((64, 128, 128), peak, seed=3)
    result = denoise(image, dtype="float32")
    background = truth < truth.min() + 0.01
    assert result.mean(dtype=float) - 100 == pytest.approx(image.mean() - 100, rel=0.001)
    assert abs((result - image)[background].mean()) < 0.02 * np.sqrt(SCMOS.variance(truth.min()))
    assert psnr(result, truth, 1) > best_blur(image, truth) + 1.5


@pytest.mark.parametrize("planes", [2, 3, 7, 12])
def test_a_thin_stack_gains_from_its_neighbouring_planes(planes):
    image, truth = (array[20 : 20 + planes] for array in scene((48, 160, 160), 20))
    apart = denoise(image, axes="tyx", dtype="float32")
    assert psnr(denoise(image, axes="zyx", dtype="f4"), truth, 1) > psnr(apart, truth, 1) + 0.5


@pytest.mark.parametrize("spacing", [None, (6, 1, 1)])
def test_coarse_planes_lose_nothing(spacing):
    image, truth = (array[::6] for array in scene((144, 128, 128), 30))
    score = psnr(denoise(image, spacing=spacing, dtype="float32"), truth, 1)
    assert score > psnr(denoise(image, axes="tyx", dtype="float32"), truth, 1) - 0.1
    assert score > best_blur(image, truth, 1 / 6) + 1.5
