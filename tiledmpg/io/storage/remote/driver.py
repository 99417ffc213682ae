"""Files and folders behind an fsspec URL, under the rules of `Location`.

fsspec's `exists`, `isdir`, `find` and `walk` take errors for absence, so they are not used.
"""

import contextlib
import errno
import functools
import itertools
import posixpath
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, fields, replace
from typing import IO, Any, NamedTuple, Self
from urllib.parse import quote, unquote

import fsspec

from tiledmpg.core.errors import InputError
from tiledmpg.core.redaction import Url
from tiledmpg.core.values import Json, T
from tiledmpg.io.storage.faults import retried
from tiledmpg.io.storage.location import Kind, Location, Stamp, install_command, with_parents
from tiledmpg.io.storage.remote.calls import BLOCK_BYTES, checked_file, os_error, with_os_errors
from tiledmpg.io.storage.remote.refusals import Refusals

_ASKED_AT_ONCE = 16
_WITHOUT_SUFFIX_RANGES = {"abfs", "az", "adl"}
_MARKS = ("ETag", "etag", "mtime", "LastModified", "created", "Last-Modified")
_EXTRAS = {"s3": "s3", "s3a": "s3", "http": "http", "https": "http"}


class _Resolved(NamedTuple):
    """The driver, and its name for a place, which may hold secrets, up to the query."""

    driver: Any
    key: str
    query: str


@dataclass(frozen=True)
class RemoteLocation(Location):
    """A URL. Listings are never cached, because other workers write there too.

    `login` and `query` go with each request. They are no part of `path`, so they are never shown.
    Only an input has `refusals`.
    """

    login: str = field(default="", repr=False)
    query: str = field(default="", repr=False)
    refusals: Refusals | None = field(default=None, compare=False, repr=False)
    is_local = False

    @property
    def url(self) -> Url:
        """The address with its secrets."""
        return Url(self.path, self.login, self.query)

    @functools.cached_property
    def resolved(self) -> _Resolved:
        """Raises `ImportError` or `ValueError` if no driver takes the URL."""
        driver, key = fsspec.url_to_fs(self.url.revealed(), use_listings_cache=False)
        query = self.query if key.endswith(self.query) else ""
        return _Resolved(driver, key.removesuffix(query), query)

    def __truediv__(self, key: str) -> Self:
        child = replace(self, path=f"{self.path.rstrip('/')}/{key}" if key else self.path)
        # Older releases of fsspec would make a new client for each thread that asks for one.
        if key:
            own = self.resolved
            vars(child)["resolved"] = own._replace(key=f"{own.key.rstrip('/')}/{key}")
        return child

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, each.name) for each in fields(self))

    @property
    def parent(self) -> Self:
        above = self.path.rpartition("/")[0]
        return self if above.endswith(":/") else replace(self, path=above)

    def opened_as_input(self, open_input: Callable[[Location], T], forbidden_is_absent: bool) -> T:
        refusals = Refusals(forbidden_is_absent)
        return refusals.during(functools.partial(open_input, replace(self, refusals=refusals)))

    def refusals_warning(self) -> str | None:
        return self.refusals.warning(self) if self.refusals else None

    def holds(self, other: Location) -> bool:
        return f"{other.path}/".startswith(f"{self.path}/")

    def is_folder(self) -> bool:
        if (info := self._folder_info()) is None:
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
        return sorted(self.entries())

    def entries(self) -> dict[str, Kind]:
        listed = ((name, info["type"] == "directory") for name, info in self._listing() if name)
        return {name: "folder" if is_folder else "file" for name, is_folder in listed}

    @retried
    def stamp(self) -> Stamp | None:
        info = self._file_request(RemoteLocation._info)
        return None if info is None else self._stamp("", info)

    def walk(self) -> Iterator[tuple[str, Stamp]]:
        for info in self._files():
            key = info["name"].removeprefix(self.resolved.key).removesuffix(self.query).lstrip("/")
            yield key, self._stamp(key, info)

    def open(self) -> IO[bytes]:
        options = {"mode": "rb", "block_size": BLOCK_BYTES, "cache_type": "none"}
        return checked_file(retried(self._call)("open", **options), self.url)

    @retried
    def fetch(self, start: int = 0, stop: int | None = None) -> bytes | None:
        if start < 0 and self._lacks_suffix_ranges:
            if (stamp := self.stamp()) is None:
                return None
            start = max(stamp.size + start, 0)
        part = {"start": start, "end": stop} if start or stop is not None else {}
        if (found := self._file_request(lambda place: place._call("cat_file", **part))) is None:
            return None
        data = bytes(found)
        # A web server may ignore the range, and send all of the file.
        is_too_long = start < 0 if stop is None else len(data) > stop - start
        return data[start:stop] if is_too_long else data

    def fetch_once(self) -> bytes:
        return bytes(self._call("cat_file"))

    @retried
    def write(self, data: Any, scratch: Location, *, replace: bool = True) -> None:
        # An object store shows an object only once it is whole.
        if replace or not self.exists():
            self._make_parent()
            self._call("pipe_file", bytes(data))

    def write_all(self, files: Mapping[str, Any], scratch: Location) -> None:
        _side_by_side(lambda key: (self / key).write(files[key], scratch), files)

    @retried
    def adopt(self, draft: Location) -> None:
        self._make_parent()
        with with_os_errors(self.url):
            self.resolved.driver.put_file(draft.path, self.resolved.key)

    def move_to(self, target: Location) -> None:
        assert isinstance(target, RemoteLocation)
        files = {key: stamp.size for key, stamp in self.walk()}
        _side_by_side(lambda key: (self / key)._copy_to(target / key, files[key]), files)
        folders = {f"{above}/" for key in files if key for above in ("", *with_parents(key)[:-1])}
        self.remove_all([*files, *sorted(folders, reverse=True)])

    @retried
    def remove(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._call("rm_file")  # `rm` would read brackets in a name as a pattern

    def remove_if_empty(self) -> None:
        if self._has_folders and self.is_folder() and not self.names():
            retried(self._call)("rmdir")

    def remove_all(
        self, keys: Sequence[str], is_due: Callable[[str], bool] = lambda _: True
    ) -> None:
        files = [key for key in keys if not key.endswith("/")]
        _side_by_side(lambda key: Location.remove_all(self, [key], is_due), files)
        super().remove_all([key for key in keys if key.endswith("/")])

    @property
    def _has_folders(self) -> bool:
        """Object stores have none, and asked for one would make a bucket."""
        return not self.resolved.driver.async_impl

    @property
    def _lacks_suffix_ranges(self) -> bool:
        names = self.resolved.driver.protocol
        return not _WITHOUT_SUFFIX_RANGES.isdisjoint([names] if isinstance(names, str) else names)

    def _call(self, method: str, *arguments: Any, **options: Any) -> Any:
        driver, key, query = self.resolved
        with with_os_errors(self.url):
            return getattr(driver, method)(key + query, *arguments, **options)

    def _make_parent(self) -> None:
        if self._has_folders:
            with with_os_errors(self.url):
                self.resolved.driver.makedirs(posixpath.dirname(self.resolved.key), exist_ok=True)

    @retried
    def _copy_to(self, target: "RemoteLocation", size: int) -> None:
        target._make_parent()
        self._call("cp_file", target.resolved.key)
        # Azure may answer before its copy is made.
        if (stamp := target.stamp()) is None or stamp.size != size:
            raise os_error(errno.EIO, f"The copy of {self} is not complete")

    def _file_request(self, request: Callable[["RemoteLocation"], T]) -> T | None:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return self.refusals.of_file(self, request) if self.refusals else request(self)
        return None

    @retried
    def _folder_request(self, request: Callable[["RemoteLocation"], T]) -> T | None:
        """A request's answer; None if there is no such folder, or an input's may not be listed."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return self.refusals.of_folder(self, request) if self.refusals else request(self)
        return None

    def _info(self) -> Json:
        return dict(self._call("info"))

    def _folder_info(self) -> Json | None:
        return self._folder_request(RemoteLocation._info)

    def _list(self) -> list[Json]:
        with with_os_errors(self.url):
            return list(self.resolved.driver.ls(self.resolved.key, detail=True))

    def _listing(self) -> list[tuple[str, Json]]:
        """What the folder holds, by name. An entry for the place itself has the name ""."""
        listed = self._folder_request(RemoteLocation._list) or []
        paths = (info["name"].rstrip("/") for info in listed)
        names = ("" if path == self.resolved.key else posixpath.basename(path) for path in paths)
        return sorted(zip(names, listed, strict=True), key=lambda entry: entry[0])

    def _files(self) -> Iterator[Json]:
        if self.is_folder():
            yield from self._files_inside()
        elif (info := self._folder_info()) is not None:
            yield info

    def _files_inside(self) -> Iterator[Json]:
        listed = self._listing()
        yield from (info for name, info in listed if not name or info["type"] != "directory")
        for name, info in listed:
            if name and info["type"] == "directory":
                yield from (self / name)._files_inside()

    def _stamp(self, key: str, info: Json) -> Stamp:
        """An entity tag tells the versions of one address apart, and a query may choose another."""
        mark = str(next(filter(None, map(info.get, _MARKS)), ""))
        is_strong = mark in (info.get("ETag"), info.get("etag")) and not mark.startswith("W/")
        identity = f"{self.path}/{key} {mark}" if mark and is_strong and not self.query else ""
        return Stamp(int(info.get("size") or 0), mark, identity)


def _side_by_side(action: Callable[[str], None], keys: Iterable[str]) -> None:
    left = iter(keys)
    with ThreadPoolExecutor(_ASKED_AT_ONCE) as pool:
        while some := list(itertools.islice(left, 64 * _ASKED_AT_ONCE)):
            list(pool.map(action, some))


class WebLocation(RemoteLocation):
    """An HTTP URL. A folder is a page of links."""

    def __truediv__(self, key: str) -> Self:
        return super().__truediv__(quote(key))

    @property
    def name(self) -> str:
        return unquote(super().name)

    def is_folder(self) -> bool:
        info = self._folder_info()
        if info is None or info.get("mimetype", "text/html") != "text/html":
            return False
        is_document = self.name.lower().endswith((".htm", ".html"))
        has_slash = info.get("url", "").partition("?")[0].endswith("/")
        return has_slash or (not is_document and bool(self.names()))

    def _listing(self) -> list[tuple[str, Json]]:
        """A page also links to its parent, to other orders of itself, and to other sites."""
        entries, own = {}, f"{self.resolved.key}/"
        for _, info in super()._listing():
            link = info["name"].removeprefix(own).removeprefix("./").rstrip("/")
            if link not in ("", ".", "..") and not set(link) & set("/?#:"):
                entries[unquote(link)] = info
        return sorted(entries.items())


def locate_url(text: str) -> Location:
    """A missing driver fails here, and not on a worker."""
    url, extra = Url.parse(text), _EXTRAS.get(text.partition("://")[0])
    if url.is_ambiguous:
        raise InputError(
            f"The password in the URL of {url.address} seems to hold a /, ? or #. Write those as "
            "%2F, %3F and %23, and an @ in the path as %40."
        )
    kind = WebLocation if extra == "http" else RemoteLocation
    remote = kind(url.address.rstrip("/"), url.login, url.query)
    try:
        remote.resolved  # noqa: B018
    except Exception as error:  # some drivers log in at once
        fix = install_command(extra) if extra else "Check the URL"
        raise InputError(f"Cannot open {remote}: {url.redact(str(error))}. {fix}.") from None
    return remote
