"""A folder or glob of files, each a plane, a stack or a stretch of a movie."""

import collections
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Json
from tiledmpg.io.image.axes import ACROSS_FILES, LIKELY_TIME, UNKNOWN, UNNAMED, meaning_of
from tiledmpg.io.image.file_pixels import Joined, Stacked
from tiledmpg.io.image.image import Dataset, Image, Position, channel
from tiledmpg.io.image.limits import MOST_PLANE_FILES, check_limit
from tiledmpg.io.image.pixels import Widened
from tiledmpg.io.image.series import ALL, Wanted, check_no_gaps, holding, single_series
from tiledmpg.io.readers.folders.file_names import Arrangement, arrange, natural_key
from tiledmpg.io.readers.formats import TIFF_SUFFIXES
from tiledmpg.io.readers.pictures import Form, read_picture
from tiledmpg.io.readers.tiff.datasets import names_other_files, read_tiff
from tiledmpg.io.storage.faults import is_storage_fault, retried
from tiledmpg.io.storage.location import Location

_PART_NUMBER = re.compile(r"[-_@ ]X?[0-9]+")


def read_planes(files: Sequence[Location], series: Wanted) -> Dataset:
    """Arrange files by their own metadata, or else by their names."""
    check_limit(len(files), MOST_PLANE_FILES, "plane files")
    files = sorted(files, key=lambda file: natural_key(file.path))
    if names_other_files(files[0]):
        return _linked(files, series)
    arrangement = arrange(_numbered_paths(files))
    return chosen_stack(stack_files(files, arrangement), arrangement, files, series)


def stack_files(files: Sequence[Location], arrangement: Arrangement) -> Image:
    planes = _read_headers(files)
    in_order = [planes[number] if number >= 0 else None for number in arrangement.grid.flat]
    if (joined := _movies(planes, arrangement)) is not None:
        outer = np.zeros(arrangement.grid.shape[:-1])
        image = _stacked(joined, arrangement._replace(names=arrangement.names[:-1], grid=outer))
    else:
        _check_alike(files, planes)
        image = replace(_stacked(in_order, arrangement), guess=arrangement.guess)
    warnings = dict.fromkeys(text for plane in planes for text in plane.warnings)
    return replace(image, warnings=tuple(warnings)[:8])


def chosen_stack(
    image: Image, arrangement: Arrangement, files: Sequence[Location], series: Wanted
) -> Dataset:
    """One position of it. A file that is missing is refused by its numbers."""
    dataset = single_series(series, image, files)
    if any(each.held is not None and not each.positions for each in dataset.images.values()):
        raise InputError(
            f"The file with {arrangement.missing} in its name is missing. Restore it, or choose "
            "the files with a quoted pattern."
        )
    return dataset


def _linked(files: Sequence[Location], series: Wanted) -> Dataset:
    """The files of one dataset name each other, and the first opens the whole."""
    dataset = read_tiff(files[0], series)
    given, read = ({file.name for file in each} for each in (files, dataset.files))
    if series in (None, ALL) and given - read:
        raise InputError(
            f"{files[0].name} is part of a dataset that lacks {min(given - read)}. Give one file."
        )
    if series not in (None, ALL) or not read - given:
        return dataset
    warning = (
        f"the pattern names {len(given):,} files of one dataset, and all its {len(read):,} are "
        "read. Choose a part with --channels or --region"
    )
    return dataset.with_first(lambda first: first.warning(warning))


def _numbered_paths(files: Sequence[Location]) -> list[str]:
    """Below their common folder. Cameras number a movie's files only from the second on."""
    folders = [file.parent.path.split("/") for file in files]
    levels = enumerate(itertools.zip_longest(*folders))
    common = next((depth for depth, names in levels if len(set(names)) > 1), len(folders[0]))
    paths = ["/".join([*f[common:], file.name]) for f, file in zip(folders, files, strict=True)]
    bare, dot, suffix = re.split(r"(\.)(?=(?:ome\.)?[^.]*$)", paths[0], maxsplit=1)
    added = [path.removeprefix(bare).removesuffix(dot + suffix) for path in paths[1:]]
    is_tiff = paths[0].lower().endswith(TIFF_SUFFIXES)
    is_continued = is_tiff and all(map(_PART_NUMBER.fullmatch, added))
    if added and is_continued and len(_read_headers(files[:1])[0].pixels.shape) > 2:
        prefix = added[0].rstrip("0123456789")
        if (number := int(added[0][len(prefix) :])) in (1, 2):
            paths[0] = f"{bare}{prefix}{number - 1}.{suffix}"
    return paths


def _movies(planes: Sequence[Image], arrangement: Arrangement) -> list[Image] | None:
    grid = arrangement.grid
    if arrangement.names[-1:] not in ([ACROSS_FILES], [LIKELY_TIME]) or (grid < 0).any():
        return None
    rows = [[planes[number] for number in row] for row in grid.reshape(-1, grid.shape[-1])]
    movies = [_joined(row) for row in rows if _are_stretches(row)]
    is_alike = len({(each.pixels.shape, each.pixels.dtype) for each in movies}) == 1
    return movies if is_alike and len(movies) == len(rows) else None


def _are_stretches(planes: Sequence[Image]) -> bool:
    """Whether the files are one movie, cut wherever a file was full."""
    shape, meaning = planes[0].pixels.shape, meaning_of((planes[0].names or ())[0])
    if meaning not in f"tz{UNKNOWN}":
        return False
    shapes = [_with_first_axis(plane, len(shape)).pixels.shape for plane in planes]
    lengths = [each[0] for each in shapes]
    is_last_short = set(lengths[:-1]) == {shape[0]} and lengths[-1] < shape[0]
    kinds = {(each[1:], plane.pixels.dtype) for each, plane in zip(shapes, planes, strict=True)}
    return len(kinds) == 1 and (is_last_short or (meaning == "t" and len(set(lengths)) > 1))


def _with_first_axis(image: Image, count: int) -> Image:
    """A file that holds one frame does not show the axis of frames."""
    is_short = len(image.pixels.shape) < count
    return image.rearranged(lambda pixels: Widened(pixels, 0)) if is_short else image


def _joined(planes: Sequence[Image]) -> Image:
    first, (name, *others) = planes[0], planes[0].names or ()
    pixels = Joined([_with_first_axis(plane, len(others) + 1).pixels for plane in planes])
    names = [LIKELY_TIME if name == UNNAMED else name, *others]
    guess = (
        f"{len(planes):,} files of unequal length are joined end to end (if they are separate, "
        "leave out the short one with a quoted pattern)"
    )
    return replace(first, pixels=pixels, names=names, guess=guess)


def _stacked(planes: Sequence[Image | None], arrangement: Arrangement) -> Image:
    first, grid = next(filter(None, planes)), arrangement.grid
    inner = [meaning_of(name) for name in first.names or ()]
    # One file's header may hold 1 for the distance to the next, which it does not know.
    steps = {
        key: step
        for key, step in first.steps.items()
        if {meaning_of(key), UNKNOWN} & set(inner)
        or (key in arrangement.names and step.is_known and step.length != 1)
    }
    image = replace(
        first,
        pixels=Stacked(grid.shape, [plane.pixels if plane else None for plane in planes]),
        names=[*arrangement.names, *(first.names or ())],
        steps=steps,
    )
    if labels := arrangement.entries.get("c"):
        firsts = _first_of_each("c", planes, arrangement)
        described = tuple(map(_channel, labels, firsts))
        image = replace(image, channels=() if "c" in inner else described)
        image = replace(image, entries={**image.entries, "c": labels})
    if labels := arrangement.entries.get("position"):
        firsts = _first_of_each("position", planes, arrangement)
        image = replace(image, positions=list(map(_position, labels, firsts)))
    return holding(image, grid >= 0)


def _first_of_each(axis: str, planes: Sequence[Image | None], found: Arrangement) -> list[Image]:
    cells = np.arange(math.prod(found.grid.shape)).reshape(found.grid.shape)
    rows = np.moveaxis(cells, found.names.index(axis), 0)
    return [next(filter(None, (planes[cell] for cell in row.flat))) for row in rows]


def _channel(label: str, plane: Image) -> Json:
    return channel(label) | (plane.channels[0] if len(plane.channels) == 1 else {})


def _position(label: str, plane: Image) -> Position:
    start = {k: s.start for k, s in plane.steps.items() if s.start_unit in ("um", "µm")}
    return Position(label, start)


def _check_alike(files: Sequence[Location], planes: Sequence[Image]) -> None:
    kinds = [(plane.pixels.shape, str(plane.pixels.dtype)) for plane in planes]
    usual = collections.Counter(kinds).most_common(1)[0][0]
    for file, kind in zip(files, kinds, strict=True):
        if kind != usual:
            raise InputError(
                f"{file.name} has shape {kind[0]} and dtype {kind[1]}, but the other planes have "
                f"{usual[0]} and {usual[1]}. Replace it, or move it out of the folder."
            )


def _read_headers(files: Sequence[Location]) -> list[Image]:
    planes = []
    pictures: dict[object, Form] = {}
    for file in files:
        try:
            planes.append(plane := _read_header(file, pictures))
        except Exception as error:
            if isinstance(error, InputError) or is_storage_fault(error):
                raise
            raise InputError(
                f"Cannot read the plane {file.name}: {error}. Copy it again."
            ) from error
        check_no_gaps(plane)
        if plane.is_cut_short and file is not files[-1]:
            raise InputError(
                f"{file.name} holds only a part of a time point, and other files follow it. "
                "Copy it again, or join the files into one first."
            )
    return planes


@retried
def _read_header(file: Location, pictures: dict[object, Form]) -> Image:
    if file.name.lower().endswith(TIFF_SUFFIXES):
        return read_tiff(file, None).images[""]
    return read_picture(file, pictures)
