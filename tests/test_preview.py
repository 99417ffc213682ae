"""The preview shows the job's own pixels, and reads little."""

import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr

from tests.helpers import load_zarr, noisy, save_zarr
from tiledmpg.formats.zarr_array import ZarrPixels
from tiledmpg.preview import make


@pytest.mark.parametrize(
    ("shape", "flags"),
    [((600, 700), ""), ((40, 150, 300), "--dtype float32"), ((300, 300), "--tile 64 --halo 4")],
)
def test_crops_match_the_full_run(shape, flags, cli, tmp_path, monkeypatch):
    source, shown, compare = save_zarr(tmp_path / "in.zarr", noisy(shape)), [], make.compare
    monkeypatch.setattr(make, "compare", lambda *a: shown.append(compare(*a)) or shown[-1])
    assert (
        "should take"
        in cli("preview", source, tmp_path / "p.png", "--strength", "1,2", *flags.split()).out
    )
    cli(
        "preview",
        source,
        tmp_path / "p.png",
        "--strength",
        "1,2",
        "--region",
        "y=9:99,x=130:290",
        *flags.split(),
    )
    assert len(shown) >= 3
    assert shown[-1].box[-2:] == (slice(9, 99), slice(130, 290))
    for number in range(2):
        cli(
            "denoise", source, tmp_path / f"{number}.zarr", "--strength", number + 1, *flags.split()
        )
        full = load_zarr(tmp_path / f"{number}.zarr")
        for crop in shown:
            np.testing.assert_array_equal(crop.results[number].squeeze(), full[crop.box])


def test_a_huge_array_is_barely_read(cli, tmp_path, monkeypatch):
    array = zarr.create_array(
        tmp_path / "in.zarr", shape=(12_500, 20_000, 20_000), chunks=(64,) * 3, dtype="u2"
    )
    array[640:704, 1280:1408, 2560:2688] = noisy((64, 128, 128))
    sizes, read = [], ZarrPixels.read
    monkeypatch.setattr(
        ZarrPixels, "read", lambda self, box, out: sizes.append(out.size) or read(self, box, out)
    )
    assert cli("preview", tmp_path / "in.zarr", tmp_path / "p.png").err == ""
    assert sum(sizes) < 2 * 10**8


@pytest.mark.parametrize(
    "image",
    [np.ones((1, 1)), np.full((3, 9, 20), np.nan), noisy((5, 7)), noisy((300, 9, 2))],
    ids=lambda a: str(a.shape),
)
def test_odd_images(image, cli, tmp_path):
    assert cli("preview", save_zarr(tmp_path / "in.zarr", image), tmp_path / "p.png").code == 0
    assert PIL.Image.open(tmp_path / "p.png").width > 700


def test_names_are_not_read_as_mathematics(cli, tmp_path):
    metadata = {"axes": "CYX", "Channel": {"Name": ["$\\frac{$", "_緑 ^"]}}
    tifffile.imwrite(tmp_path / "$\\x$.ome.tif", noisy((2, 64, 64)), metadata=metadata)
    outcome = cli("preview", tmp_path / "$\\x$.ome.tif", tmp_path / "p.png")
    assert (outcome.code, outcome.err) == (0, "")


def test_other_files_are_not_overwritten(cli, refused, tmp_path):
    for name in ("in.png", "mine.png"):
        PIL.Image.fromarray(noisy((64, 64))).save(tmp_path / name)
    refused("preview", tmp_path / "in.png", tmp_path / "in.png", "--overwrite")
    refused("preview", tmp_path / "in.png", tmp_path / "out.jpg")
    refused("preview", tmp_path / "in.png", tmp_path / "mine.png")
    assert cli("preview", tmp_path / "in.png", tmp_path / "mine.png", "--overwrite").code == 0
