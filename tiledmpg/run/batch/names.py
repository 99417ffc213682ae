"""Name each input's output, and refuse names that would spoil another's."""

import os
import re
import unicodedata
from collections.abc import Iterable, Sequence

from tiledmpg.core.errors import InputError
from tiledmpg.io.storage.location import Location
from tiledmpg.io.storage.overlap import find_overlap
from tiledmpg.io.writers.formats import unwritable_text
from tiledmpg.run.batch.entries import Entry
from tiledmpg.run.batch.folder import BatchFolder
from tiledmpg.run.job.output.place import PARTIAL

# Only the last may be any, so that "dose_0.5.tif" and "cell.A.ome.tif" keep what tells them apart.
_INNER = r"\.(?:ome|zarr|n5|companion|nii|tiff?|czi|nd2|lif|lux)"
_OF_A_FILE = re.compile(rf"(?<=.)(?:{_INNER})*\.(?:[a-z][a-z\d]{{0,7}}|3dv?)$", re.IGNORECASE)
_OF_A_FOLDER = re.compile(rf"(?<=.)(?:{_INNER})+$", re.IGNORECASE)


def check_suffix(suffix: object) -> str:
    """It ends each output's name, and so decides the format."""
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
        is_written = (
            path.startswith(inside) and _folded(path[len(inside) :].split("/")[0]) in written
        )
        if is_written or inside.startswith(path):
            raise InputError(
                f"The outputs in {folder} would overlap the input {source}. "
                "Choose another folder or suffix."
            )


def check_inputs_are_safe(
    sources: Iterable[Location], entries: Sequence[Entry], folder: BatchFolder, may_delete: bool
) -> None:
    """Each job guards its own input. This guards all that it reads from the other jobs."""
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
