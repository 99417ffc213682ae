"""Whether an output would touch what an input reads, by whatever way that is reached."""

import contextlib
import functools
import itertools
import re
import uuid
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from tiledmpg.io.storage.location import Location

PROBE_NAME = re.compile(r"tiledmpg-probe-[0-9a-f]{32}")

_FEW_ENTRIES = 2000


class Overlap(NamedTuple):
    """An output, and an input that is it, holds it or lies in it, or has a link that does."""

    output: Location
    input: Location


def find_overlap(
    outputs: Iterable[Location], inputs: Iterable[Location], *, is_thorough: bool
) -> Overlap | None:
    """The first overlap. Only a search that `is_thorough` follows all links in a large folder."""
    outputs, inputs = list(outputs), list(dict.fromkeys(inputs))
    if overlap := _remote_overlap(outputs, inputs):
        return overlap
    upwards = functools.cache(Location.inodes_upwards)
    own = {output.inode(): output for output in outputs if output.is_local}
    around = {inode: output for output in outputs if output.is_local for inode in upwards(output)}
    for file in (file for file in inputs if file.is_local):
        for place in _reached(file, None if is_thorough else _FEW_ENTRIES):
            # Without the link itself, since it is lost with the folder that holds it.
            holders = {place.inode(), *upwards(place.parent)} - {None}
            inside = (own[inode] for inode in holders if inode in own)
            if output := around.get(place.inode()) or next(inside, None):
                return Overlap(output, file)
    return None


def find_alias(output: Location, inputs: Iterable[Location]) -> Overlap | None:
    """An input that is an existing output under another address, as by a server of its folder.

    No spelling tells, so this puts a file with the output for a moment, and asks for it.
    """
    files = [file for file in inputs if file.is_on_a_server or output.is_on_a_server]
    if not files or not output.exists():
        return None
    name = f"tiledmpg-probe-{uuid.uuid4().hex}"
    if output.is_folder():
        folders = {folder: file for file in files for folder in _with_parents(file)}
        probe, asked = output / name, {folder / name: file for folder, file in folders.items()}
    else:
        probe = output.beside(name)
        asked = {file.beside(name): file for file in files if file.name == output.name}
    if not asked:
        return None
    probe.write(name.encode(), probe.parent)
    try:
        seen = (file for place, file in asked.items() if _holds_text(place, name))
        return next((Overlap(output, file) for file in seen), None)
    finally:
        probe.remove()


def _holds_text(file: Location, text: str) -> bool:
    with contextlib.suppress(OSError):  # most that are asked for lie outside the input
        return file.fetch_once() == text.encode()
    return False


def _remote_overlap(outputs: list[Location], inputs: list[Location]) -> Overlap | None:
    own = {output.path: output for output in outputs if not output.is_local}
    around = {above.path: output for output in own.values() for above in _with_parents(output)}
    for file in (file for file in inputs if own and not file.is_local):
        inside = (own[above.path] for above in _with_parents(file) if above.path in own)
        if output := around.get(file.path) or next(inside, None):
            return Overlap(output, file)
    return None


def _reached(place: Location, most: int | None) -> Iterator[Location]:
    """A local place, and each that its links lead to or through."""
    yield place
    entries = itertools.islice(_entries_below(place), most)
    for link in itertools.chain([place], (entry for entry, is_link in entries if is_link)):
        step: Location | None = link
        while step and (step := step.link_target()):
            yield step


def _entries_below(folder: Location) -> Iterator[tuple[Location, bool]]:
    """All that a folder holds, also behind links, and whether each is one. Shallow ones first."""
    waiting = [folder]
    seen: set[object] = set()
    for place in waiting:
        if not place.is_folder() or place.inode() in seen:
            continue
        seen.add(place.inode())
        with contextlib.suppress(PermissionError):  # then no job reads it
            for name, kind in place.entries().items():
                yield place / name, kind == "link"
                waiting += [place / name] * (kind != "file")


def _with_parents(place: Location) -> list[Location]:
    return [place] if place.parent == place else [place, *_with_parents(place.parent)]
