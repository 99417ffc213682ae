"""HDF5 as input: a dataset by its path, BigDataViewer, and Imaris."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape
from tiledmpg.errors import InputError
from tiledmpg.image.image import Dataset, Image, Step, channel
from tiledmpg.image.limits import read_metadata
from tiledmpg.image.pixels import native
from tiledmpg.readers.ome_xml import parse_xml
from tiledmpg.readers.pixels import OpenedOnDemand, Stacked
from tiledmpg.readers.series import choose_series, single_series
from tiledmpg.storage.faults import decoding
from tiledmpg.storage.location import Location


class Hdf5Pixels(OpenedOnDemand):
    """A dataset. Imaris pads its own past `shape`, and BigDataViewer stores uint16 as int16."""

    def __init__(self, dataset: Any, shape: Shape | None = None, unsigned: bool = False) -> None:
        self.location = Location(str(Path(dataset.file.filename).resolve()))
        self._name, stored = dataset.name, native(dataset.dtype)
        dtype = np.uint16 if unsigned and stored == np.int16 else stored
        super().__init__(shape or dataset.shape, dtype, dataset.chunks)

    def open(self) -> Any:
        return _open(self.location)

    def read(self, box: Box, out: Array) -> None:
        with decoding():
            stored = self.opened[self._name][box]
        np.copyto(out, stored, casting="unsafe")


def _open(location: Location) -> Any:
    # Without locking, which network file systems often refuse.
    return h5py.File(location.path, "r", locking=False)


def read_hdf5(location: Location, series: int | str | None) -> Dataset:
    """The image in an HDF5 file. `series` may be the path of a dataset."""
    with _open(location) as file:
        if isinstance(series, str) and isinstance(file.get(series), h5py.Dataset):
            return _read_dataset(file[series], location)
        if "DataSet/ResolutionLevel 0" in file:
            return _read_imaris(file, location, series)
        if any(re.fullmatch(r"s\d+", name) and "resolutions" in file[name] for name in file):
            text = read_metadata(Location(str(Path(location.path).with_suffix(".xml"))))
            return _read_big_data_viewer(file, location, series, parse_xml(text) if text else None)
        found: list[Any] = []
        file.visititems(
            lambda _, node: found.append(node) if getattr(node, "ndim", 0) >= 2 else None
        )
        if not found:
            raise InputError(
                f"{location.name} holds no dataset of two or more axes. Check the file."
            )
        index = choose_series([node.name for node in found], [node.shape for node in found], series)
        return _read_dataset(found[index], location)


def read_spim_data(location: Location, series: int | str | None) -> Dataset:
    """The image that a BigDataViewer XML file describes."""
    description = parse_xml(read_metadata(location) or b"")
    if (name := description.findtext("SequenceDescription/ImageLoader/hdf5")) is None:
        raise InputError(
            f"{location.name} does not describe BigDataViewer HDF5. Give the image file itself."
        )
    data = Location(str(Path(location.parent.path, name.strip())))
    with _open(data) as file:
        return _read_big_data_viewer(file, data, series, description)


def _read_dataset(dataset: Any, location: Location) -> Dataset:
    pixels = Hdf5Pixels(dataset)
    sizes = np.ravel(dataset.attrs.get("element_size_um", []))[::-1]
    steps = {axis: Step(size, "um") for axis, size in zip("xyz", sizes, strict=False)}
    names = [dimension.label for dimension in dataset.dims]
    files = dict.fromkeys([location, pixels.location, *_virtual_sources(dataset, pixels.location)])
    return Dataset({"": Image(pixels, names, steps)}, list(files))


def _virtual_sources(dataset: Any, location: Location) -> list[Location]:
    """The files behind a virtual dataset. HDF5 would read a missing one as zeros."""
    names = [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
    files = [
        Location(str(Path(location.parent.path, name)))
        for name in names
        if name != "." and "%" not in name
    ]
    if missing := next((file for file in files if not file.exists()), None):
        raise InputError(f"{location.name} needs {missing}, which does not exist. Restore it.")
    return files


def _numbered(group: Any, pattern: str) -> list[str]:
    matches = [match for name in group if (match := re.fullmatch(pattern, name))]
    return [match[0] for match in sorted(matches, key=lambda match: int(match[1]))]


def _stack(
    leading: dict[str, int], parts: list[Hdf5Pixels], location: Location
) -> tuple[Stacked, str, list[Location]]:
    """The pixels, their axes and their files. Axes of one entry are left out."""
    if len({(part.shape, part.dtype) for part in parts}) != 1:
        raise InputError(
            f"The volumes in {location.name} differ in size. Choose one by its path, with --series."
        )
    kept = {letter: size for letter, size in leading.items() if size > 1}
    files = list(dict.fromkeys([location, *(part.location for part in parts)]))
    return Stacked(tuple(kept.values()), parts), "".join(kept) + "zyx", files


def _read_big_data_viewer(
    file: Any, location: Location, series: int | str | None, description: ElementTree.Element | None
) -> Dataset:
    setups = _numbered(file, r"s(\d+)")
    listed = [] if description is None else description.iterfind(".//ViewSetup")
    described = {int(setup.findtext("id", "0")): setup for setup in listed}
    elements = [described.get(int(setup[1:]), ElementTree.Element("ViewSetup")) for setup in setups]
    times = [file[name] for name in _numbered(file, r"t(\d+)")]
    volumes = [[time[f"{setup}/0/cells"] for time in times if setup in time] for setup in setups]
    names = [
        element.findtext("name") or setup for element, setup in zip(elements, setups, strict=True)
    ]
    index = choose_series(names, [found[0].shape if found else () for found in volumes], series)
    parts = [Hdf5Pixels(volume, unsigned=True) for volume in volumes[index]]
    pixels, axes, files = _stack({"t": len(parts)}, parts, location)
    unit = elements[index].findtext("voxelSize/unit")
    sizes = elements[index].findtext("voxelSize/size", "").split()
    steps = {axis: Step(size, unit) for axis, size in zip("xyz", sizes, strict=False)}
    return Dataset({"": Image(pixels, axes, steps, names[index])}, files)


def _text(file: Any, group: str, name: str) -> str:
    """An Imaris attribute, which is an array of single characters."""
    value = file[group].attrs.get(name, "") if group in file else ""
    joined = (
        b"".join(np.ravel(value)) if np.asarray(value).dtype.kind == "S" else str(value).encode()
    )
    return joined.decode(errors="replace").strip("\0 ")


def _read_imaris(file: Any, location: Location, series: int | str | None) -> Dataset:
    level = file["DataSet/ResolutionLevel 0"]
    times = [level[name] for name in _numbered(level, r"TimePoint (\d+)")]
    names = _numbered(times[0], r"Channel (\d+)")
    first = times[0][names[0]]
    shape = tuple(
        min(int(_text(first, ".", f"ImageSize{letter}") or padded), padded)
        for letter, padded in zip("ZYX", first["Data"].shape, strict=True)
    )
    parts = [Hdf5Pixels(time[name]["Data"], shape) for time in times for name in names]
    pixels, axes, files = _stack({"t": len(times), "c": len(names)}, parts, location)
    channels = []
    for group in (f"DataSetInfo/{name}" for name in names):
        colour = [255 * float(part) for part in _text(file, group, "Color").split()]
        channels.append(channel(_text(file, group, "Name"), colour or None))
    image = Image(pixels, axes, _imaris_steps(file, shape), channels=tuple(channels))
    return single_series(series, image, files)


def _imaris_steps(file: Any, shape: Shape) -> dict[str, Step]:
    unit = _text(file, "DataSetInfo/Image", "Unit") or "um"
    steps = {}
    for number, (letter, size) in enumerate(zip("xyz", shape[::-1], strict=True)):
        start, end = (
            float(_text(file, "DataSetInfo/Image", f"Ext{e}{number}") or 0) for e in ("Min", "Max")
        )
        step = (end - start) / size
        # Extents are the volume's edges, and a translation is the first voxel's centre.
        steps[letter] = Step(step, unit, start + step / 2)
    return steps
