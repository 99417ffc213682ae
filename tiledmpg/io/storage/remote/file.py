"""An open file on a server. Libraries that parse a file pass over what they fail to read."""

import errno
import io
from collections.abc import Callable
from typing import IO, Any

from fsspec.spec import AbstractBufferedFile

from tiledmpg.core.redaction import Url
from tiledmpg.io.storage.remote.errors import os_error, with_os_errors
from tiledmpg.io.storage.retries import retried

BLOCK_BYTES = 2**20


def checked_file(file: Any, url: Url) -> IO[bytes]:
    """A driver's file, of which each read is whole, or retried, or an error."""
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
