"""Refuse an output that overlaps the input, or whose format cannot hold it."""

import fnmatch
import glob
from collections.abc import Iterable

from tiledmpg.errors import InputError
from tiledmpg.job.input import Input
from tiledmpg.job.output import Output
from tiledmpg.storage.location import Location
from tiledmpg.storage.overlap import Overlap, find_alias, find_overlap


def check_suits(output: Output, source: Input) -> None:
    """The search for an overlap is thorough only if the job may delete something."""
    options, places = source.options, (output.location, output.partial)
    may_delete = (options.overwrite or output.replaces) and any(p.exists() for p in places)
    overlap = _matched(places, source.files) or find_overlap(
        places, source.files, is_thorough=may_delete
    )
    if not overlap and may_delete and not options.dry_run and output.has_image():
        overlap = find_alias(output.location, source.files)
    if overlap:
        raise InputError(
            f"The output {overlap.output} overlaps the input {overlap.input}, or a link in it. "
            "Choose a path outside it."
        )
    if output.file_format:
        output.file_format.packing.check(source.dataset, source.stated_dtypes.values())


def _matched(places: Iterable[Location], files: Iterable[Location]) -> Overlap | None:
    """An output that an input's pattern would name."""
    patterns = [file for file in files if glob.has_magic(file.path) and not file.exists()]
    found = (
        Overlap(place, pattern)
        for place in places
        for pattern in patterns
        if place.parent == pattern.parent and fnmatch.fnmatch(place.name, pattern.name)
    )
    return next(found, None)
