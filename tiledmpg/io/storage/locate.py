"""From a user's path or URL to its `Location`."""

import os
import re

from tiledmpg.core.errors import InputError
from tiledmpg.core.redaction import without_secrets
from tiledmpg.io.storage.location import Location, PathLike

_LOCAL_URL = re.compile(r"(?:file|local)://(?:localhost(?=/))?")
_MISTYPED_URL = re.compile(  # with one slash, or with a secret and no scheme
    r"(?:https?|s?ftp|s3a?|gc?s|az|abfss?):/(?!/)|[^/\\:]+:[^/\\]*@[\w.:-]+/|\w[\w-]*\.[\w.:-]+/.*\?\w+="
)


def locate(path: PathLike | Location) -> Location:
    """The place that a user's path or URL names."""
    if isinstance(path, Location):
        return path
    if not isinstance(path, str | os.PathLike) or not (text := os.fspath(path)) or "\0" in text:
        raise InputError(f"Expected a path or a URL, not {without_secrets(repr(path)):.60}.")
    if (
        "://" not in text
        and _MISTYPED_URL.match(text)
        and not Location(text.split("/")[0]).exists()
    ):
        raise InputError(
            "A path looks like a URL without the whole of its start, as when it has passed through "
            "pathlib. Give it as text that begins like https:// or s3://."
        )
    text = text[local.end() :] if (local := _LOCAL_URL.match(text)) else text
    if "://" not in text:
        return Location(os.path.abspath(os.path.expanduser(text)))
    from tiledmpg.io.storage.remote.web import locate_url  # fsspec takes long to import

    return locate_url(text)
