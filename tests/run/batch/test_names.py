"""What a batch is given, what it calls its outputs, and how the table keeps those names."""

import os
import shutil
from pathlib import Path

import pytest

from tests.helpers import noisy, save_zarr
from tests.run.batch.test_batch import table
from tiledmpg.io.storage.locate import locate
from tiledmpg.run.batch.results import _cell
from tiledmpg.run.batch.sources import expand, output_names


def named_by(*given):
    return [os.path.relpath(each.path) for each in expand(given, lambda _: False)]


@pytest.mark.parametrize(
    ("name", "stem"),
    [
        ("a.ome.tiff", "a"),
        ("A.OME.TIF", "A"),
        ("dose_0.5.tif", "dose_0.5"),
        ("dose_0.5", "dose_0.5"),
        ("cell.A.czi", "cell.A"),
        ("a.ome.zarr.zip", "a"),
        ("a.companion.ome", "a"),
        ("a.ome.zarr/", "a"),
        ("run.v2/", "run.v2"),
    ],
)
def test_names_lose_only_their_extensions(name, stem, tmp_path):
    (tmp_path / name).mkdir() if name.endswith("/") else None
    assert list(output_names([locate(tmp_path / name)], ".zarr")) == [f"{stem}.zarr"]


@pytest.mark.parametrize(
    ("more", "flags", "said"),
    [
        ("elsewhere/a.czi", "--out out", "both be written to a.ome.zarr"),
        ("in/A.tif", "--out out", "both be written"),
        ("in/*.nd2", "--out out", "Nothing matches"),
        ("@absent.txt", "--out out", "does not exist"),
        ("@in/a.tif", "--out out", "not text"),
        ("in/a.tif", "--out in --suffix .tif --overwrite", "would overlap the input"),
        ("in/a_b.tif", "--out in --suffix _b.tif --overwrite", "would overlap the input"),
        ("z.zarr", "--out z.zarr/0/out", "would overlap the input"),
        ("in/a.tif", "--out z.zarr", "Give a folder"),
        ("in/a.tif", "--out in/b.tif", "Give a folder"),
        ("in/a.tif", "--out out --suffix .h5", "cannot write .h5"),
        ("in/a.tif", "--out out --suffix tif", "suffix must be"),
        ("in/a.tif", "--out out --suffix /../x", "suffix must be"),
        ("in/a.tif", "--out out --strength 0", "strength must"),
    ],
)
def test_what_is_refused_before_any_work(more, flags, said, files, refused):
    save_zarr("z.zarr", noisy((16, 16)))
    assert said in refused("batch", "in/*.tif", more, *flags.split())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_list_as_people_save_it(encoding, files):
    shutil.copy(files[0], "in/µ #1.tif")
    shutil.copy(files[0], "in/#2.tif")
    lines = ["# day one", ' "in/c.tif" ', "", "µ #1.tif", "#2.tif", str(files[0]), "[ab].tif"]
    Path("in/list.txt").write_bytes("\r\n".join(lines).encode(encoding))
    assert named_by("@in/list.txt") == [f"in/{name}.tif" for name in ("c", "µ #1", "#2", "a", "b")]


def test_lists_that_were_joined_by_windows_copy(files):
    Path("list.txt").write_bytes("\ufeffin/a.tif\r\n\ufeffin/b.tif\r\n\x1a".encode())
    assert named_by("@list.txt") == ["in/a.tif", "in/b.tif"]


def test_patterns(files):
    for name in ("in/x/10.tif", "in/x/9.tif", "in/x/y/[1].tif", "in/x/._9.tif", "in/z.zarr/in.tif"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()
    Path("in/z.zarr/zarr.json").touch()
    Path("in/x/loop").symlink_to("..")
    below = ["in/x/9.tif", "in/x/10.tif", "in/x/y/[1].tif"]
    assert named_by("in/**/*.tif") == ["in/a.tif", "in/b.tif", "in/c.tif", *below]
    assert named_by("in/x/y/[1].tif", "in/x/y/*") == ["in/x/y/[1].tif"]


def test_outputs_beside_their_inputs_are_not_taken_for_more(files, cli):
    for _ in range(2):
        assert cli("batch", "in/*", "--out", "in", "--suffix", ".ome.tif").code == 0
    assert [row["output"] for row in table("in")] == ["a.ome.tif", "b.ome.tif", "c.ome.tif"]


def test_a_folder_alone_is_one_image_and_that_is_said(files, cli):
    assert "in/*'" in cli("batch", "in", "--out", "out", "--axes", "tyx", "--quiet").err


def test_names_stay_text_in_the_table(files, cli):
    names = ['=1+1,"x"\n.tif', "-é.tif", "001.tif", "2024-05-01", "caf\udce9.tif"]
    for name in names:
        shutil.copy(files[0], f"in/{name}")
    assert cli("batch", *(f"in/{name}" for name in names), "--out", "out").code == 0
    expected = {"'" + names[0], "'-é.tif", "001.tif", "'2024-05-01", "caf\\udce9.tif"}
    assert {row["file"] for row in table()} == expected


@pytest.mark.parametrize(
    "text", ["@a", "+GFP", " =a", "488", "1e5", "SEPT9", "3 pm", "true", "1:2"]
)
def test_what_a_spreadsheet_would_change(text):
    assert (_cell(text), _cell(f"x{text}x"), _cell(-0.5)) == (f"'{text}", f"x{text}x", "-0.5")
