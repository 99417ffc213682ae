"""From a URL to its `Location`, and what is special about those of the web."""

from typing import Self
from urllib.parse import quote, unquote

from tiledmpg.core.errors import InputError
from tiledmpg.core.redaction import Url
from tiledmpg.core.text import Json
from tiledmpg.io.storage.location import Location, install_command
from tiledmpg.io.storage.remote.driver import RemoteLocation

_EXTRAS = {"s3": "s3", "s3a": "s3", "http": "http", "https": "http"}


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
