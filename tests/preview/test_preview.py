"""The preview shows the job's own pixels, and reads little."""

import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr

from tests.helpers import load_zarr, noisy, save_zarr
from tiledmpg.io.zarr.array import ZarrPixels
from tiledmpg.preview import make
from tiledmpg.synthetic import photograph, specimen


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "flags"),
    [
        ((600, 700), ""),
        ((100, 150, 300), "--dtype float32"),
        ((6, 200, 300), "--axes zyx --dtype float32 --hot-pixels"),
        ((200, 300), "--compact --dtype float32"),
        ((300, 300), "--tile 64 --halo 4"),
        ((300, 300), "--tol 1e-3 --dtype float32"),
    ],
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
        "y=9:99,x=61:290",
        *flags.split(),
    )
    assert len(shown) >= 3
    assert shown[-1].place.box[-2:] == (slice(9, 99), slice(61, 290))
    for number in range(2):
        cli(
            "denoise", source, tmp_path / f"{number}.zarr", "--strength", number + 1, *flags.split()
        )
        full = load_zarr(tmp_path / f"{number}.zarr")
        for crop in shown:
            np.testing.assert_array_equal(crop.results[number].squeeze(), full[crop.place.box])


@pytest.fixture
def views_of(cli, tmp_path, monkeypatch):
    """What a preview hands to its drawing code."""
    drawn, draw = [], make.draw_preview
    monkeypatch.setattr(make, "draw_preview", lambda *a: drawn.append(a[2]) or draw(*a))

    def preview(source, *flags):
        if isinstance(source, np.ndarray):
            source = save_zarr(tmp_path / "in.zarr", source)
        assert cli("preview", source, tmp_path / "p.png", *flags).code == 0
        return drawn[-1]

    return preview


def blobs(shape, centres, width):
    grid = np.indices(shape, sparse=True)
    distances = (sum((g - c) ** 2 for g, c in zip(grid, at, strict=True)) for at in centres)
    return photograph(2 + sum(60 * np.exp(-distance / width**2) for distance in distances))


def test_both_views_pass_through_the_object_and_not_a_hot_pixel(views_of):
    volume = blobs((40, 128, 128), [(20, 64, 64)], 6)
    volume[8, 10, 100] = 4000
    for row in views_of(volume)[0].rows[:2]:
        assert 190 < row.panels[1].values.max() < 250


def test_objects_are_shown_before_background(views_of):
    rows = views_of(blobs((1500, 1500), [(200, 1200), (830, 320), (1350, 1340)], 12))[0].rows
    assert [row.panels[1].values.max() > 190 for row in rows] == [True] * 3


def test_a_dim_crop_is_shown_beside_the_bright_one_on_its_own_range(views_of):
    image = photograph(specimen((900, 900), 1) * np.geomspace(5, 2000, 900))
    bright, dim = (row.panels[0].limits[1] - 100 for row in views_of(image)[0].rows[:2])
    assert bright > 10 * dim


def test_background_is_shown_on_the_range_of_its_own_noise(views_of):
    given, result, _ = views_of(photograph(np.full((200, 200), 2.0)))[0].rows[0].panels
    low, high = given.limits
    assert result.limits == given.limits
    assert result.values.mean() < low + 0.5 * (high - low)
    assert 0 < np.mean(given.values >= high) < 0.005


def test_a_plate_is_shown_where_it_has_cells(views_of, tmp_path):
    plate = zarr.open_group(tmp_path / "plate.zarr", mode="w", zarr_format=2)
    plate.attrs["plate"] = {"wells": [{"path": "A/1"}, {"path": "A/2"}]}
    for well, image in (("A/1", photograph(np.ones((300, 300)))), ("A/2", noisy((300, 300)))):
        field = plate.require_group(f"{well}/0")
        field.attrs["multiscales"] = [{"datasets": [{"path": "0"}]}]
        field.create_array("0", data=image)
    rows = views_of(tmp_path / "plate.zarr")[0].rows
    assert [row.caption.split()[0] for row in rows] == ["A/2/0"] * 3


def test_tall_voxels_keep_their_shape(views_of):
    plane, side = views_of(noisy((40, 128, 128)), "--spacing", "20,2,1")[0].rows[:2]
    assert (plane.panels[0].zoom, side.panels[0].zoom) == ((4, 2), (40, 2))
    assert side.panels[0].size[0] <= 512


def test_a_region_can_name_a_channel(views_of):
    image = np.stack([noisy((99, 99), seed=seed) for seed in range(3)])
    assert [view.title for view in views_of(image, "--axes", "cyx", "--region", "c=1")] == [
        "Channel 1"
    ]


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_a_loss_by_rounding_is_foretold(dtype, views_of):
    counts = np.random.default_rng(0).poisson(0.2, (200, 200)).astype(np.uint8)
    warnings = " ".join(views_of(counts, "--dtype", dtype, "--rounding", "nearest")[0].warnings)
    assert ("--dtype float32" in warnings) == (dtype == "uint8")


def test_a_huge_array_is_barely_read(cli, tmp_path, monkeypatch):
    array = zarr.create_array(
        tmp_path / "in.zarr", shape=(12_500, 20_000, 20_000), chunks=(64,) * 3, dtype="u2"
    )
    array[640:704, 1280:1408, 2560:2688] = noisy((64, 128, 128))
    sizes, read = [], ZarrPixels.read
    monkeypatch.setattr(
        ZarrPixels, "read", lambda self, box, out: sizes.append(out.size) or read(self, box, out)
    )
    assert cli("preview", tmp_path / "in.zarr", tmp_path / "p.png", "--axes", "zyx").err == ""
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
    refused("preview", tmp_path / "in.png", tmp_path / "mine.png/inside.png")
    refused("preview", tmp_path / "in.png", tmp_path / "mine.png")
    assert cli("preview", tmp_path / "in.png", tmp_path / "mine.png", "--overwrite").code == 0
