"""A file or folder, on this machine or behind an fsspec URL."""

import contextlib
import os
import posixpath
import shutil
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

from tiledmpg.aliases import PathLike
from tiledmpg.errors import InputError
from tiledmpg.formats.retries import is_network_error

LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")  # file browsers leave these behind


class Stamp(NamedTuple):
    """A file's size, and a mark that changes when it is written."""

    size: int
    mark: str


@dataclass(frozen=True)
class Location:
    """A local path. It is absolute, so it means the same on every worker."""

    path: str

    def __str__(self) -> str:
        return self.path

    def __truediv__(self, key: str) -> "Location":
        return type(self)(f"{self.path.rstrip('/')}/{key}") if key else self

    @property
    def name(self) -> str:
        """The last part of the path."""
        return Path(self.path).name

    @property
    def parent(self) -> "Location":
        """The folder that holds this."""
        return Location(str(Path(self.path).parent))

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this place or lies inside it, also by way of links."""
        if type(other) is not Location or not self.exists():
            return False
        inner = Path(other.path).resolve()
        return any(
            place.exists() and place.samefile(self.path) for place in (inner, *inner.parents)
        )

    def exists(self) -> bool:
        """Whether there is a file or a folder here."""
        return os.path.exists(self.path)

    def is_folder(self) -> bool:
        """Whether there is a folder here."""
        return os.path.isdir(self.path)

    def names(self) -> list[str]:
        """What the folder holds, sorted; nothing if there is no such folder."""
        try:
            return sorted(os.listdir(self.path))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def stamp(self) -> Stamp | None:
        """None if there is no such file."""
        try:
            status = os.stat(self.path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return Stamp(status.st_size, str(status.st_mtime_ns))

    def walk(self) -> Iterator[tuple[str, Stamp]]:
        """Every file at or below this place, by relative key, in a fixed order."""
        if not self.is_folder() and (stamp := self.stamp()):
            yield "", stamp
            return
        for name in self.names():
            for key, stamp in (self / name).walk():
                yield posixpath.join(name, key).rstrip("/"), stamp

    def open(self) -> IO[bytes]:
        """Open the file for reading."""
        return open(self.path, "rb")

    def read(self) -> bytes:
        """The whole file."""
        with self.open() as file:
            return file.read()

    def write(self, data: Any, scratch: "Location", *, replace: bool = True) -> None:
        """Store a file whole and durably, or not at all. `scratch` is a folder on the same disk."""
        os.makedirs(scratch.path, exist_ok=True)
        draft = scratch / uuid.uuid4().hex
        try:
            with open(draft.path, "wb") as file:
                file.write(data)
            if replace:
                self.adopt(draft)
            else:
                self._adopt_if_absent(draft)
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(draft.path)

    def adopt(self, draft: "Location") -> None:
        """Move a finished local file here, durably."""
        _sync(draft.path)
        _make_folder(self.parent.path)
        os.replace(draft.path, self.path)
        _sync(self.parent.path)

    def _adopt_if_absent(self, draft: "Location") -> None:
        _sync(draft.path)
        _make_folder(self.parent.path)
        try:
            os.link(draft.path, self.path)
        except OSError:  # it exists, or the file system has no hard links
            if not self.exists():
                os.replace(draft.path, self.path)
        _sync(self.parent.path)

    def remove(self) -> None:
        """Delete the file or folder, if it is there."""
        if self.is_folder() and not os.path.islink(self.path):
            shutil.rmtree(self.path, ignore_errors=True)
        else:
            Path(self.path).unlink(missing_ok=True)

    def store(self) -> Any:
        """A read-only Zarr store that is rooted here."""
        from zarr.storage import LocalStore

        return LocalStore(self.path, read_only=True)


@contextlib.contextmanager
def _with_os_errors() -> Iterator[None]:
    """Callers know of one kind of I/O error, wherever a file lies."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) or not is_network_error(error):
            raise
        raise OSError(f"The object store failed ({error})") from error


@dataclass(frozen=True)
class RemoteLocation(Location):
    """A URL. Listings are never cached, because other workers write there too."""

    @property
    def _fs(self) -> Any:
        import fsspec

        return fsspec.core.url_to_fs(self.path, use_listings_cache=False)[0]

    @property
    def _key(self) -> str:
        return str(self._fs._strip_protocol(self.path))

    @property
    def parent(self) -> Location:
        return RemoteLocation(self.path.rsplit("/", 1)[0])

    def holds(self, other: Location) -> bool:
        return f"{other.path}/".startswith(f"{self.path}/")

    @_with_os_errors()
    def exists(self) -> bool:
        return bool(self._fs.exists(self._key))

    @_with_os_errors()
    def is_folder(self) -> bool:
        return bool(self._fs.isdir(self._key))

    @_with_os_errors()
    def names(self) -> list[str]:
        try:
            found = [key.rstrip("/") for key in self._fs.ls(self._key, detail=False)]
        except FileNotFoundError:
            return []
        return sorted({posixpath.basename(key) for key in found if key != self._key})

    @_with_os_errors()
    def stamp(self) -> Stamp | None:
        try:
            return _remote_stamp(self._fs.info(self._key))
        except FileNotFoundError:
            return None

    def walk(self) -> Iterator[tuple[str, Stamp]]:
        if not self.is_folder():
            yield from [("", stamp)] if (stamp := self.stamp()) else []
            return
        with _with_os_errors():
            for _, _, files in self._fs.walk(self._key, detail=True):
                for _, info in sorted(files.items()):
                    yield info["name"].removeprefix(self._key).lstrip("/"), _remote_stamp(info)

    @_with_os_errors()
    def open(self) -> IO[bytes]:
        file: IO[bytes] = self._fs.open(self._key, "rb", block_size=2**20)
        return file

    @_with_os_errors()
    def read(self) -> bytes:
        return bytes(self._fs.cat_file(self._key))

    @_with_os_errors()
    def write(self, data: Any, scratch: Location, *, replace: bool = True) -> None:
        # An object store shows an object only once it is whole.
        if replace or not self.exists():
            self._make_parent()
            self._fs.pipe_file(self._key, bytes(data))

    @_with_os_errors()
    def adopt(self, draft: Location) -> None:
        self._make_parent()
        self._fs.put_file(draft.path, self._key)

    def _make_parent(self) -> None:
        if not self._fs.async_impl:  # object stores have no folders, and would make a bucket
            self._fs.makedirs(self.parent._key, exist_ok=True)  # type: ignore[attr-defined]

    @_with_os_errors()
    def remove(self) -> None:
        # One by one, because `rm` would read brackets in a name as a pattern.
        for key in self._fs.find(self._key):
            with contextlib.suppress(FileNotFoundError):
                self._fs.rm_file(key)
        if not self._fs.async_impl and self.is_folder():
            self._fs.rm(self._key, recursive=True)

    def store(self) -> Any:
        from zarr.storage import FsspecStore

        return FsspecStore.from_url(self.path, read_only=True)


def locate(path: PathLike) -> Location:
    """The place that a user's path or URL names."""
    if not isinstance(path, str | os.PathLike) or not (text := os.fspath(path)):
        raise InputError(f"Expected a path or a URL, not {path!r:.60}.")
    text = text.removeprefix("file://")
    if "://" not in text:
        return Location(os.path.abspath(os.path.expanduser(text)))
    remote = RemoteLocation(text.rstrip("/"))
    try:
        remote._fs  # noqa: B018 (a missing driver should fail here, not on a worker)
    except (ImportError, ValueError) as error:
        fix = install_command("s3") if text.startswith("s3") else "Check the URL"
        raise InputError(f"Cannot open {text}: {error}. {fix}.") from error
    return remote


def install_command(extra: str) -> str:
    """How to get an optional part."""
    return f'Install it with: pip install "tiledmpg[{extra}]"'


def _remote_stamp(info: dict[str, Any]) -> Stamp:
    marks = (info.get(name) for name in ("ETag", "etag", "mtime", "LastModified", "created"))
    return Stamp(int(info.get("size") or 0), str(next(filter(None, marks), "")))


def _make_folder(path: str) -> None:
    if not os.path.isdir(path):
        _make_folder(os.path.dirname(path))
        os.makedirs(path, exist_ok=True)
        _sync(os.path.dirname(path))


def _sync(path: str) -> None:
    """Flush a file or a folder. Some file systems cannot flush folders."""
    is_folder = os.path.isdir(path)
    try:
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        if not is_folder:
            raise
