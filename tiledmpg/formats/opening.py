"""Recognise an input by its content, and hand it to its reader."""

import glob
import importlib
from dataclasses import replace
from typing import NamedTuple

from tiledmpg.errors import HOW_TO_REPORT, InputError, error_text
from tiledmpg.formats.faults import (
    PROGRAMMING_ERRORS,
    DamagedError,
    is_storage_fault,
    modules_passed,
)
from tiledmpg.formats.image import Dataset
from tiledmpg.formats.limits import check_dtype, check_size
from tiledmpg.formats.location import Location, install_command
from tiledmpg.formats.ome_zarr import read_zarr
from tiledmpg.formats.reading import unreadable_text
from tiledmpg.formats.retries import with_retries
from tiledmpg.formats.zarr_array import Node, read_node

JOB_FOLDER = ".tiledmpg"
TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class _Format(NamedTuple):
    """Modules load only when needed. One that is an `extra` reads only local files."""

    magic: tuple[bytes, ...]
    module: str
    function: str
    extra: str | None = None


_FORMATS = (
    _Format(TIFF_MAGIC, "tiff", "read_tiff"),
    _Format((b"\x89PNG",), "png", "read_png"),
    _Format((b"\x93NUMPY",), "npy", "read_npy"),
    _Format((b"\x89HDF",), "hdf5", "read_hdf5", "hdf5"),
    _Format((b"<?xml", b"\xef\xbb\xbf<?xml", b"<SpimData"), "hdf5", "read_spim_data", "hdf5"),
    _Format((b"\xda\xce\xbe\x0a",), "nikon", "read_nd2", "nd2"),
    _Format((b"ZISRAWFILE",), "zeiss", "read_czi", "czi"),
)
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".ims")


def open_dataset(location: Location, series: int | str | None = None) -> Dataset:
    """Read an input's metadata. Whatever is wrong with it becomes an `InputError`."""
    try:
        dataset = with_retries(lambda: _open_or_refuse(location, series), was_there=False)
    except OSError as error:
        raise InputError(unreadable_text(location, error)) from error
    for image in dataset.images.values():
        check_dtype(image.pixels.dtype, location.name)
        check_size(image.pixels.shape, image.pixels.dtype, location.name)
    return dataset


def _open_or_refuse(location: Location, series: int | str | None) -> Dataset:
    try:
        return _open(location, series)
    except (ImportError, InputError, MemoryError, NameError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        if is_storage_fault(error):
            raise
        raise InputError(_refusal_text(location.name, error)) from error


def _refusal_text(name: str, error: Exception) -> str:
    """A library's own complaint is damage. Where our code trips, either side may be at fault."""
    cause = str(error) if isinstance(error, DamagedError) else error_text(error)
    is_ours = modules_passed(error)[-1].startswith("tiledmpg") or isinstance(
        error, PROGRAMMING_ERRORS
    )
    if isinstance(error, DamagedError) or not is_ours:
        return (
            f"{name} is truncated, damaged or of an unsupported kind ({cause}). "
            "Copy or export it again."
        )
    return (
        f"Cannot make sense of {name} ({cause}). If other programs fail on it too, copy or export "
        f"it again. If not, this is a fault in tiledmpg. {HOW_TO_REPORT}"
    )


def _zarr_node(location: Location) -> Node | None:
    try:
        return read_node(location)
    except OSError:
        # Nothing lies inside a file, whatever a server answers when it is asked.
        if location.exists() and not location.is_folder():
            return None
        raise


def _open(location: Location, series: int | str | None) -> Dataset:
    # Zarr first: a web server can serve its files without being able to list a folder.
    if (node := _zarr_node(location)) is not None:
        return read_zarr(node, series)
    if location.is_folder():
        return _open_folder(location, series)
    if location.exists():
        return _open_file(location, series)
    if (inside := _dataset_in_hdf5(location)) is not None:
        return _open_file(*inside)
    if glob.has_magic(location.path):
        from tiledmpg.formats.planes import plane_files, read_planes

        if files := plane_files(location):
            return read_planes(files, series)
    raise InputError(f"The input {location} does not exist. Check the path.")


def _open_folder(location: Location, series: int | str | None) -> Dataset:
    from tiledmpg.formats.planes import plane_files, read_planes

    names = location.names()
    if JOB_FOLDER in names:
        raise InputError(f"{location} is an unfinished output. Run its command again to finish it.")
    if files := plane_files(location):
        return read_planes(files, series) if len(files) > 1 else _open_file(files[0], series)
    containers = [
        n for n in names if n.lower().endswith((".ims", ".xml")) and not n.startswith(".")
    ]
    if len(containers) == 1:
        dataset = _open_file(location / containers[0], series)
        return replace(
            dataset, files=list(dict.fromkeys([*dataset.files, location / containers[0]]))
        )
    raise InputError(f"{location} is not a Zarr dataset and holds no image planes. Check the path.")


def _open_file(location: Location, series: int | str | None) -> Dataset:
    with location.open() as file:
        start = file.read(16)
    if location.name.lower().endswith(_HDF5_SUFFIXES):
        start = b"\x89HDF"  # its signature may follow a block of the user's
    found = next((kind for kind in _FORMATS if start.startswith(kind.magic)), None)
    if found is None:
        raise InputError(
            f"{location.name} is {'of an unsupported format' if start else 'empty'}. "
            "Give Zarr, TIFF, PNG, .npy, HDF5, ND2, CZI or a folder of planes."
        )
    if found.extra and not location.is_local:
        raise InputError(f"{location.name} can be read only from a file system. Download it first.")
    try:
        module = importlib.import_module(f"tiledmpg.formats.{found.module}")
    except ImportError as error:
        if found.extra is None:
            raise
        raise InputError(
            f"Reading {location.name} needs an extra. {install_command(found.extra)}"
        ) from error
    dataset: Dataset = getattr(module, found.function)(location, series)
    return dataset


def _dataset_in_hdf5(location: Location) -> tuple[Location, str] | None:
    """Split `file.h5/a/b`, `file.h5:/a/b` or `file.h5::a/b`."""
    for suffix in _HDF5_SUFFIXES:
        end = location.path.lower().rfind(suffix) + len(suffix)
        file, inside = type(location)(location.path[:end]), location.path[end:]
        if (
            end >= len(suffix)
            and inside.startswith(("/", ":"))
            and file.exists()
            and not file.is_folder()
        ):
            return file, "/" + inside.lstrip(":/")
    return None
