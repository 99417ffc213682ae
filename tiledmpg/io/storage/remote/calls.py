"""Calls to fsspec's drivers: their errors as numbered `OSError`s without secrets, and whole reads.

Each driver has errors of its own. aiohttp's have a `status`, Azure's a `status_code` and gcsfs's
a `code`. gcsfs raises 403 as a bare `OSError`, and a bad request as a `ValueError`.
"""

import contextlib
import errno
import http.client
import io
from collections.abc import Callable, Iterator
from http import HTTPStatus
from typing import IO, Any

from fsspec.spec import AbstractBufferedFile

from tiledmpg.core.redaction import Url
from tiledmpg.io.storage.faults import PROGRAMMING_ERRORS, RefusedError, retried

_STATUS_NAMES = ("status", "status_code", "code")
_ERRNO_OF_STATUS: dict[int, int] = {
    HTTPStatus.UNAUTHORIZED: errno.EACCES,
    HTTPStatus.FORBIDDEN: errno.EACCES,
    HTTPStatus.NOT_FOUND: errno.ENOENT,
    HTTPStatus.REQUEST_TIMEOUT: errno.EIO,
    HTTPStatus.TOO_MANY_REQUESTS: errno.EIO,
    HTTPStatus.NOT_IMPLEMENTED: errno.EINVAL,
}
_ERRNO_OF_TYPE = (
    (FileNotFoundError, errno.ENOENT),
    (NotADirectoryError, errno.ENOTDIR),
    (IsADirectoryError, errno.EISDIR),
    (PermissionError, errno.EACCES),
    (NotImplementedError, errno.EINVAL),
    (ValueError, errno.EINVAL),
)
BLOCK_BYTES = 2**20


@contextlib.contextmanager
def with_os_errors(url: Url) -> Iterator[None]:
    """Goes around a driver's call. Its own error is dropped, since a traceback would show it."""
    try:
        yield
    except (MemoryError, *PROGRAMMING_ERRORS):
        raise
    except Exception as error:
        raise _translated(_real_error(error), url) from None


def os_error(number: int, text: str) -> OSError:
    """An error of the number's own class, but without the number in its text."""
    error = (RefusedError if number == errno.EACCES else type(OSError(number, text)))(text)
    error.errno = number
    return error


def _real_error(error: BaseException) -> BaseException:
    """fsspec's HTTP driver and adlfs report some refusals and outages as "not found"."""
    cause = error.__cause__
    if not isinstance(error, FileNotFoundError) or cause is None:
        return error
    is_of_a_request = _status_of(cause) or type(cause).__module__.startswith("aiohttp")
    return cause if is_of_a_request or isinstance(cause, ConnectionError | TimeoutError) else error


def _translated(error: BaseException, url: Url) -> OSError:
    if status := _status_of(error):
        is_refusal = status < HTTPStatus.INTERNAL_SERVER_ERROR
        number = _ERRNO_OF_STATUS.get(status, errno.EINVAL if is_refusal else errno.EIO)
        answer = f"{status} {http.client.responses.get(status, '')}".strip()
        return os_error(number, f"The server answered {answer} for {url.address}")
    typed = (number for kind, number in _ERRNO_OF_TYPE if isinstance(error, kind))
    number = next(typed, getattr(error, "errno", None) or errno.EIO)
    cause = " ".join(url.redact(str(error)).split()) or type(error).__name__
    return os_error(number, f"The object store failed for {url.address} ({cause})")


def _status_of(error: BaseException) -> int | None:
    if type(error) is OSError and str(error).startswith("Forbidden"):
        return HTTPStatus.FORBIDDEN.value
    stated = next(filter(None, (getattr(error, name, None) for name in _STATUS_NAMES)), "")
    return int(stated) if str(stated).isdecimal() and int(stated) in range(400, 600) else None


def checked_file(file: Any, url: Url) -> IO[bytes]:
    """A driver's file whose reads are whole or fail. Libraries pass over what they cannot read."""
    raw = _CheckedFile(file, url)
    if raw.size is None or raw.size > BLOCK_BYTES:
        return io.BufferedReader(raw, BLOCK_BYTES)
    with raw:  # in one request, which needs no ranges
        return io.BytesIO(raw.read(raw.size))


class _CheckedFile(io.RawIOBase):
    def __init__(self, file: Any, url: Url) -> None:
        super().__init__()
        self._file, self._url, self._position, self.name = file, url, 0, url.address
        self.size: int | None = file.size if isinstance(file, AbstractBufferedFile) else None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._call(self._file.seek, offset, whence)
        self._position = int(self._file.tell())
        return self._position

    @retried
    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        due = 0 if self.size is None else min(len(view), self.size - self._position)
        self._call(self._file.seek, self._position)
        if not due <= len(data := self._call(self._file.read, len(view))) <= len(view):
            raise os_error(errno.EIO, f"The server sent {len(data):,} bytes in place of {due:,}")
        view[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()

    def _call(self, method: Callable[..., Any], *arguments: int) -> Any:
        with with_os_errors(self._url):
            try:
                return method(*arguments)
            except ValueError as error:
                if isinstance(error, OSError):
                    raise
                raise ValueError(f"its server does not send parts of a file: {error}") from error
