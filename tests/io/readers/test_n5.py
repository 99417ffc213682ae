"""N5's codecs and dialects, and BigStitcher's fusions."""

import json
import shutil
import struct

import imagecodecs
import numpy as np
import pytest

from tests.io.readers.reading import VOLUME, Read, unique
from tests.io.readers.writing import edit_json, save_n5
from tiledmpg import InputError, JobError
from tiledmpg.core.boxes import whole
from tiledmpg.io.image.pixels import read_input
from tiledmpg.io.storage.faults import UnreadableError


@pytest.mark.parametrize("dtype", ["u2", "f4"])
@pytest.mark.parametrize("compression", ["raw", "gzip", "bzip2", "xz", "blosc", "zstd", "lz4"])
def test_n5_with_each_codec(compression, dtype, tmp_path):
    values = VOLUME.astype(dtype)
    values[:2, :8] = 0
    folder = save_n5(tmp_path / "in.n5", "raw", values, compression)
    stated = json.loads((folder / "attributes.json").read_text())["compression"]
    edit_json(folder / "attributes.json", compression=stated | {"nthreads": 1})
    assert "--axes tyx" in Read(tmp_path / "in.n5").holds(values, "zyx").guess


def test_n5_with_javas_lz4(tmp_path):
    folder = save_n5(tmp_path / "in.n5", "raw", VOLUME, compression="raw")
    edit_json(folder / "attributes.json", compression=None, compressionType="lz4")
    for file in folder.glob("*/*/*"):
        data = file.read_bytes()
        stream = data[:16]
        for method, piece in ((0x16, data[16:40]), (0x26, data[40:]), (0x16, b"")):
            stored = imagecodecs.lz4_encode(piece) if method == 0x26 else piece
            stream += (
                struct.pack("<8sBIII", b"LZ4Block", method, len(stored), len(piece), 0) + stored
            )
        file.write_bytes(stream)
    Read(folder).holds(VOLUME, "zyx")


def test_an_n5_block_that_is_damaged_or_gone_is_not_read_as_zeros(tmp_path):
    folder = save_n5(tmp_path / "in.n5", "raw", VOLUME)
    pixels = Read(folder).image.pixels
    for data in ((folder / "1/2/2").read_bytes(), (folder / "0/0/1").read_bytes()[:-9], b""):
        (folder / "0/0/0").write_bytes(data)
        with pytest.raises(UnreadableError):
            Read(folder)
    shutil.rmtree(folder)
    with pytest.raises(JobError, match="not there any more"):
        read_input(pixels, whole(pixels.shape))


@pytest.mark.parametrize(
    ("attributes", "axes"),
    [
        ({"pixelResolution": {"unit": "um", "dimensions": [0.5, 0.25, 2]}}, "zyx"),
        (
            {"resolution": [0.5, 0.25, 2], "units": ["um", "um", "s"], "axes": ["x", "y", "t"]},
            "tyx",
        ),
        ({"transform": {"scale": [2, 0.25, 0.5], "axes": list("zyx"), "units": ["um"] * 3}}, "zyx"),
        (
            {
                "pixelWidth": 0.5,
                "pixelHeight": 0.25,
                "frameInterval": 2,
                "numFrames": 5,
                "pixelUnit": "um",
            },
            "tyx",
        ),
    ],
    ids=str,
)
def test_n5s_dialects(attributes, axes, tmp_path):
    save_n5(tmp_path / "in.n5", "image/s0", VOLUME, **attributes)
    save_n5(tmp_path / "in.n5", "image/s1", VOLUME[:, ::2, ::2])
    for inside in ("", "image", "image/s0"):
        read = Read(tmp_path / "in.n5" / inside).holds(VOLUME, axes)
        assert ([read.steps[a] for a in axes], read.guess) == ([2, 0.25, 0.5], None)
        assert "micrometer" in read.units


@pytest.mark.parametrize("pattern", ["ch{c}tp{t}/s0", "fused_tp_{t}_ch_{c}/s0"])
def test_bigstitchers_fusion(pattern, tmp_path):
    values = unique(2, 2, *VOLUME.shape)
    for t, c in np.ndindex(2, 2):
        save_n5(tmp_path / "in.n5", pattern.format(t=t, c=c), values[t, c])
    assert Read(tmp_path / "in.n5").holds(values, "tczyx").guess is None
    for c in (0, 1):
        save_n5(tmp_path / "in.n5", pattern.format(t=3, c=c), VOLUME)
    with pytest.raises(InputError, match="t=2"):
        Read(tmp_path / "in.n5")
