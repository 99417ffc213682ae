"""Zarr's and OME-Zarr's versions, axes and chunk names."""

import ngff_zarr
import numpy as np
import pytest
import zarr

from tests.helpers import load_zarr, noisy, save_ome_zarr, save_zarr
from tests.io.readers.reading import VOLUME, Read
from tests.io.readers.writing import edit_json
from tiledmpg import InputError, denoise, denoise_file


def multiscale(path, version, values=VOLUME, level=None, **entries):
    group = zarr.create_group(path)
    group.create_array("0", data=values)
    scales = [{"datasets": [{"path": "0", **(level or {})}], **entries}]
    group.attrs["ome"] = {"version": version, "multiscales": scales}
    return path


@pytest.mark.parametrize("version", ["0.4", "0.5", "0.6"])
def test_each_version_as_ngff_zarr_writes_it(version, tmp_path):
    scale, start = {"t": 2.0, "y": 0.25, "x": 0.25}, {"t": 0.0, "y": 10.0, "x": 20.0}
    image = ngff_zarr.to_ngff_image(VOLUME, list("tyx"), scale, start)
    ngff_zarr.to_ngff_zarr(
        path := str(tmp_path / "in.zarr"), ngff_zarr.to_multiscales(image, []), version=version
    )
    read = Read(path).holds(VOLUME, "tyx")
    assert (read.steps, read.starts, read.warnings) == (scale, {"y": 10, "x": 20}, "")
    assert Read(f"{path}/scale0/image").holds(VOLUME, "tyx").steps == scale


@pytest.mark.parametrize("version", ["0.7", "0.10", "1.0"])
def test_a_version_that_is_not_known_is_refused(version, tmp_path):
    with pytest.raises(InputError, match=f"'{version}', which is unsupported"):
        Read(multiscale(tmp_path, version))


def test_a_transform_that_cannot_be_kept_is_named(tmp_path):
    systems = [{"name": name, "axes": list(axes)} for name, axes in (("a", "cyx"), ("b", "zyx"))]
    level = {"coordinateTransformations": [{"type": "scale", "scale": [1, 2, 2], "output": "a"}]}
    turn = [{"type": "rotation", "input": "a", "output": "b"}]
    read = Read(
        multiscale(
            tmp_path,
            "0.6.dev3",
            level=level,
            coordinateSystems=systems,
            coordinateTransformations=turn,
        )
    )
    assert read.holds(VOLUME, "cyx").steps == {"y": 2, "x": 2}
    assert "coordinate systems" in read.warnings


@pytest.mark.parametrize(
    ("first", "letter"),
    [
        (("lambda", "spectral"), "c"),
        (("z", "lifetime"), "c"),
        (("k", "space"), "z"),
        (("t", "space"), "t"),
        (("z", "Spatial"), "z"),
        (("z", "time"), "t"),
    ],
)
@pytest.mark.parametrize("inside", ["", "0"])
def test_the_type_of_an_axis_decides(first, letter, inside, tmp_path):
    axes = [{"name": n, "type": kind} for n, kind in (first, ("j", "space"), ("i", "space"))]
    level = {"coordinateTransformations": [{"type": "scale", "scale": [2, 0.25, 0.5]}]}
    read = Read(multiscale(tmp_path, "0.5", level=level, axes=axes) / inside)
    assert read.holds(VOLUME, f"{letter}yx").guess is None
    assert [read.image.calibration[a].scale for a in read.axes] == [2, 0.25, 0.5]


@pytest.mark.parametrize("first_chunk", [0, 1])
def test_nested_chunks_that_the_metadata_does_not_mention(first_chunk, tmp_path):
    values = VOLUME.copy()
    values[:2, :8, :8] *= first_chunk
    keys = {"name": "v2", "separator": "/"}
    save_zarr(tmp_path, values, (2, 8, 8), zarr_format=2, chunk_key_encoding=keys)
    edit_json(tmp_path / ".zarray", dimension_separator=None)
    Read(tmp_path).holds(values, "zyx")
    edit_json(tmp_path / ".zarray", dimension_separator=".")
    with pytest.raises(InputError, match="none that is named like its chunks"):
        Read(tmp_path)


def test_files_that_match_no_chunk_and_an_array_that_is_empty(tmp_path):
    save_zarr(tmp_path, VOLUME, (2, 8, 8), chunk_key_encoding={"name": "v2"})
    edit_json(tmp_path / "zarr.json", chunk_key_encoding={"name": "default"})
    with pytest.raises(InputError, match=r"'0\.0\.0'"):
        Read(tmp_path)
    for file in tmp_path.glob("*.*.*"):
        file.unlink()
    (tmp_path / ".DS_Store").touch()
    Read(tmp_path).holds(0 * VOLUME, "zyx")


@pytest.mark.parametrize(
    ("file", "change"),
    [
        ("zarr.json", {"codecs": [{"name": "bytes"}, {"name": "novel"}]}),
        (
            "zarr.json",
            {"codecs": [{"name": "sharding_indexed", "configuration": {"codecs": ["novel"]}}]},
        ),
        ("zarr.json", {"chunk_grid": {"name": "novel", "configuration": {}}}),
        ("zarr.json", {"storage_transformers": [{"name": "novel"}]}),
        ("zarr.json", {"data_type": "novel"}),
        (".zarray", {"compressor": {"id": "novel"}}),
        (".zarray", {"filters": [{"id": "novel"}]}),
    ],
    ids=str,
)
def test_what_is_unsupported_is_not_called_damaged(file, change, refused, tmp_path):
    save_zarr(tmp_path / "in", VOLUME, zarr_format=3 if file == "zarr.json" else 2)
    edit_json(tmp_path / "in" / file, **change)
    said = refused("denoise", tmp_path / "in", tmp_path / "out")
    assert "'novel', which is unsupported" in said
    assert "damaged" not in said


def test_bioformats2raws_xml_fills_in(tmp_path):
    zarr.create_group(tmp_path, zarr_format=2, attributes={"bioformats2raw.layout": 3})
    for name, values in (("b", VOLUME), ("a", VOLUME + 1)):
        save_ome_zarr(tmp_path / name, values[:1], axes="cyx")
    zarr.create_group(tmp_path / "OME", zarr_format=2, attributes={"series": ["b", "a"]})
    pixels = '<Pixels PhysicalSizeX="0.3"><Channel Name="DAPI" Color="65535"/>'
    pixels += '<Plane PositionX="7" PositionXUnit="µm"/></Pixels>'
    images = "".join(f'<Image Name="{name}">{pixels}</Image>' for name in ("left", "right"))
    (tmp_path / "OME/METADATA.ome.xml").write_text(f"<OME>{images}</OME>")
    read = Read(tmp_path, series="left").holds(VOLUME[:1], "cyx")
    assert (read.steps["x"], read.starts) == (0.3, {"x": 7})
    assert (read.labels, read.colours) == (["DAPI"], ["0000FF"])
    assert "METADATA.ome.xml" in read.warnings


def test_one_position_of_a_plain_array(tmp_path):
    names = {"_ARRAY_DIMENSIONS": ["position", "y", "x"]}
    source = save_zarr(
        tmp_path / "in", values := noisy((2, 40, 48)), zarr_format=2, attributes=names
    )
    denoise_file(source, tmp_path / "out", series=1, quiet=True)
    np.testing.assert_array_equal(load_zarr(tmp_path / "out"), denoise(values[1]))
    assert zarr.open_array(tmp_path / "out").attrs["_ARRAY_DIMENSIONS"] == ["y", "x"]
