"""Imaris's layout of an HDF5 file."""

import contextlib
from datetime import datetime
from typing import Any

import numpy as np

from tiledmpg.core.arrays import Shape
from tiledmpg.core.errors import InputError
from tiledmpg.core.text import Json
from tiledmpg.io.image.file_pixels import Stacked
from tiledmpg.io.image.gaps import holding
from tiledmpg.io.image.image import AxisStep, Dataset, Image, channel
from tiledmpg.io.image.series import Listed, Wanted, choose_series
from tiledmpg.io.readers.bigdataviewer import numbered
from tiledmpg.io.readers.hdf5.chunks import Hdf5Pixels
from tiledmpg.io.readers.timing import with_times
from tiledmpg.io.storage.location import Location


def read_imaris(file: Any, location: Location, wanted: Wanted) -> Dataset:
    """One of the file's images, of which there is nearly always one."""
    endings = ["", *map(str, numbered(file, "DataSet{}"))]
    listed = [Listed(f"DataSet{ending}", ()) for ending in endings]
    return choose_series(listed, wanted, lambda index: _read(file, location, endings[index]))


def _read(file: Any, location: Location, ending: str) -> Dataset:
    level, info = file[f"DataSet{ending}/ResolutionLevel 0"], file.get(f"DataSetInfo{ending}", {})
    times = [level[name] for name in numbered(level, "TimePoint {}").values()]
    names = list(numbered(times[0], "Channel {}").values())
    first = times[0][names[0]]
    # The stored array is padded to whole chunks.
    shape = tuple(
        min(int(_text(first, f"ImageSize{a}") or _text(info.get("Image"), a) or padded), padded)
        for a, padded in zip("ZYX", first["Data"].shape, strict=True)
    )
    stored = [time[name]["Data"] if name in time else None for time in times for name in names]
    if any(np.less(each.shape, shape).any() for each in stored if each is not None):
        raise InputError(
            f"The volumes in {location.name} differ in size. Choose one by its path, with --series."
        )
    parts = [None if each is None else Hdf5Pixels(each, shape) for each in stored]
    leading = {a: size for a, size in {"t": len(times), "c": len(names)}.items() if size > 1}
    image = Image(
        Stacked(tuple(leading.values()), parts),
        "".join(leading) + "zyx",
        _steps(info.get("Image"), shape),
        channels=tuple(_channel(info.get(name)) for name in names),
    )
    image = holding(
        image, np.reshape([part is not None for part in parts], tuple(leading.values()))
    )
    image = with_times(image, _seconds(info.get("TimeInfo"), len(times)), "s")
    files = dict.fromkeys([location, *(file for part in parts if part for file in part.files)])
    return Dataset({"": image}, list(files))


def _text(group: Any, name: str) -> str:
    """An attribute, which is an array of single characters."""
    value = "" if group is None else group.attrs.get(name, "")
    joined = (
        b"".join(np.ravel(value)) if np.asarray(value).dtype.kind == "S" else str(value).encode()
    )
    return joined.decode(errors="replace").strip("\0 ")


def _steps(info: Any, shape: Shape) -> dict[str, AxisStep]:
    unit = _text(info, "Unit") or "um"
    steps = {}
    for number, (letter, size) in enumerate(zip("xyz", shape[::-1], strict=True)):
        start, end = (float(_text(info, f"Ext{e}{number}") or 0) for e in ("Min", "Max"))
        step = (end - start) / size
        # Extents are the volume's edges, and a translation is the first voxel's centre.
        steps[letter] = AxisStep(step, unit, start + step / 2)
    return steps


def _channel(info: Any) -> Json:
    colour = [255 * float(part) for part in _text(info, "Color").split()]
    described = channel(_text(info, "Name").replace("(name not specified)", ""), colour or None)
    if len(limits := _text(info, "ColorRange").split()) == 2:
        described["window"] = dict(zip(("start", "end"), map(float, limits), strict=True))
    return described


def _seconds(info: Any, count: int) -> list[float]:
    with contextlib.suppress(ValueError):
        stamps = [datetime.fromisoformat(_text(info, f"TimePoint{i + 1}")) for i in range(count)]
        return [(stamp - stamps[0]).total_seconds() for stamp in stamps]
    return []
