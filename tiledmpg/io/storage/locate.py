"""What a user's path, URL or pattern names. `glob` would take an unreadable folder for empty."""

import fnmatch
import glob
import os
import re
from collections.abc import Callable, Iterator

from tiledmpg.core.errors import InputError
from tiledmpg.core.redaction import without_secrets
from tiledmpg.core.values import PathLike
from tiledmpg.io.storage.location import Location

_LOCAL_URL = re.compile(r"(?:file|local)://(?:localhost(?=/))?")
_MISTYPED_URL = re.compile(  # with one slash, or with a secret and no scheme
    r"(?:https?|s?ftp|s3a?|gc?s|az|abfss?):/(?!/)|[^/\\:]+:[^/\\]*@[\w.:-]+/|\w[\w-]*\.[\w.:-]+/.*\?\w+="
)
Descent = Callable[[Location], bool]


def locate(path: PathLike | Location) -> Location:
    """The place that a user's path or URL names."""
    if isinstance(path, Location):
        return path
    if not isinstance(path, str | os.PathLike) or not (text := os.fspath(path)) or "\0" in text:
        raise InputError(f"Expected a path or a URL, not {without_secrets(repr(path)):.60}.")
    is_like_url = "://" not in text and _MISTYPED_URL.match(text)
    if is_like_url and not Location(text.split("/")[0]).exists():
        raise InputError(
            "A path looks like a URL without the whole of its start, as when it has passed through "
            "pathlib. Give it as text that begins like https:// or s3://."
        )
    text = text[local.end() :] if (local := _LOCAL_URL.match(text)) else text
    if "://" not in text:
        return Location(os.path.abspath(os.path.expanduser(text)))
    from tiledmpg.io.storage.remote.driver import locate_url

    return locate_url(text)


def matches(pattern: Location, descends: Descent | None = None) -> list[Location]:
    """A folder that is there is taken as it is, brackets or not.

    With `descends`, "**" stands for any depth of the folders that it accepts.
    """
    parent = pattern.parent
    if not glob.has_magic(parent.path) or parent.is_folder():
        folders = [parent]
    elif descends and parent.name == "**":
        tops = [top] if (top := parent.parent).is_folder() else matches(top, descends)
        folders = [folder for top in tops for folder in _with_those_below(top, descends)]
    else:
        folders = matches(parent, descends)
    return [
        folder / name
        for folder in folders
        for name in fnmatch.filter(folder.names(), pattern.name)
        if pattern.name.startswith(".") or not name.startswith(".")
    ]


def _with_those_below(folder: Location, descends: Descent) -> Iterator[Location]:
    yield folder
    for below in (folder / name for name in folder.names() if not name.startswith(".")):
        if below.is_folder() and not below.holds(folder) and descends(below):
            yield from _with_those_below(below, descends)
