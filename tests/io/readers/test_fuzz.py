"""Our own parsers give a result or a clear refusal for whatever they are fed.

TILEDMPG_FUZZ_ROUNDS makes it longer. A failure names its seed.
"""

import json
import os
import random
import re
import tracemalloc
import zipfile

import numpy as np
import pytest
import tifffile

from tests.helpers import save_ome_zarr
from tests.io.readers.reading import unique
from tests.io.readers.writing import save_n5, spim_xml, zipped
from tiledmpg import InputError
from tiledmpg.io.image.pixels import read_input
from tiledmpg.io.readers.folders.file_names import arrange, natural_key
from tiledmpg.io.storage.faults import DamagedError
from tiledmpg.io.writers.layout import Form, Layout, lay_out
from tiledmpg.io.zarr.stored_array import usual_shard
from tiledmpg.run.input.selecting import opened_input
from tiledmpg.run.options.groups import Request

ROUNDS = int(os.environ.get("TILEDMPG_FUZZ_ROUNDS", "100"))
MOST_BYTES = 600_000_000
VOLUME = unique(4, 9, 8)
NUMBERS = [0, 1, 2, 3, -1, 7, 4096, 2**31, 2**63, 10**30, 10**400, 0.5, 1e-300, 1e308]
WORDS = ["", " ", "nan", "inf", "x", "..", "/", "1-999999999", "٣", "²", "1 2", "9" * 5000]
VALUES = [*NUMBERS, *WORDS, None, True, [], {}, [[]], [0, 0], {"type": None}, float("nan")]


def mutated_xml(text, rng):
    for _ in range(rng.randint(1, 3)):
        pattern = rng.choice(
            [r'(?<==")[^"]*', r"(?<=>)[^<]+", r"-?[0-9.]+", r"<[^<>]*/>", r' \w+="[^"]*"']
        )
        if found := list(re.finditer(pattern, text[40:])):
            old = rng.choice(found)
            is_markup = old[0].startswith(("<", " "))
            new = old[0] * rng.choice([0, 0, 50]) if is_markup else str(rng.choice(NUMBERS + WORDS))
            text = text[: 40 + old.start()] + new + text[40 + old.end() :]
    return text


def mutated_json(value, rng):
    if not isinstance(value, dict | list) or not value or rng.random() < 0.05:
        return rng.choice(VALUES)
    changed = value.copy()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.15:
        del changed[key]
    else:
        changed[key] = mutated_json(value[key], rng)
    return changed


def ome_xml(folder):
    metadata = {"axes": "TEYX", "PhysicalSizeX": 0.5, "Channel": {"Name": "a", "Color": 255}}
    metadata["Plane"] = {"DeltaT": [0, 1, 2, 3], "PositionX": [5] * 4}
    tifffile.imwrite(path := folder / "in.ome.tif", VOLUME.reshape(2, 2, 9, 8), metadata=metadata)
    text = tifffile.tiffcomment(path).replace(
        'PlaneCount="4"/>',
        'FirstT="0" PlaneCount="4"><UUID FileName="in.ome.tif">u</UUID></TiffData>',
    )
    (companion := folder / "in.companion.ome").touch()
    return companion, lambda rng: companion.write_text(mutated_xml(text, rng), "utf-8")


def json_in(file, source):
    document = json.loads(file.read_text())
    return source, lambda rng: file.write_text(json.dumps(mutated_json(document, rng)))


def ome_zarr_json(folder):
    save_ome_zarr(source := folder / "in.zarr", VOLUME, axes="zyx")
    axes = [{"name": letter, "type": "space", "unit": "meter"} for letter in "zyx"]
    steps = [{"type": kind, kind: [1, 2, 3]} for kind in ("scale", "translation")]
    sequence = {"type": "sequence", "output": {"name": "a"}, "transformations": steps}
    level = {"path": "s0", "coordinateTransformations": [sequence]}
    scales = {
        "version": "0.6",
        "axes": axes,
        "datasets": [level],
        "coordinateSystems": [{"name": "a", "axes": axes}],
    }
    (source / ".zattrs").write_text(
        json.dumps({"multiscales": [scales], "omero": {"channels": [{"label": "a"}]}})
    )
    return json_in(source / ".zattrs", source)


def bigdataviewer_xml(folder):
    for time in (0, 1):
        save_n5(folder / "in.n5", f"setup0/timepoint{time}/s0", VOLUME)
    text = spim_xml(VOLUME.shape, "<n5>in.n5</n5>", 1, 2, ["1 0 0 3 0 1 0 0 0 0 4 0"] * 2)
    return folder / "in.xml", lambda rng: (folder / "in.xml").write_text(
        mutated_xml(text, rng), "utf-8"
    )


def n5_attributes(folder):
    viewer = {"pixelResolution": {"unit": "um", "dimensions": [1, 1, 2]}, "axes": list("xyz")}
    more = {"downsamplingFactors": [2, 2, 1], "transform": {"axes": list("zyx")}}
    dataset = save_n5(folder / "in.n5", "c0/s0", VOLUME, **viewer, **more)
    return json_in(dataset / "attributes.json", folder / "in.n5")


def zip_listing(folder):
    source = save_ome_zarr(folder / "in", VOLUME, axes="zyx", chunks=(2, 9, 8))
    data = (path := zipped(source, folder / "in.ozx", zipfile.ZIP_DEFLATED)).read_bytes()

    def mutate(rng):
        changed = bytearray(data)
        for _ in range(rng.randint(1, 4)):
            at, count = rng.randrange(data.index(b"PK\1\2"), len(data)), rng.choice([1, 2, 4])
            changed[at : at + count] = rng.choice(
                [rng.randbytes(count), b"\xff" * count, b"/" * count, bytes(count)]
            )
        path.write_bytes(changed)

    return path, mutate


def opened_or_refused(source):
    try:
        with opened_input(source, Request()) as chosen:
            dataset = chosen.dataset
        pixels, layout = chosen.image.pixels, Layout("ome-zarr", "0.5")
        form = Form(
            pixels.dtype,
            usual_shard(chosen.image.axes.sizes),
            [(0, 1)] * len(chosen.image.channels),
        )
        lay_out(layout, chosen.dataset, {"": form})
        try:
            read_input(pixels, tuple(slice(0, min(size, 3)) for size in pixels.shape))
        except DamagedError:
            return "damaged"
        finally:
            dataset.close()
    except InputError as error:
        # That is what is said when a parser trips.
        assert "fault in tiledmpg" not in str(error)  # noqa: PT017
        return "refused"
    return "read"


@pytest.mark.parametrize(
    "parser", [ome_xml, ome_zarr_json, bigdataviewer_xml, n5_attributes, zip_listing]
)
def test_metadata(parser, tmp_path):
    source, mutate = parser(tmp_path)
    outcomes = set()
    tracemalloc.start()
    try:
        for seed in range(ROUNDS):
            mutate(random.Random(seed))
            os.utime(source, ns=(seed, seed))  # a file system's clock may be coarse
            print("seed", seed)
            outcomes.add(opened_or_refused(source))
            assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
    assert outcomes >= {"read", "refused"}


def test_file_names():
    words = [
        "t",
        "_z",
        "ch",
        "_w",
        "_s",
        "img_",
        "nm",
        "Cycle",
        "_Ch1_",
        "-",
        ".",
        "/",
        "é",
        "r",
        "c",
        "",
    ]
    numbers = [
        "0",
        "1",
        "2",
        "3",
        "007",
        "000000002",
        "1.5",
        "9" * 40,
        "0." + "0" * 30 + "1",
        "٣",
        "²",
        "",
    ]
    outcomes = set()
    for seed in range(10 * ROUNDS):
        rng = random.Random(seed)
        pattern = "".join(rng.choice(words) + "{}" for _ in range(rng.randint(1, 4))) + ".tif"
        columns = [
            rng.sample(numbers[: rng.choice([4, 9, 12])], rng.randint(1, 3)) for _ in range(4)
        ]
        names = {pattern.format(*map(rng.choice, columns)) for _ in range(rng.randint(2, 40))}
        print("seed", seed)
        try:
            grid = arrange(sorted(names, key=natural_key)).grid
        except InputError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert np.sort(grid[grid >= 0]).tolist() == list(range(len(names)))
    assert outcomes == {"read", "refused"}
