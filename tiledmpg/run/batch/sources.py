"""From what the user typed to the batch's inputs, and the names of their outputs."""

import glob
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import PathLike
from tiledmpg.io.image.limits import read_metadata
from tiledmpg.io.readers.folders.file_names import natural_key
from tiledmpg.io.storage.faults import reading
from tiledmpg.io.storage.locate import locate, matches
from tiledmpg.io.storage.location import JOB_FOLDER, LITTER, Location
from tiledmpg.io.storage.overlap import find_overlap
from tiledmpg.io.writers.formats import unwritable_text
from tiledmpg.io.zarr.array import METADATA_FILES
from tiledmpg.run.batch.entries import Entry
from tiledmpg.run.batch.folder import BatchFolder
from tiledmpg.run.job.output.place import PARTIAL

MOST_FILES = 100_000

_QUOTED = re.compile(r"""(["'])(.*)\1|[“„](.*)[”“]""")
# Only the last may be any, so that "dose_0.5.tif" and "cell.A.ome.tif" keep what tells them apart.
_INNER = r"\.(?:ome|zarr|n5|companion|nii|tiff?|czi|nd2|lif|lux)"
_OF_A_FILE = re.compile(rf"(?<=.)(?:{_INNER})*\.(?:[a-z][a-z\d]{{0,7}}|3dv?)$", re.IGNORECASE)
_OF_A_FOLDER = re.compile(rf"(?<=.)(?:{_INNER})+$", re.IGNORECASE)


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
    encodings = ["utf-8", "windows-1252", "latin-1"]
    text = (data and UnicodeDammit(data, user_encodings=encodings).unicode_markup) or ""
    text = text.replace("\ufeff", "").rstrip("\0\x1a")  # as files that were joined have
    if "\0" in text:
        raise InputError(f"The list {file} is not text. Save it as UTF-8, one path on each line.")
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
        is_pattern = glob.has_magic(place.path)
        return place.exists() or bool(is_pattern and matches(place, is_plain_folder))


def check_suffix(suffix: object) -> str:
    """Check the suffix, which ends each output's name and so decides the format."""
    if not isinstance(suffix, str) or not re.fullmatch(r"([^\w/\\\0]|_)[^/\\\0]*|", suffix):
        raise InputError(
            f"suffix must be an ending such as .ome.zarr or _denoised.ome.tif, not {suffix!r}."
        )
    if refusal := unwritable_text(f"name{suffix}"):
        raise InputError(refusal)
    return suffix


def output_names(sources: Sequence[Location], suffix: str) -> dict[str, Location]:
    """Each input, by the name of its output. Many disks do not tell capitals from small letters."""
    named: dict[str, tuple[str, Location]] = {}
    for source in sources:
        name = f"{_stem(source)}{suffix}"
        _, other = named.setdefault(_folded(name), (name, source))
        if other != source:
            raise InputError(
                f"{other} and {source} would both be written to {name}. Rename one, or give "
                "each its own batch and folder."
            )
    return dict(named.values())


def bare_name(name: str) -> str:
    """A file's name without its extensions."""
    return _OF_A_FILE.sub("", name)


def _stem(source: Location) -> str:
    """A folder's name may have a dot for no such reason."""
    of_file, of_folder = bare_name(source.name), _OF_A_FOLDER.sub("", source.name)
    return of_folder if of_file != of_folder and _is_folder(source) else of_file


def check_apart(named: dict[str, Location], folder: Location) -> None:
    """Refuse an input that has the name of an output, or holds the folder, even if it is absent."""
    written = {_folded(each) for name in named for each in (name, name + PARTIAL)}
    inside = f"{_real(folder).rstrip('/')}/"
    for source in named.values():
        path = f"{_real(source).rstrip('/')}/"
        first = path[len(inside) :].split("/")[0]
        is_written = path.startswith(inside) and _folded(first) in written
        if is_written or inside.startswith(path):
            raise InputError(
                f"The outputs in {folder} would overlap the input {source}. "
                "Choose another folder or suffix."
            )


def check_inputs_are_safe(
    sources: Iterable[Location], entries: Sequence[Entry], folder: BatchFolder, may_delete: bool
) -> None:
    """Guard all that each job reads from the other jobs. It guards its own input itself."""
    outputs = [folder.output(entry.name) for entry in entries]
    places = [place for output in outputs for place in (output.location, output.partial)]
    if not (existing := [place for place in places if place.exists()]):
        return
    read = [*sources, *(file for entry in entries for file in (*entry.files, *entry.members))]
    is_thorough = may_delete or any(output.replaces for output in outputs)
    if overlap := find_overlap(existing, read, is_thorough=is_thorough):
        raise InputError(
            f"The output {overlap.output} would overlap the input {overlap.input}, or a link in "
            "it. Choose another folder or suffix."
        )


def _is_folder(source: Location) -> bool:
    try:
        return source.is_folder()
    except OSError:  # opening it will say so, and the rest go on
        return False


def _real(place: Location) -> str:
    return os.path.realpath(place.path).replace(os.sep, "/") if place.is_local else place.path


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
