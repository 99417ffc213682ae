"""HDF5 as input: a dataset by its path, BigDataViewer, and Imaris."""

import json
import re
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.io.image.image import AxisStep, Dataset, Image
from tiledmpg.io.image.series import Listed, Wanted, choose_series, single_series
from tiledmpg.io.readers.bigdataviewer import SpimData, choose_view, numbered
from tiledmpg.io.readers.hdf5.chunks import Hdf5Pixels
from tiledmpg.io.readers.hdf5.imaris import read_imaris
from tiledmpg.io.readers.hdf5.sources import open_hdf5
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
    stated = _text(setup.attrs.get("dataType", "uint16"))
    is_unsigned = cells.dtype.kind == "i" and stated == f"uint{8 * cells.dtype.itemsize}"
    return np.dtype(stated) if is_unsigned else None


def _text(attribute: Any) -> str:
    value = np.ravel(attribute)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _names(dataset: Any) -> list[str] | None:
    """HDF5's own labels, or ilastik's."""
    # Not through `dims`, which crashes the process on labels of a fixed length.
    labels = list(map(_text, np.ravel(dataset.attrs.get("DIMENSION_LABELS", []))))
    if any(labels):
        return labels
    if "axistags" in dataset.attrs:
        return [axis["key"] for axis in json.loads(_text(dataset.attrs["axistags"]))["axes"]]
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
