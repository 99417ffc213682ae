"""From what the user typed to the batch's inputs."""

import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator

from tiledmpg.core.errors import InputError
from tiledmpg.io.image.limits import read_metadata
from tiledmpg.io.readers.folders.file_names import natural_key
from tiledmpg.io.storage.faults import reading
from tiledmpg.io.storage.locate import locate
from tiledmpg.io.storage.location import JOB_FOLDER, LITTER, Location, PathLike
from tiledmpg.io.storage.patterns import matches
from tiledmpg.io.zarr.metadata import METADATA_FILES

MOST_FILES = 100_000

_QUOTED = re.compile(r"""(["'])(.*)\1|[“„](.*)[”“]""")


def expand(
    given: PathLike | Iterable[PathLike], is_own: Callable[[Location], bool]
) -> list[Location]:
    """Each input once, in order. A pattern passes over what `is_own`: the batch wrote that."""
    found: dict[Location, None] = {}
    for entry in [given] if isinstance(given, str | os.PathLike) else given:
        is_marked = isinstance(entry, str) and entry.startswith("@")
        is_list = is_marked and (":/" in str(entry) or not locate(entry).exists())
        for place in _listed(locate(str(entry)[1:])) if is_list else [locate(entry)]:
            found |= dict.fromkeys(_named_by(place, is_own))
            if len(found) > MOST_FILES:
                raise InputError(f"A batch takes at most {MOST_FILES:,} inputs. Split it.")
    if not found:
        raise InputError("The batch has no inputs. Name at least one.")
    return list(found)


def is_plain_folder(place: Location) -> bool:
    """Whether it is a folder of files, rather than Zarr or N5."""
    marks = {*METADATA_FILES, "attributes.json", JOB_FOLDER}
    return place.is_folder() and not marks.intersection(place.names())


def _named_by(place: Location, is_own: Callable[[Location], bool]) -> list[Location]:
    """A plain name stands even if nothing has it, and is then one of the bad files."""
    with reading(place, InputError):
        if not glob.has_magic(place.path) or place.exists():
            return [place]
        found = matches(place, lambda folder: is_plain_folder(folder) and not is_own(folder))
        found = [each for each in found if each.name not in LITTER and not is_own(each)]
    if not found and not {"*", "?"}.isdisjoint(place.path):
        raise InputError(f"Nothing matches the pattern {place}. Check it.")
    return sorted(found, key=lambda each: natural_key(each.path)) or [place]


def _listed(file: Location) -> Iterator[Location]:
    """A relative path is looked for in the current folder, and then beside the list."""
    with reading(file, InputError):
        data = None if file.is_folder() else read_metadata(file)
    if data is None:
        raise InputError(f"The list {file} does not exist. Check the path after the @.")
    from bs4.dammit import UnicodeDammit

    # PowerShell's `>` writes UTF-16, Notepad may add a byte-order mark, and Excel has its own.
    text = UnicodeDammit(data, user_encodings=["utf-8", "windows-1252"]).unicode_markup or ""
    if "\0" in text:
        raise InputError(f"The list {file} is not text. Save it with one path on each line.")
    for line in filter(None, map(str.strip, re.split(r"[\r\n]", text))):
        path = quoted[2] or quoted[3] if (quoted := _QUOTED.fullmatch(line)) else line
        if not path:
            continue
        here = locate(path)
        is_relative = "://" not in path and not os.path.isabs(os.path.expanduser(path))
        places = [here, _beside(file, path)] if is_relative else [here]
        # A file's name may begin with "#", too.
        if (place := next(filter(_names_something, places), None)) or not line.startswith("#"):
            yield place or here


def _beside(file: Location, path: str) -> Location:
    return locate(f"{file.parent}/{path}") if file.is_local else file.parent / path


def _names_something(place: Location) -> bool:
    with reading(place, InputError):
        return place.exists() or bool(
            glob.has_magic(place.path) and matches(place, is_plain_folder)
        )
