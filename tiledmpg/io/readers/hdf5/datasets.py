"""HDF5 as input: a dataset by its path, BigDataViewer, and Imaris."""

import contextlib
import json
import re
from dataclasses import replace
from datetime import datetime
from typing import Any

import h5py
import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Json, Shape
from tiledmpg.io.image.file_pixels import Stacked
from tiledmpg.io.image.image import AxisStep, Dataset, Image, channel, with_times
from tiledmpg.io.image.series import Listed, Wanted, choose_series, holding, single_series
from tiledmpg.io.readers.bigdataviewer import SpimData, choose_view, numbered
from tiledmpg.io.readers.hdf5.sources import Hdf5Pixels, open_hdf5
from tiledmpg.io.storage.location import Location

_CELLS = re.compile(r"/t[0-9]+/(s[0-9]+)/[0-9]+/cells")


def read_hdf5(location: Location, wanted: Wanted, inside: str = "") -> Dataset:
    """The image in an HDF5 file. A dataset's path may come as `inside` or as the series."""
    with open_hdf5(location) as file:
        path, rest = (inside, wanted) if inside else (wanted, None)
        if isinstance(path, str) and isinstance(file.get(path), h5py.Dataset):
            dataset = _read_dataset(file[path], location)
            return single_series(rest, dataset.images[""], dataset.files)
        if "DataSet/ResolutionLevel 0" in file:
            return read_imaris(file, location, path)
        if any("resolutions" in file[name] for name in _setups(file).values()):
            return read_views(location, SpimData.beside(location), path)
        found: list[Any] = []
        file.visititems(
            lambda _, node: found.append(node) if getattr(node, "ndim", 0) >= 2 else None
        )
        if not found:
            raise InputError(
                f"{location.name} holds no dataset of two or more axes. Check the file."
            )
        listed = [Listed(node.name, node.shape, _names(node)) for node in found]
        return choose_series(listed, path, lambda index: _read_dataset(found[index], location))


def read_views(location: Location, described: SpimData, wanted: Wanted) -> Dataset:
    """One of BigDataViewer's setups, over time."""
    with open_hdf5(location) as file:
        setups, times = _setups(file), numbered(file, "t{}")
        stored = {
            setup: [time for time in times if name in file[times[time]]]
            for setup, name in setups.items()
        }

        def volume(setup: int, time: int) -> tuple[Hdf5Pixels, Location]:
            cells = file[times[time]][f"{setups[setup]}/0/cells"]
            pixels = Hdf5Pixels(cells, dtype=_meant_dtype(cells, file[setups[setup]]))
            return pixels, pixels.location

        dataset = choose_view(described, stored, volume, wanted)
    return replace(dataset, files=list(dict.fromkeys([location, *dataset.files])))


def _setups(file: Any) -> dict[int, str]:
    named = numbered(file, "s{}").items()
    return {number: name for number, name in named if isinstance(file[name], h5py.Group)}


def _meant_dtype(cells: Any, setup: Any) -> Any:
    """Unless the setup says what it holds, int16 stands for uint16, which Java lacks."""
    stated = _first_text(setup.attrs.get("dataType", "uint16"))
    is_unsigned = cells.dtype.kind == "i" and stated == f"uint{8 * cells.dtype.itemsize}"
    return np.dtype(stated) if is_unsigned else None


def _first_text(attribute: Any) -> str:
    value = np.ravel(attribute)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _names(dataset: Any) -> list[str] | None:
    """HDF5's own labels, or ilastik's."""
    # Not through `dims`, which crashes the process on labels of a fixed length.
    labels = list(map(_first_text, np.ravel(dataset.attrs.get("DIMENSION_LABELS", []))))
    if any(labels):
        return labels
    if "axistags" in dataset.attrs:
        return [axis["key"] for axis in json.loads(_first_text(dataset.attrs["axistags"]))["axes"]]
    has_depth = np.size(dataset.attrs.get("element_size_um")) == 3 or _CELLS.fullmatch(dataset.name)
    return list("zyx") if has_depth and dataset.ndim == 3 else None


def _read_dataset(dataset: Any, location: Location) -> Dataset:
    view = _CELLS.fullmatch(dataset.name)
    setup = dataset.file.get(view[1]) if view else None
    pixels = Hdf5Pixels(dataset, dtype=None if setup is None else _meant_dtype(dataset, setup))
    sizes = np.ravel(dataset.attrs.get("element_size_um", []))[::-1]
    steps = {axis: AxisStep(size, "um") for axis, size in zip("xyz", sizes, strict=False)}
    files = dict.fromkeys([location, *pixels.files])
    return Dataset({"": Image(pixels, _names(dataset), steps)}, list(files))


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
    held = np.reshape([part is not None for part in parts], tuple(leading.values()))
    image = with_times(holding(image, held), _seconds(info.get("TimeInfo"), len(times)), "s")
    files = dict.fromkeys([location, *(file for part in parts if part for file in part.files)])
    return Dataset({"": image}, list(files))


def _text(group: Any, name: str) -> str:
    """An attribute, which is an array of single characters."""
    value = "" if group is None else group.attrs.get(name, "")
    is_bytes = np.asarray(value).dtype.kind == "S"
    joined = b"".join(np.ravel(value)) if is_bytes else str(value).encode()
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
