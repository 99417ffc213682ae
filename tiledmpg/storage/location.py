"""A file or folder.

Every call rides out errors that pass. Only "not found" means absent: any other error is raised.
That rules out `os.path.exists`, `isdir`, `glob` and their kin, which answer no to any error.
"""

import contextlib
import errno
import functools
import itertools
import os
import shutil
import stat
import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, ClassVar, NamedTuple

from tiledmpg.aliases import PathLike
from tiledmpg.errors import InputError
from tiledmpg.storage.flushing import can_flush_disk, flush_disk, flush_file, flush_folder
from tiledmpg.storage.retries import retried, with_retries

LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")  # file browsers leave these behind
JOB_FOLDER = ".tiledmpg"  # in an unfinished output

_NOT_FOUND = (FileNotFoundError, NotADirectoryError)
_FILES_WORTH_A_SHARED_FLUSH = 32
_BUFFER_BYTES = 2**13  # given a size, Python does not ask whether a file is a terminal


class Stamp(NamedTuple):
    """A file's size, and a mark that changes when it is written."""

    size: int
    mark: str


@dataclass(frozen=True)
class Location:
    """A local path. It is absolute, so it means the same on every worker."""

    path: str
    is_local: ClassVar[bool] = True

    def __str__(self) -> str:
        return self.path

    def __truediv__(self, key: str) -> "Location":
        path = f"{self.path.rstrip('/')}/{key}" if key else self.path
        return Location(path) if type(self) is Location else replace(self, path=path)

    @property
    def is_on_a_server(self) -> bool:
        """Whether each read is a request. A file in a local archive is neither that nor local."""
        return not self.is_local

    @property
    def name(self) -> str:
        """The last part of the path."""
        return os.path.basename(self.path.rstrip("/" + os.sep))

    @property
    def parent(self) -> "Location":
        """The folder that holds this."""
        return Location(str(Path(self.path).parent))

    def as_input(self) -> "Location":
        """The same place, for reading from a server that may forbid listing it."""
        return self

    def hides_absence(self) -> bool:
        """Whether its server refuses what it lacks, so that a refusal must be taken for absence."""
        return False

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this place or lies inside it, also by way of links."""
        if not other.is_local or (own := _status(self.path)) is None:
            return False
        nearest = next(place for place in _upwards(other.path) if _status(place))
        real = with_retries(lambda: os.path.realpath(nearest, strict=True))
        return any(os.path.samestat(own, at) for at in map(_status, _upwards(real)) if at)

    def exists(self) -> bool:
        """Whether there is a file or a folder here."""
        return self.stamp() is not None

    def is_folder(self) -> bool:
        """Whether there is a folder here."""
        return (status := _status(self.path)) is not None and stat.S_ISDIR(status.st_mode)

    def is_behind_broken_link(self) -> bool:
        """Whether it is absent only because a link on the way to it leads nowhere."""
        for place in _upwards(self.path):
            if (status := _status(place, follow_links=False)) is not None:
                return stat.S_ISLNK(status.st_mode) and _status(place) is None
        return False

    def present(self, keys: Iterable[str]) -> Iterator[str]:
        """Those files in this folder that are not plainly absent. A broken link may hide one."""
        is_hiding = functools.cache(lambda folder: (self / folder).is_behind_broken_link())
        for key in keys:
            if _status(f"{self.path}/{key}", follow_links=False) or is_hiding(
                key.rpartition("/")[0]
            ):
                yield key

    def names(self) -> list[str]:
        """What the folder holds, sorted; nothing if there is no such folder."""
        return _names(self.path)

    def stamp(self) -> Stamp | None:
        """None if there is no such file."""
        status = _status(self.path)
        return None if status is None else _stamp(status)

    def walk(self) -> Iterator[tuple[str, Stamp]]:
        """Every file at or below this place, by relative key, in an order that must stay."""
        if (status := _status(self.path)) is None:
            return
        if stat.S_ISDIR(status.st_mode):
            yield from _files_below(self.path.rstrip("/"), "")
        else:
            yield "", _stamp(status)

    @retried
    def open(self) -> IO[bytes]:
        """Open the file for reading."""
        return open(self.path, "rb")

    @retried
    def fetch(self, start: int = 0, stop: int | None = None) -> bytes | None:
        """The file's bytes, sliced; None if there is no such file."""
        try:
            with open(self.path, "rb", buffering=0 if stop is None else _BUFFER_BYTES) as file:
                if start:
                    file.seek(start if start > 0 else max(file.seek(0, os.SEEK_END) + start, 0))
                return file.read(-1 if stop is None else stop - start)
        except _NOT_FOUND:
            return None

    @retried
    def read(self) -> bytes:
        """The whole of a file that must be there."""
        if (data := self.fetch()) is None:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), self.path)
        return data

    @retried
    def write(self, data: Any, scratch: "Location", *, replace: bool = True) -> None:
        """Store a file whole and durably, or not at all. `scratch` is a folder on the same disk."""
        _make_folder(scratch.path)
        draft = scratch / uuid.uuid4().hex
        try:
            _write_draft(draft.path, data)
            if replace:
                self.adopt(draft)
            else:
                self._adopt_if_absent(draft)
        finally:
            with contextlib.suppress(OSError):
                draft.remove()

    def write_all(self, files: Mapping[str, Any], scratch: "Location") -> None:
        """`write` files into this folder, by key. Many share their flushes, which are the cost."""
        if len(files) < _FILES_WORTH_A_SHARED_FLUSH or not can_flush_disk():
            for key, data in files.items():
                (self / key).write(data, scratch)
            return
        _make_folder(scratch.path)
        stem = f"{scratch.path}/{uuid.uuid4().hex}"
        drafts = {f"{self.path}/{key}": f"{stem}-{number}" for number, key in enumerate(files)}
        try:
            for draft, data in zip(drafts.values(), files.values(), strict=True):
                _write_draft(draft, data)
            flush_disk(scratch.path)
            _make_folder(self.path)
            for folder in dict.fromkeys(above for key in files for above in _folders_above(key)):
                _add_folder(f"{self.path}/{folder}")
            for path in list(drafts):
                _move(drafts[path], path)
                del drafts[path]
            flush_disk(scratch.path)
        finally:
            for draft in drafts.values():
                with contextlib.suppress(OSError):
                    os.unlink(draft)

    def adopt(self, draft: "Location") -> None:
        """Move a finished local file here, durably."""
        flush_file(draft.path)
        _make_folder(self.parent.path)
        _move(draft.path, self.path)
        flush_folder(self.parent.path)

    def _adopt_if_absent(self, draft: "Location") -> None:
        flush_file(draft.path)
        _make_folder(self.parent.path)
        try:
            os.link(draft.path, self.path)
        except FileExistsError:
            pass
        except OSError:  # the file system has no hard links
            if not self.exists():
                os.replace(draft.path, self.path)
        flush_folder(self.parent.path)

    @retried
    def remove(self) -> None:
        """Delete the file or folder, if it is there. Another run may be deleting it too."""
        while (status := _status(self.path, follow_links=False)) is not None:
            with contextlib.suppress(FileNotFoundError):
                (shutil.rmtree if stat.S_ISDIR(status.st_mode) else os.unlink)(self.path)
                return


def locate(path: PathLike | Location) -> Location:
    """The place that a user's path or URL names."""
    if isinstance(path, Location):
        return path
    if not isinstance(path, str | os.PathLike) or not (text := os.fspath(path)) or "\0" in text:
        raise InputError(f"Expected a path or a URL, not {path!r:.60}.")
    text = text.removeprefix("file://")
    if "://" not in text:
        return Location(os.path.abspath(os.path.expanduser(text)))
    from tiledmpg.storage.urls import locate_url

    return locate_url(text)


def install_command(extra: str) -> str:
    """How to get an optional part."""
    return f'Install it with: pip install "tiledmpg[{extra}]"'


@retried
def _status(path: str, *, follow_links: bool = True) -> os.stat_result | None:
    try:
        return os.stat(path, follow_symlinks=follow_links)
    except _NOT_FOUND:
        return None


@retried
def _names(path: str) -> list[str]:
    try:
        return sorted(os.listdir(path))
    except _NOT_FOUND:
        return []


def _files_below(folder: str, prefix: str) -> Iterator[tuple[str, Stamp]]:
    for name in _names(folder or "/"):
        if (status := _status(path := f"{folder}/{name}")) is None:
            continue
        if stat.S_ISDIR(status.st_mode):
            yield from _files_below(path, f"{prefix}{name}/")
        else:
            yield prefix + name, _stamp(status)


def _stamp(status: os.stat_result) -> Stamp:
    return Stamp(status.st_size, str(status.st_mtime_ns))


def _upwards(path: str) -> Iterator[str]:
    """A path, and then each folder above it."""
    yield path
    if (parent := os.path.dirname(path)) != path:
        yield from _upwards(parent)


def _folders_above(key: str) -> Iterator[str]:
    """From the outermost."""
    return itertools.accumulate(key.split("/")[:-1], "{}/{}".format)


def _make_folder(path: str) -> None:
    """With all that is above it, durably."""
    if _status(path) is None:
        _make_folder(os.path.dirname(path))
        _add_folder(path)
        flush_folder(os.path.dirname(path))


@retried
def _add_folder(path: str) -> None:
    with contextlib.suppress(FileExistsError):
        os.mkdir(path)


@retried
def _write_draft(path: str, data: Any) -> None:
    with open(path, "wb", buffering=_BUFFER_BYTES) as file:
        file.write(data)


def _move(draft: str, path: str) -> None:
    with_retries(lambda: os.replace(draft, path), was_there=False)
