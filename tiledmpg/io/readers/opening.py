"""Recognise an input by its content, and hand it to its reader, or else to a plugin of bioio."""

import contextlib
import functools
import glob
import importlib.metadata
import pkgutil
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from tiledmpg.core.boxes import corner_of, pieces, relative_to
from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array, Box
from tiledmpg.io.image.axes import NotDepth
from tiledmpg.io.image.file_pixels import OpenedOnDemand
from tiledmpg.io.image.image import AxisStep, Dataset, Image, channel
from tiledmpg.io.image.limits import check_dtype, check_size
from tiledmpg.io.image.series import Listed, Wanted, choose_series
from tiledmpg.io.readers.formats import (
    COMPANION,
    ONLY_FOR_PLUGINS,
    READERS,
    START_BYTES,
    Reader,
    check_is_local,
    importing,
)
from tiledmpg.io.storage.faults import decoding, is_storage_fault, reading, refusal_text
from tiledmpg.io.storage.locate import matches
from tiledmpg.io.storage.location import JOB_FOLDER, Location, install_command

_NAMES = {"M": "tile", "V": "view", "R": "angle", "A": "angle", "B": "series", "P": "position"}


def open_dataset(
    location: Location, series: Wanted = None, *, forbidden_is_absent: bool = False
) -> Dataset:
    """Read an input's metadata. Whatever is wrong with it becomes an `InputError`."""
    open_input = functools.partial(_open_or_refuse, series=series)
    with reading(location, InputError):
        dataset = location.opened_as_input(open_input, forbidden_is_absent)
    for image in dataset.images.values():
        check_dtype(image.pixels.dtype, location.name)
        check_size(image.pixels.shape, image.pixels.dtype, location.name)
    return dataset


def path_inside(path: str) -> str:
    """What an input's path may name inside its file, as "a/b" of `file.h5/a/b`; or nothing."""
    suffixes = (suffix for reader in READERS if reader.has_paths for suffix in reader.suffixes)
    found = re.match(rf".*(?:{'|'.join(map(re.escape, suffixes))})[:/]+(.*)", path, re.I | re.S)
    return found[1] if found else ""


def _open_or_refuse(location: Location, series: Wanted) -> Dataset:
    try:
        return _open(location, series)
    except (ImportError, InputError, MemoryError, NameError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        if is_storage_fault(error):
            raise
        raise InputError(refusal_text(location.name, error)) from error


def _open(location: Location, series: Wanted) -> Dataset:
    # These go first: a web server can serve files without being able to list their folder.
    try:
        dataset = _first_read(_taking("path"), location, series)
    except (InputError, OSError):
        # Nothing lies inside a file, whatever a server answers when it is asked.
        if location.is_folder() or not _is_file(location):
            raise
        dataset = None
    if dataset is not None:
        return dataset
    if location.is_folder():
        return _open_folder(location, series)
    if (inside := _path_inside_a_file(location)) is not None:
        reader, file, path = inside
        return _load(reader, file)(file, series, path)
    if location.exists():
        return _open_file(location, series)
    if glob.has_magic(location.path) and (stack := _stack_among(matches(location))):
        return _load(stack[0], location)(stack[1], series)
    raise InputError(f"The input {location} does not exist. Check the path.")


def _is_file(location: Location) -> bool:
    with contextlib.suppress(PermissionError):
        return location.exists()
    return False


def _open_folder(location: Location, series: Wanted) -> Dataset:
    names = location.names()
    if JOB_FOLDER in names:
        raise InputError(f"{location} is an unfinished output. Run its command again to finish it.")
    if dataset := _first_read(_taking("folder"), location, series):
        return dataset
    held = [location / name for name in names]
    heads = _ending_in(held, tuple(suffix for reader in READERS for suffix in reader.heads))
    # TIFFs are no stack if a companion says how they belong together.
    companions = _ending_in(heads, (COMPANION,))
    if len(companions) != 1 and (stack := _stack_among(held)):
        reader, files = stack
        if len(files) == 1:
            return _open_file(files[0], series)
        return _load(reader, location)(files, series)
    if len(heads := companions or heads) == 1:
        dataset = _open_file(heads[0], series)
        return replace(dataset, files=list(dict.fromkeys([*dataset.files, *heads])))
    if dataset := read_by_plugin(location, series):
        return dataset
    raise InputError(f"{location} is not a Zarr dataset and holds no image planes. Check the path.")


def _open_file(location: Location, series: Wanted) -> Dataset:
    with location.open() as file:
        start = file.read(START_BYTES)
    name = location.name.lower()
    fitting = [r for r in _taking("file") if name.endswith(r.suffixes)]
    fitting += [r for r in _taking("file") if start.startswith(r.magic, r.magic_at)]
    own = [] if name.endswith(ONLY_FOR_PLUGINS) else fitting[:1]
    if dataset := _first_read(own, location, series) or read_by_plugin(location, series):
        return dataset
    *others, last = dict.fromkeys(reader.name for reader in READERS)
    raise InputError(
        f"{location.name} is {'of an unsupported format' if start else 'empty'}. "
        f"Give {', '.join(others)} or {last}. Other formats are read by bioio, if its plugin for "
        f"them is installed too. {install_command('bioio')}"
    )


def _first_read(readers: Sequence[Reader], location: Location, series: Wanted) -> Dataset | None:
    found = (_load(reader, location)(location, series) for reader in readers)
    return next(filter(None, found), None)


def _taking(kind: str) -> list[Reader]:
    return [reader for reader in READERS if reader.takes == kind]


def _load(reader: Reader, location: Location) -> Callable[..., Dataset]:
    if reader.extra:
        check_is_local(location)
    with importing(reader.extra, location) if reader.extra else contextlib.nullcontext():
        function: Callable[..., Dataset] = pkgutil.resolve_name(f"{__package__}.{reader.function}")
    return function


def _ending_in(files: Sequence[Location], suffixes: tuple[str, ...]) -> list[Location]:
    """Hidden files are left out."""
    return [f for f in files if f.name.lower().endswith(suffixes) and not f.name.startswith(".")]


def _stack_among(files: Sequence[Location]) -> tuple[Reader, list[Location]] | None:
    found = ((reader, _ending_in(files, reader.suffixes)) for reader in _taking("files"))
    return next((stack for stack in found if stack[1]), None)


def _path_inside_a_file(location: Location) -> tuple[Reader, Location, str] | None:
    """Split `file.h5/a/b`, `file.h5:/a/b` or `file.h5::a/b`."""
    for reader in (reader for reader in READERS if reader.has_paths):
        for suffix in reader.suffixes:
            end = location.path.lower().rfind(suffix) + len(suffix)
            file, inside = replace(location, path=location.path[:end]), location.path[end:]
            goes_on = end >= len(suffix) and inside.startswith(("/", ":"))
            if goes_on and file.exists() and not file.is_folder():
                return reader, file, "/" + inside.lstrip(":/")
    return None


class PluginPixels(OpenedOnDemand):
    """A scene. It is read one chunk of the plugin's at a time, which may be a whole volume."""

    def __init__(self, location: Location, scene: int) -> None:
        self._location, self._scene = location, scene
        lazy = self.opened.dask_data
        self._kept = [a for a, size in enumerate(lazy.shape) if size > 1 or self.order[a] in "YX"]
        chunks = [lazy.chunksize[axis] for axis in self._kept]
        super().__init__([lazy.shape[axis] for axis in self._kept], lazy.dtype, chunks)

    @property
    def order(self) -> str:
        """bioio's letters for all its axes."""
        return str(self.opened.dims.order)

    @property
    def names(self) -> list[str]:
        letters = (self.order[axis] for axis in self._kept)
        return [a.lower() if a in "TCZYXS" else _NAMES.get(a, NotDepth(a.lower())) for a in letters]

    def open(self) -> Any:
        import bioio

        image = bioio.BioImage(self._location.path)
        image.set_scene(self._scene)
        return image

    def read(self, box: Box, out: Array) -> None:
        with self.lock, decoding():
            lazy = self.opened.dask_data
            lazy = lazy[tuple(slice(None) if a in self._kept else 0 for a in range(lazy.ndim))]
            for piece in pieces(box, self.chunks):
                pixels = lazy[piece].compute(scheduler="sync", callbacks=())
                out[relative_to(piece, corner_of(box))] = pixels


def read_by_plugin(location: Location, wanted: Wanted) -> Dataset | None:
    if not location.is_local or not importlib.metadata.entry_points(group="bioio.readers"):
        return None
    with importing("bioio", location):
        import bioio
        from bioio_base.exceptions import UnsupportedFileFormatError
    try:
        scenes = bioio.BioImage(location.path).scenes
    except UnsupportedFileFormatError:
        return None

    def read(index: int) -> Dataset:
        pixels = PluginPixels(location, index)
        found = pixels.opened
        steps = {a.lower(): AxisStep(getattr(found.physical_pixel_sizes, a), "um") for a in "ZYX"}
        steps["t"] = AxisStep(found.time_interval and found.time_interval.total_seconds(), "s")
        # bioio makes up names of this form.
        names = ("" if str(name).startswith("Channel:") else name for name in found.channel_names)
        image = Image(
            pixels,
            pixels.names,
            steps,
            str(scenes[index]),
            tuple(map(channel, names)),
            is_rgb=dict(zip(pixels.names, pixels.shape, strict=True)).get("s") in (3, 4),
        )
        lost = "bioio read the input, so any colours of channels and stage position are dropped"
        return Dataset({"": image.warning(lost)}, [location])

    return choose_series([Listed(str(name), ()) for name in scenes], wanted, read)
