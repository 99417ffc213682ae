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
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, ClassVar, Literal, NamedTuple, Self

from tiledmpg.core.values import T
from tiledmpg.io.storage import disk
from tiledmpg.io.storage.disk import can_flush_disk, flush_disk, flush_file, flush_folder
from tiledmpg.io.storage.faults import retried, with_retries

Kind = Literal["file", "folder", "link"]

LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")  # file browsers leave these behind
JOB_FOLDER = ".tiledmpg"  # in an unfinished output

_FILES_WORTH_A_SHARED_FLUSH = 32


class Stamp(NamedTuple):
    """A file's size, and a mark that changes when it is written.

    Two files may share both, as those out of one archive do. No other file has its `identity`,
    nor has this one once it is written. That is empty where the storage gives no such thing.
    """

    size: int
    mark: str
    identity: str = ""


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
        return os.path.basename(self.path.rstrip("/" + os.sep))

    @property
    def parent(self) -> "Location":
        return Location(str(Path(self.path).parent))

    def beside(self, suffix: str) -> Self:
        """The place whose name is this one's with a suffix."""
        return replace(self, path=self.path + suffix)

    def opened_as_input(
        self, open_input: Callable[["Location"], T], forbidden_is_absent: bool
    ) -> T:
        """What a function makes of this place, whose server may refuse what it lacks."""
        return with_retries(lambda: open_input(self), was_there=False)

    def refusals_warning(self) -> str | None:
        """What to tell the user if, while this input is opened, refusals are taken for absence."""
        return None

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this place or lies inside it, also by way of links."""
        return other.is_local and self.inode() in other.inodes_upwards()

    def inode(self) -> object | None:
        """What a local place is, however it is spelled; None if nothing is there."""
        if (status := disk.status_of(self.path)) is None:
            return None
        # Some mounts of object stores number no file.
        return (status.st_dev, status.st_ino) if status.st_ino else self.real().path

    def inodes_upwards(self) -> set[object]:
        """The `inode` of a local place, and of each folder that really holds it."""
        return {Location(path).inode() for path in disk.upwards(self.real().path)} - {None}

    def real(self) -> "Location":
        """The same place, by a path without links."""
        if not self.is_local:
            return self
        nearest = next(place for place in disk.upwards(self.path) if disk.status_of(place))
        real = with_retries(lambda: os.path.realpath(nearest, strict=True))
        return Location(os.path.normpath(os.path.join(real, os.path.relpath(self.path, nearest))))

    def link_target(self) -> "Location | None":
        """What a local link names, which may be another link; None for any other place."""
        status = disk.status_of(self.path, follow_links=False) if self.is_local else None
        if status is None or not stat.S_ISLNK(status.st_mode):
            return None
        named = with_retries(lambda: os.readlink(self.path))
        return Location(os.path.join(self.parent.real().path, named))

    def exists(self) -> bool:
        return self.stamp() is not None

    def is_folder(self) -> bool:
        return (status := disk.status_of(self.path)) is not None and stat.S_ISDIR(status.st_mode)

    def is_behind_broken_link(self) -> bool:
        """Whether it is absent only because a link on the way to it leads nowhere."""
        for place in disk.upwards(self.path):
            if (status := disk.status_of(place, follow_links=False)) is not None:
                return stat.S_ISLNK(status.st_mode) and disk.status_of(place) is None
        return False

    def present(self, keys: Iterable[str]) -> Iterator[str]:
        """The files in this folder that are not plainly absent. A broken link may hide one."""
        is_hiding = functools.cache(lambda folder: (self / folder).is_behind_broken_link())
        for key in keys:
            status = disk.status_of(f"{self.path}/{key}", follow_links=False)
            if status or is_hiding(key.rpartition("/")[0]):
                yield key

    def names(self) -> list[str]:
        """What the folder holds, sorted; nothing if there is no such folder."""
        return disk.names_in(self.path)

    @retried
    def entries(self) -> dict[str, Kind]:
        try:
            with os.scandir(self.path) as listed:
                return dict(sorted((entry.name, _kind(entry)) for entry in listed))
        except disk.NOT_FOUND:
            return {}

    def below(self, key: str) -> Iterator[tuple[str, Kind]]:
        """An entry of this folder and all that it holds, a folder last. Links are not followed."""
        place = self / key
        if place.link_target() is not None:
            yield key, "link"
        elif place.is_folder():
            yield from _inside(self, key)
        elif place.exists():
            yield key, "file"

    def stamp(self) -> Stamp | None:
        status = disk.status_of(self.path)
        return None if status is None else _stamp(status)

    def size(self) -> int:
        """The file's bytes; 0 if it is absent."""
        return stamp.size if (stamp := self.stamp()) else 0

    def walk(self) -> Iterator[tuple[str, Stamp]]:
        """Every file at or below this place, by relative key, in an order that must stay."""
        if (status := disk.status_of(self.path)) is None:
            return
        if stat.S_ISDIR(status.st_mode):
            yield from _files_below(self.path.rstrip("/"), "")
        else:
            yield "", _stamp(status)

    @retried
    def open(self) -> IO[bytes]:
        return open(self.path, "rb")

    @retried
    def fetch(self, start: int = 0, stop: int | None = None) -> bytes | None:
        """The file's bytes, sliced; None if there is no such file."""
        try:
            with open(self.path, "rb", buffering=0 if stop is None else disk.BUFFER_BYTES) as file:
                if start:
                    file.seek(start if start > 0 else max(file.seek(0, os.SEEK_END) + start, 0))
                return file.read(-1 if stop is None else stop - start)
        except disk.NOT_FOUND:
            return None

    def fetch_once(self) -> bytes:
        """A small file's bytes, without waiting for a server to think again."""
        return self.read()

    @retried
    def read(self) -> bytes:
        """The whole of a file that must be there."""
        if (data := self.fetch()) is None:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), self.path)
        return data

    @retried
    def write(self, data: Any, scratch: "Location", *, replace: bool = True) -> None:
        """Store a file whole and durably, or not at all. `scratch` is a folder on the same disk."""
        disk.make_folder(scratch.path)
        draft = scratch / uuid.uuid4().hex
        try:
            disk.write_draft(draft.path, data)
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
        disk.make_folder(scratch.path)
        stem = f"{scratch.path}/{uuid.uuid4().hex}"
        drafts = {f"{self.path}/{key}": f"{stem}-{number}" for number, key in enumerate(files)}
        try:
            for draft, data in zip(drafts.values(), files.values(), strict=True):
                disk.write_draft(draft, data)
            flush_disk(scratch.path)
            disk.make_folder(self.path)
            for folder in dict.fromkeys(above for key in files for above in with_parents(key)[:-1]):
                disk.add_folder(f"{self.path}/{folder}")
            for path in list(drafts):
                disk.move(drafts[path], path)
                del drafts[path]
            flush_disk(scratch.path)
        finally:
            for draft in drafts.values():
                with contextlib.suppress(OSError):
                    os.unlink(draft)

    def adopt(self, draft: "Location") -> None:
        """Move a finished local file here, durably."""
        flush_file(draft.path)
        disk.make_folder(self.parent.path)
        disk.move(draft.path, self.path)
        flush_folder(self.parent.path)

    def _adopt_if_absent(self, draft: "Location") -> None:
        flush_file(draft.path)
        disk.make_folder(self.parent.path)
        try:
            os.link(draft.path, self.path)
        except FileExistsError:
            pass
        except OSError:  # the file system has no hard links
            if not self.exists():
                os.replace(draft.path, self.path)
        flush_folder(self.parent.path)

    def move_to(self, target: "Location") -> None:
        """Move a file, or all that a folder holds. After a crash, the same call does the rest."""
        if self.is_folder() and target.is_folder():
            for name in self.names():
                (self / name).move_to(target / name)
            self.remove_if_empty()
            return
        disk.make_folder(target.parent.path)
        try:
            disk.move(self.path, target.path)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            shutil.move(self.path, target.path)
        flush_folder(target.parent.path)

    @retried
    def remove(self) -> None:
        """Delete the file, if it is there. Nothing deletes a folder with what it holds."""
        with contextlib.suppress(*disk.NOT_FOUND):
            os.unlink(self.path)

    @retried
    def remove_if_empty(self) -> None:
        """Delete the folder, if it is there and holds nothing."""
        try:
            os.rmdir(self.path)
        except OSError as error:
            if error.errno not in (errno.EEXIST, errno.ENOENT, errno.ENOTDIR, errno.ENOTEMPTY):
                raise

    def remove_all(
        self, keys: Sequence[str], is_due: Callable[[str], bool] = lambda _: True
    ) -> None:
        """Delete files in this folder, by key, each if it `is_due` at that moment.

        A key that ends in "/" is a folder's, which goes if it is empty.
        """
        for key in keys:
            if key.endswith("/"):
                (self / key[:-1]).remove_if_empty()
            elif is_due(key):
                (self / key).remove()


def is_litter(name: str) -> bool:
    """Whether a file is one that file browsers leave behind. macOS adds one beside each file."""
    return name in LITTER or name.startswith("._")


def install_command(extra: str) -> str:
    return f'Install it with: pip install "tiledmpg[{extra}]"'


def _inside(root: Location, folder: str) -> Iterator[tuple[str, Kind]]:
    for name, kind in (root / folder).entries().items():
        key = f"{folder}/{name}"
        yield from _inside(root, key) if kind == "folder" else [(key, kind)]
    yield folder, "folder"


def _files_below(folder: str, prefix: str) -> Iterator[tuple[str, Stamp]]:
    for name in disk.names_in(folder or "/"):
        if (status := disk.status_of(path := f"{folder}/{name}")) is None:
            continue
        if stat.S_ISDIR(status.st_mode):
            yield from _files_below(path, f"{prefix}{name}/")
        else:
            yield prefix + name, _stamp(status)


def _stamp(status: os.stat_result) -> Stamp:
    identity = f"{status.st_ino} {status.st_ctime_ns}" if status.st_ino else ""
    return Stamp(status.st_size, str(status.st_mtime_ns), identity)


def _kind(entry: os.DirEntry[str]) -> Kind:
    return "link" if entry.is_symlink() else "folder" if entry.is_dir() else "file"


def with_parents(key: str) -> list[str]:
    """A key, after each folder that is above it."""
    return list(itertools.accumulate(key.split("/"), "{}/{}".format))
