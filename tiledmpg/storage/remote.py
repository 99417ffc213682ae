"""Files and folders behind an fsspec URL, under the rules of `Location`.

fsspec's `exists`, `isdir`, `find` and `walk` take errors for absence, so they are not used.
"""

import contextlib
import errno
import functools
import io
import itertools
import posixpath
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, fields, replace
from http import HTTPStatus
from typing import IO, Any, ParamSpec, TypeVar

import fsspec

from tiledmpg.aliases import Json
from tiledmpg.storage.location import Location, Stamp
from tiledmpg.storage.retries import retried

T = TypeVar("T")
P = ParamSpec("P")

_BLOCK_BYTES = 2**20
_ASKED_AT_ONCE = 16
_NO_SUCH_FILE = "tiledmpg-no-such-file"
_CLIENTS = ("aiohttp", "botocore", "aiobotocore")  # their errors are no `OSError`
_ERRNO_OF_TYPE = ((FileNotFoundError, errno.ENOENT), (PermissionError, errno.EACCES))
_ERRNO_OF_STATUS: dict[int, int] = {
    HTTPStatus.UNAUTHORIZED: errno.EACCES,
    HTTPStatus.FORBIDDEN: errno.EACCES,
    HTTPStatus.NOT_FOUND: errno.ENOENT,
    HTTPStatus.REQUEST_TIMEOUT: errno.EIO,
    HTTPStatus.TOO_MANY_REQUESTS: errno.EIO,
    HTTPStatus.NOT_IMPLEMENTED: errno.EINVAL,
}


@contextlib.contextmanager
def with_os_errors() -> Iterator[None]:
    """Callers know of one kind of I/O error, wherever a file lies: a numbered `OSError`."""
    try:
        yield
    except Exception as error:
        if isinstance(status := getattr(error, "status", None), int):
            is_refusal = HTTPStatus.BAD_REQUEST <= status < HTTPStatus.INTERNAL_SERVER_ERROR
            number = _ERRNO_OF_STATUS.get(status, errno.EINVAL if is_refusal else errno.EIO)
            raise _os_error(number, f"The server answered {error}") from error
        if isinstance(error, OSError) and error.errno is not None:
            raise
        for kind, number in _ERRNO_OF_TYPE:
            if isinstance(error, kind):
                error.errno = number
                raise
        is_os_error = isinstance(error, OSError)
        if not is_os_error and type(error).__module__.partition(".")[0] not in _CLIENTS:
            raise
        cause = str(error) or type(error).__name__
        raise _os_error(errno.EIO, f"The object store failed ({cause})") from error


def _os_error(number: int, text: str) -> OSError:
    """Of the number's own class, but without the number in its text."""
    error = type(OSError(number, text))(text)
    error.errno = number
    return error


def _request(function: Callable[P, T]) -> Callable[P, T]:
    return retried(with_os_errors()(function))


@dataclass(frozen=True)
class RemoteLocation(Location):
    """A URL. Listings are never cached, because other workers write there too.

    The `query` of a web address goes with each request. It may be a secret, so it is never shown.
    """

    query: str = field(default="", repr=False)
    is_input: bool = field(default=False, compare=False)
    is_local = False

    @functools.cached_property
    def _resolved(self) -> tuple[Any, str]:
        resolved: tuple[Any, str] = fsspec.url_to_fs(self.path, use_listings_cache=False)
        return resolved

    @property
    def _fs(self) -> Any:
        return self._resolved[0]

    @property
    def _key(self) -> str:
        return self._resolved[1]

    def __truediv__(self, key: str) -> Location:
        child = super().__truediv__(key)
        # Older releases of fsspec would make a new client for each thread that asks for one.
        if key:
            vars(child)["_resolved"] = (self._fs, f"{self._key.rstrip('/')}/{key}")
        return child

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, each.name) for each in fields(self))

    @property
    def parent(self) -> Location:
        return replace(self, path=self.path.rsplit("/", 1)[0])

    def as_input(self) -> Location:
        return replace(self, is_input=True)

    def hides_absence(self) -> bool:
        try:
            (replace(self, is_input=False) / _NO_SUCH_FILE).fetch()
        except PermissionError:
            return True
        return False

    def holds(self, other: Location) -> bool:
        return f"{other.path}/".startswith(f"{self.path}/")

    def is_folder(self) -> bool:
        if (info := self._info_unless_forbidden()) is None:
            return False
        # Some tools mark a folder with an empty object of its name.
        return info["type"] == "directory" or (not info["size"] and bool(self.names()))

    def is_behind_broken_link(self) -> bool:
        return False

    def present(self, keys: Iterable[str]) -> Iterator[str]:
        def is_there(key: str) -> bool:
            try:
                return (self / key).fetch(0, 1) is not None  # as a read would ask
            except OSError as error:
                if error.errno == errno.EINVAL:  # an empty file has no first byte
                    return True
                raise

        left = iter(keys)
        yield from filter(is_there, itertools.islice(left, 1))
        with ThreadPoolExecutor(_ASKED_AT_ONCE) as pool:
            while some := list(itertools.islice(left, _ASKED_AT_ONCE)):
                yield from itertools.compress(some, list(pool.map(is_there, some)))

    def names(self) -> list[str]:
        return sorted({name for name, _ in self._entries()} - {""})

    def stamp(self) -> Stamp | None:
        info = self._info()
        return None if info is None else _stamp(info)

    def walk(self) -> Iterator[tuple[str, Stamp]]:
        for info in self._files():
            yield (
                info["name"].removeprefix(self._key).removesuffix(self.query).lstrip("/"),
                _stamp(info),
            )

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_SteadyFile(self._open(), self._key))

    @_request
    def fetch(self, start: int = 0, stop: int | None = None) -> bytes | None:
        part = {"start": start, "end": stop} if start or stop is not None else {}
        if (found := self._unless_absent(lambda url: self._fs.cat_file(url, **part))) is None:
            return None
        data = bytes(found)
        # A web server may ignore the range, and send all of the file.
        is_too_long = start < 0 if stop is None else len(data) > stop - start
        return data[start:stop] if is_too_long else data

    @_request
    def write(self, data: Any, scratch: Location, *, replace: bool = True) -> None:
        # An object store shows an object only once it is whole.
        if replace or not self.exists():
            self._make_parent()
            self._fs.pipe_file(self._key, bytes(data))

    def write_all(self, files: Mapping[str, Any], scratch: Location) -> None:
        with ThreadPoolExecutor(_ASKED_AT_ONCE) as pool:
            list(pool.map(lambda key: (self / key).write(files[key], scratch), files))

    @_request
    def adopt(self, draft: Location) -> None:
        self._make_parent()
        self._fs.put_file(draft.path, self._key)

    @_request
    def remove(self) -> None:
        # One by one, because `rm` would read brackets in a name as a pattern.
        for info in list(self._files()):
            self._remove_file(info["name"])
        if not self._fs.async_impl and self.is_folder():
            self._fs.rm(self._key, recursive=True)

    @_request
    def _remove_file(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._fs.rm_file(key)

    def _make_parent(self) -> None:
        if not self._fs.async_impl:  # object stores have no folders, and would make a bucket
            self._fs.makedirs(posixpath.dirname(self._key), exist_ok=True)

    @_request
    def _open(self) -> Any:
        url = self._key + self.query
        return self._asking_for_size(self._fs.open, url, mode="rb", block_size=_BLOCK_BYTES)

    def _asking_for_size(self, method: Callable[..., T], url: str, **options: Any) -> T:
        return method(url, **options)

    def _unless_absent(self, ask: Callable[[str], T]) -> T | None:
        """Without the right to list, a server may refuse all that it lacks, as S3 does."""
        try:
            with with_os_errors():
                return ask(self._key + self.query)
        except FileNotFoundError:
            return None
        except PermissionError:
            if not self.is_input:
                raise
            try:
                with with_os_errors(), contextlib.suppress(FileNotFoundError):
                    ask(f"{self._key}.{_NO_SUCH_FILE}{self.query}")
            except PermissionError:
                return None
            raise

    @_request
    def _info(self) -> Json | None:
        return self._unless_absent(functools.partial(self._asking_for_size, self._fs.info))

    def _info_unless_forbidden(self) -> Json | None:
        """For what may be a folder. An input's files can be read without it."""
        with self._without_listing():
            return self._info()
        return None

    def _without_listing(self) -> contextlib.suppress:
        return contextlib.suppress(*[PermissionError] * self.is_input)

    @_request
    def _entries(self) -> list[tuple[str, Json]]:
        """What the folder holds, by name. An entry for the place itself has the name ""."""
        listed = []
        absent = contextlib.suppress(FileNotFoundError, NotADirectoryError)
        with self._without_listing(), absent, with_os_errors():
            listed = self._fs.ls(self._key, detail=True)
        paths = (info["name"].rstrip("/") for info in listed)
        names = ("" if path == self._key else posixpath.basename(path) for path in paths)
        return sorted(zip(names, listed, strict=True), key=lambda entry: entry[0])

    def _files(self) -> Iterator[Json]:
        if self.is_folder():
            yield from self._files_inside()
        elif (info := self._info_unless_forbidden()) is not None:
            yield info

    def _files_inside(self) -> Iterator[Json]:
        entries = self._entries()
        yield from (info for name, info in entries if not name or info["type"] != "directory")
        for name, info in entries:
            if name and info["type"] == "directory":
                yield from (self / name)._files_inside()  # type: ignore[attr-defined]


class _SteadyFile(io.RawIOBase):
    """Retries each read. Libraries that parse a file pass over parts that they fail to read."""

    def __init__(self, file: Any, name: str) -> None:
        super().__init__()
        self._file, self.name = file, name

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        with _ranges_required():
            self._file.seek(offset, whence)
        return int(self._file.tell())

    @_request
    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        with _ranges_required():
            data = self._file.read(len(view))
        view[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()


@contextlib.contextmanager
def _ranges_required() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise _os_error(
            errno.EINVAL, f"The server does not send parts of a file: {error}"
        ) from error


def _stamp(info: Json) -> Stamp:
    marks = (info.get(name) for name in ("ETag", "etag", "mtime", "LastModified", "created"))
    return Stamp(int(info.get("size") or 0), str(next(filter(None, marks), "")))
