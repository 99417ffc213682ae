"""What a quoted pattern names. `glob` would take a folder that cannot be read for an empty one."""

import fnmatch
import glob
from collections.abc import Callable, Iterator

from tiledmpg.io.storage.location import Location

Descent = Callable[[Location], bool]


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
