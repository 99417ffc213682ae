"""An HDF5 dataset's pixels, and the other files that hold them. HDF5 fills in what those lack."""

import contextlib
import functools
import importlib.util
import itertools
import math
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.io.image.file_pixels import OpenedOnDemand
from tiledmpg.io.readers.formats import importing
from tiledmpg.io.storage.faults import damaged, decoding
from tiledmpg.io.storage.location import Location

_BUILT_IN_FILTERS = {1, 2, 3, 4, 5, 6, 32000}
_DEEPEST_NESTING = 16
_NUMBERED = "%b"  # in a name, it counts the parts
_LONGEST_GAP = 8  # among numbered parts, that is looked across


class Hdf5Pixels(OpenedOnDemand):
    """A dataset. It may be padded past `shape`, or hold the bits of another `dtype`.

    `files` are all that hold its pixels.
    """

    def __init__(self, dataset: Any, shape: Shape | None = None, dtype: Any = None) -> None:
        self.location = Location(str(Path(dataset.file.filename).resolve()))
        self.files = list(dict.fromkeys([self.location, *source_files(dataset)]))
        self._name, self._needs_plugins = dataset.name, _needs_plugins(dataset, self.location)
        super().__init__(shape or dataset.shape, dtype or dataset.dtype, dataset.chunks)

    def open(self) -> Any:
        if self._needs_plugins:
            _load_plugins(self.location)
        return open_hdf5(self.location)

    def read(self, box: Box, out: Array) -> None:
        with decoding():
            stored = self.opened[self._name][box]
        np.copyto(out, stored, casting="unsafe")


def _needs_plugins(dataset: Any, location: Location) -> bool:
    """The sources of a virtual dataset have codecs of their own."""
    listed = dataset.id.get_create_plist()
    numbers = {listed.get_filter(i)[0] for i in range(listed.get_nfilters())} - _BUILT_IN_FILTERS
    if dataset.is_virtual:
        return importlib.util.find_spec("hdf5plugin") is not None
    if not all(map(h5py.h5z.filter_avail, numbers)):
        _load_plugins(location)
    if unknown := [number for number in numbers if not h5py.h5z.filter_avail(number)]:
        raise InputError(
            f"{location.name} is compressed with the HDF5 filter {unknown[0]}, which is "
            "unsupported. Put its plugin in HDF5_PLUGIN_PATH, or export the image with another."
        )
    return bool(numbers) and "hdf5plugin" in sys.modules


def _load_plugins(location: Location) -> None:
    with importing("hdf5", location):
        importlib.import_module("hdf5plugin")


class _Source(NamedTuple):
    """A dataset that a virtual one draws on: its file and all behind that, and what it lacks."""

    files: list[Location]
    shape: Shape = ()
    problem: str | None = None


def open_hdf5(location: Location) -> Any:
    """Open a file without locking, which network file systems often refuse."""
    return h5py.File(location.path, "r", locking=False)


def source_files(dataset: Any, depth: int = 0) -> Iterator[Location]:
    """The files of a virtual dataset, or of external storage. Refuses one that lacks pixels."""
    own = Location(os.path.abspath(dataset.file.filename))
    if depth > _DEEPEST_NESTING:
        raise damaged(own, f"the virtual dataset {dataset.name} leads back to itself")
    yield from _raw_files(dataset, own)
    look_up = functools.cache(functools.partial(_source, dataset, own, depth))
    for mapping in dataset.virtual_sources() if dataset.is_virtual else ():
        for name, path in _parts(mapping, look_up):
            files, shape, problem = look_up(name, path)
            if not problem and not _fills(shape, mapping, dataset.shape):
                problem = f"has only the shape {shape}"
            if problem:
                raise InputError(
                    f"{own.name} needs the dataset {path!r} of {files[0]}, which {problem}. "
                    "Restore it."
                )
            yield from files


def _parts(mapping: Any, look_up: Callable[[str, str], _Source]) -> list[tuple[str, str]]:
    """The file's name and the dataset's path of each. HDF5 ends at a gap among numbered ones."""

    def part(number: int) -> tuple[str, str]:
        name, path = (
            "%".join(piece.replace(_NUMBERED, str(number)) for piece in text.split("%%"))
            for text in (mapping.file_name, mapping.dset_name)
        )
        return name, path

    if part(0) == part(1):
        return [part(0)]
    end = next(number for number in itertools.count() if look_up(*part(number)).problem)
    goes_on = any(not look_up(*part(end + step)).problem for step in range(1, _LONGEST_GAP + 1))
    return [part(number) for number in range(end + goes_on)]


def _source(virtual: Any, own: Location, depth: int, name: str, path: str) -> _Source:
    file = own if name == "." else _find(name, own)
    if file is None:
        return _Source([Location(os.path.join(own.parent.path, name))], problem="does not exist")
    with contextlib.nullcontext(virtual.file) if name == "." else open_hdf5(file) as opened:
        if not isinstance(found := opened.get(path), h5py.Dataset):
            return _Source([file], problem="is not there")
        if found.size and not (found.is_virtual or found.external or found.id.get_storage_size()):
            return _Source([file], problem="was never written")
        linked = Location(os.path.abspath(found.file.filename))
        return _Source([file, linked, *source_files(found, depth + 1)], found.shape)


def _find(name: str, own: Location) -> Location | None:
    """Where HDF5 looks, in its order."""
    is_absolute, beside = os.path.isabs(name), own.parent.path
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", beside)
    folders = [*filter(None, prefixes.split(os.pathsep)), beside, "", own.real().parent.path]
    relative = os.path.basename(name) if is_absolute else name
    paths = [*[name] * is_absolute, *(os.path.join(folder, relative) for folder in folders)]
    places = (Location(os.path.abspath(path)) for path in paths)
    return next((place for place in places if place.exists()), None)


def _fills(shape: Shape, mapping: Any, virtual_shape: Shape) -> bool:
    """Whether a source of this shape has all the pixels that are mapped from it."""
    taken, placed = mapping.src_space, mapping.vspace
    if _is_unlimited(taken):
        return _count_within(taken, shape) >= _count_within(placed, virtual_shape)
    if taken.get_select_type() == h5py.h5s.SEL_ALL:
        return _is_unlimited(placed) or math.prod(shape) == placed.get_select_npoints()
    last = (taken.get_select_bounds() or [()])[-1]
    return not last or (len(last) == len(shape) and bool(np.less(last, shape).all()))


def _is_unlimited(space: Any) -> bool:
    is_regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return is_regular and any(h5py.h5s.UNLIMITED in each for each in space.get_regular_hyperslab())


def _count_within(space: Any, shape: Shape) -> int:
    """How many pixels of a shape a regular selection has."""
    counts, selection = [], space.get_regular_hyperslab()
    for start, stride, count, block, size in zip(*selection, shape, strict=True):
        room = max(size - start, 0)
        whole, rest = divmod(room, stride) if count > 1 else (0, room)
        counts.append(min(whole, count) * block + min(rest, block) * (whole < count))
    return math.prod(counts)


def _raw_files(dataset: Any, own: Location) -> Iterator[Location]:
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", own.parent.path)
    left = dataset.nbytes
    for name, offset, room in dataset.external or ():
        if not (needed := min(room, left)):
            return
        file = Location(os.path.abspath(os.path.join(prefix, name)))
        if (stamp := file.stamp()) is None:
            raise InputError(f"{own.name} needs {file}, which does not exist. Restore it.")
        if stamp.size < offset + needed:
            raise damaged(file, f"{own.name} needs {offset + needed:,} bytes of it")
        left -= needed
        yield file
