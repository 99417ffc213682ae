"""The default dtype is the input's where whole numbers can hold the result."""

import re
import shutil

import numpy as np
import pytest
import tifffile
import zarr

from tests.helpers import cells, counted, load_zarr, noisy, rms, save_zarr
from tiledmpg import NoiseModel, NoiseWarning, denoise, denoise_file, denoise_files, open_denoised
from tiledmpg.synthetic import photograph, specimen

DIM, BRIGHT = counted((160, 160), 1), noisy((160, 160), 300)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("image", "axes"),
    [
        (DIM, "yx"),
        (DIM.astype("i8"), "yx"),
        (counted((24, 96, 96), 30), "zyx"),
        (noisy((32, 128, 128), 4), "zyx"),
        (np.stack([DIM, *[counted((160, 160), 200)] * 7]), "tyx"),
        (np.stack([DIM, *[counted((160, 160), 20_000, n) for n in range(30)]]), "tyx"),
        (np.stack([BRIGHT, BRIGHT, DIM]), "cyx"),
        (np.dstack([DIM.astype("u1")] * 3), "yxc"),
    ],
)
def test_dim_images_take_floats(image, axes):
    expected = denoise(image, axes=axes, dtype="float32")
    for result in (denoise(image, axes=axes), open_denoised(image, axes=axes, dtype="auto")[...]):
        np.testing.assert_array_equal(result, expected, strict=True)
    assert denoise(image, axes=axes, dtype="input").dtype == image.dtype


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(256, 256), (32, 128, 128)])
@pytest.mark.parametrize("peak", [2, 6, 15, 40, 100])
def test_the_choice_follows_what_whole_numbers_really_cost(shape, peak):
    photons = cells(shape, peak)
    image, truth = photograph(photons), 100 + 2 * photons
    whole, floats = (rms(denoise(image, dtype=dtype) - truth) for dtype in ("input", "f4"))
    loss = 20 * np.log10(whole / floats)
    assert loss < 1.25 if denoise(image).dtype == np.uint16 else loss > 0.5


@pytest.mark.parametrize("shape", [(512, 512), (32, 160, 160)])
@pytest.mark.parametrize("camera", [NoiseModel(2, 100, 3), NoiseModel(0.46, 100, 1.6)])
def test_a_bright_specimen_on_a_black_ground_keeps_its_type(shape, camera):
    assert denoise(photograph(specimen(shape, 1000, background=0), camera)).dtype == np.uint16


def test_colour_pictures_and_unchanged_images_keep_their_type(tmp_path):
    light = 230 - np.dstack([specimen((200, 200), 90, seed=seed) for seed in range(3)])
    slide = np.random.default_rng(0).normal(light, 1).round().astype("u1")
    tifffile.imwrite(tmp_path / "dark.tif", 255 - slide, photometric="rgb")
    assert denoise(slide).dtype == open_denoised(tmp_path / "dark.tif").dtype == np.uint8
    with pytest.warns(NoiseWarning, match="unchanged"):
        assert denoise((cells((99, 99), 1) > 0.5).astype("u1")).dtype == np.uint8


@pytest.mark.filterwarnings("ignore::tiledmpg.NoiseWarning")
def test_labels_that_floats_would_change_keep_the_type():
    image = np.stack([DIM, (cells(DIM.shape, 1) > 0.5) * (2**24 + 1)]).astype("u4")
    np.testing.assert_array_equal(denoise(image, axes="cyx")[1], image[1], strict=True)


@pytest.mark.parametrize(
    ("image", "flags", "note"),
    [(DIM, [], "is float32"), (DIM, ["--dtype", "input"], "A dither"), (BRIGHT, [], None)],
)
def test_one_line_says_why(image, flags, note, cli, tmp_path):
    source = save_zarr(tmp_path / "in.zarr", np.stack([image] * 2), dimension_names=list("cyx"))
    outcome = cli("denoise", source, tmp_path / "out.zarr", *flags)
    lines = [line for line in outcome.out.splitlines() if "whole numbers" in line]
    assert [note in line for line in lines] == [True] * bool(note)
    assert "warning" not in outcome.err.lower()


def test_series_of_one_type_stay_of_one_type(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.ome.tif") as tiff:
        for image in (BRIGHT, DIM, (BRIGHT // 4).astype("u1")):
            tiff.write(image)
    denoise_file(tmp_path / "in.ome.tif", out := tmp_path / "out.zarr", series="all", quiet=True)
    results = [zarr.open_array(out / f"{number}/0", mode="r") for number in range(3)]
    assert [each.dtype for each in results] == ["f4", "f4", "u1"]
    np.testing.assert_array_equal(results[0][...], denoise(BRIGHT, dtype="f4"))


@pytest.mark.parametrize(
    ("options", "dtypes"),
    [
        ({}, ["uint16", "float32", "uint16"]),
        ({"noise_from": "shared"}, ["float32"] * 3),
        ({"noise_from": "shared", "dtype": "input"}, ["uint16"] * 3),
    ],
)
def test_a_batch_that_shares_its_noise_has_one_dtype(options, dtypes, tmp_path):
    levels = (300, 1, 400)
    files = [save_zarr(tmp_path / f"{n}.zarr", counted((160, 160), n, n)) for n in levels]
    first = denoise_files(files[:2], tmp_path / "out", quiet=True, **options)
    later = denoise_files(files[2:], tmp_path / "out", quiet=True, **options)
    assert [load_zarr(report.target).dtype for report in first + later] == dtypes


def test_a_shared_batch_of_two_types_takes_the_wider(tmp_path):
    image = counted((160, 160), 150) + 30
    files = [save_zarr(tmp_path / f"{dtype}.zarr", image.astype(dtype)) for dtype in ("u1", "u2")]
    reports = denoise_files(files, tmp_path / "out", noise_from="shared", quiet=True)
    assert [report.dtype for report in reports] == ["uint16"] * 2


def test_floats_fit_the_budget_that_whole_numbers_do(tmp_path):
    form = {"shape": (512, 2048, 2048), "chunks": (64, 128, 128), "dimension_names": list("zyx")}
    array = zarr.create_array(source := tmp_path / "in.zarr", dtype="u2", **form)
    array[256:288, 1024:1152, 1024:1152] = counted((32, 128, 128), 3) + 1
    least = []
    for dtype in ("input", "auto"):
        with pytest.raises(ValueError, match="Give at least") as refusal:
            denoise_file(source, tmp_path / "o.ome.zarr", dtype=dtype, memory="300MB", dry_run=True)
        least.append(int(re.findall(r"--memory (\d+)MB", str(refusal.value))[0]))
    assert least[0] <= least[1] <= 1.05 * least[0]


def test_a_job_resumes_with_the_dtype_that_it_chose(tmp_path):
    source, out = save_zarr(tmp_path / "in.zarr", counted((300, 300), 1)), tmp_path / "out.zarr"
    denoise_file(source, out, tile=64, part="1/2", quiet=True)
    shutil.copytree(out, tmp_path / "other.zarr")
    assert denoise_file(source, out, tile=64, dtype="auto", quiet=True).dtype == "float32"
    with pytest.raises(ValueError, match='dtype was "auto"'):
        denoise_file(source, tmp_path / "other.zarr", tile=64, dtype="input")
