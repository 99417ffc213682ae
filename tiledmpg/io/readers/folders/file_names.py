"""The axes that the names of a folder's files give, as in `cell_t003_z12_ch01.tif`."""

import collections
import itertools
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array
from tiledmpg.io.image.axes import ACROSS_FILES, LIKELY_TIME

_WORDS = {
    "position": "pos position xy tile site fov well scene series stage angle view spm",
    "t": "t tp tl tm time timepoint frame cycle iter sk",
    "c": "c ch chn chan channel w wl wave wavelength lambda filter",
    "z": "z zs slice plane focal focalplane",
}
_AXES = {word: axis for axis, words in _WORDS.items() for word in words.split()}
# Alone, these may as well count slices, planes or frames.
_POSITIONS_AMONG_OTHERS = ("s", "m", "field")
_POSITIONS_AMONG_VARYING = ("p", "f", "r")
_USUAL_CHANNELS = 8

_NUMBER = re.compile(r"([0-9]+(?:\.[0-9]+)?)")
_WORD_BEFORE = re.compile(r"([A-Z]?[a-z]{1,12}|[A-Z]{1,12})([-_ =]?)\Z")
_NAMED_WAVELENGTH = re.compile(r"(_w[0-9])(?![a-z]?[0-9])([^_/]*)")  # _w1DAPI, but not _w1z01
_NAMED_CHANNEL = re.compile(r"(?<![^/])img_([0-9]{9})_([^/]*)_([0-9]{3,})\Z")  # Micro-Manager 1.4
_OPERA = re.compile(r"r([0-9]+)c([0-9]+)f([0-9]+)p([0-9]+)-ch")
_BRUKER = re.compile(r"_Ch[0-9]_[0-9]{6}\Z")
_MOST_DIGITS = 25

Key = tuple[Decimal, ...]


class Arrangement(NamedTuple):
    """`grid` holds the number of each file, or -1. `entries` name those of "c" and "position"."""

    names: list[str]
    grid: Array
    entries: dict[str, list[str]]
    missing: str | None

    @property
    def guess(self) -> str | None:
        """So many channels and nothing else may be a stack whose name happens to end in a "c"."""
        if self.names != ["c"] or len(self.grid) <= _USUAL_CHANNELS:
            return None
        return f"the names are guessed to count {len(self.grid):,} channels. If not, give --axes"


class _Name(NamedTuple):
    """Text and numbers in turn, and the name of its channel if it has one."""

    path: str
    texts: tuple[str, ...]
    digits: tuple[str, ...]
    numbers: Key
    channel: str

    @property
    def shown(self) -> str:
        return self.path.rpartition("/")[2]


def natural_key(path: str) -> list[object]:
    """So that z2 sorts before z10, and z0.25 before z0.5."""
    parts = _NUMBER.split(path.rpartition(".")[0].lower())
    return [Decimal(part) if i % 2 else part for i, part in enumerate(parts)]


def arrange(paths: Sequence[str]) -> Arrangement:
    """`paths` are in natural order, and begin below the folder that all of them are in."""
    names = _parsed(paths)
    if len(names) == 1:
        return Arrangement([], np.zeros((), int), {}, None)
    keys = _keys_by_axis(names)
    values = {axis: sorted(set(column)) for axis, column in keys.items()}
    shape = [len(each) for each in values.values()]
    if math.prod(shape) > 4 * len(names):
        raise _more_than_one_stack(names)
    for axis in keys.keys() - {"position", "c"}:
        _check_steps(names, keys[axis], values[axis])
    ranks = {axis: {key: i for i, key in enumerate(each)} for axis, each in values.items()}
    grid = np.full(shape, -1)
    grid[tuple([ranks[axis][key] for key in keys[axis]] for axis in keys)] = range(len(names))
    entries = {
        axis: _entries(names, keys[axis], values[axis], axis)
        for axis in keys.keys() & {"position", "c"}
    }
    return Arrangement(list(keys), grid, entries, _first_missing(grid, values))


def _parsed(paths: Sequence[str]) -> list[_Name]:
    channels: dict[str, int] = {}
    dyes = {_dye(match) for path in paths if (match := _NAMED_WAVELENGTH.search(_stem(path)))}
    has_dyes = len(dyes) == len(dict(dyes))
    names = [_parse(path, channels, has_dyes) for path in paths]
    patterns = [tuple(text.lower() for text in name.texts) for name in names]
    usual = collections.Counter(patterns).most_common(1)[0][0]
    for name, pattern in zip(names, patterns, strict=True):
        if pattern != usual:
            raise InputError(
                f"{name.shown} is not named like the other planes. Move it, or choose the planes "
                "with a quoted pattern such as 'folder/z*.tif'."
            )
    seen: dict[Key, _Name] = {}
    for name in names:
        if (first := seen.setdefault(name.numbers, name)) is not name:
            raise InputError(f"{first.shown} and {name.shown} are the same plane. Remove one.")
    return names


def _stem(path: str) -> str:
    return re.sub(r"(\.ome)?\.[^./]*\Z", "", path, flags=re.I)


def _dye(match: re.Match[str]) -> tuple[str, str]:
    """MetaMorph's number and name of a wavelength. Some versions add a unique id."""
    return match[1], re.sub(r"[0-9A-Fa-f-]{36}\Z", "", match[2])


def _parse(path: str, channels: dict[str, int], has_dyes: bool) -> _Name:
    """Makers' own conventions are first put into the usual words."""
    stem, label = _stem(path), ""
    if match := _NAMED_CHANNEL.search(stem):
        number, label = channels.setdefault(match[2], len(channels)), match[2]
        stem = f"{stem[: match.start()]}img_t{match[1]}_ch{number}_z{match[3]}"
    elif has_dyes and (match := _NAMED_WAVELENGTH.search(stem)):
        stem, label = stem[: match.end(1)] + stem[match.end() :], _dye(match)[1]
    stem = _OPERA.sub(r"well\1well\2fov\3z\4-ch", stem)
    parts = _NUMBER.split(stem)
    digits = tuple(parts[1::2])
    numbers = tuple(Decimal(each[-_MOST_DIGITS:]) for each in digits)
    return _Name(path, tuple(parts[::2]), digits, numbers, label)


def _axes_of_numbers(names: Sequence[_Name]) -> list[str | None]:
    """What each number counts, by the word before it or the unit after it."""
    first = names[0]
    counts = [len(set(each)) for each in zip(*(name.numbers for name in names), strict=True)]
    words = []
    for (before, after), digits, count in zip(
        itertools.pairwise(first.texts), first.digits, counts, strict=True
    ):
        match = _WORD_BEFORE.search(before[-14:])
        word, separator = (match[1].lower(), match[2]) if match else ("", "")
        # "Sample_C_1" and "green_channel_000" count something else.
        is_padded = len(digits) > 2 and digits[0] == "0"
        is_counter = len(word) == 1 or count > _USUAL_CHANNELS or is_padded
        if separator and is_counter and _AXES.get(word) not in ("t", "z"):
            word = ""
        words.append("wavelength" if after.startswith("nm") and word not in _AXES else word)
    known = [count for word, count in zip(words, counts, strict=True) if word in _AXES]
    places = [*_POSITIONS_AMONG_OTHERS] if known else []
    places += _POSITIONS_AMONG_VARYING if max(known, default=1) > 1 else ()
    return ["position" if word in places else _AXES.get(word) for word in words]


def _keys_by_axis(names: Sequence[_Name]) -> dict[str, list[Key]]:
    """Each file's place along each axis. Numbers that only follow others, as times do, add none."""
    columns = list(zip(*(name.numbers for name in names), strict=True))
    axes = _axes_of_numbers(names)
    varying = [i for i, column in enumerate(columns) if len(set(column)) > 1]
    keys = {}
    for axis in _WORDS:
        if mine := [columns[i] for i in varying if axes[i] == axis]:
            keys[axis] = list(zip(*mine, strict=True))

    def distinct(*more: Key) -> int:
        return max(len(set(zip(*keys.values(), *more, strict=True))), 1)

    if distinct() == len(names):
        return keys
    counter = next((columns[i] for i in varying if distinct(columns[i]) > distinct()), ())
    if counter and distinct(counter) == len(names):
        return keys | {_counter_name(names[0], keys, axes): [(number,) for number in counter]}
    raise _more_than_one_stack(names)


def _counter_name(name: _Name, keys: dict[str, list[Key]], axes: list[str | None]) -> str:
    """Bruker's last number counts time in a series of one cycle, and depth in any other."""
    stem = "".join(itertools.chain(*zip(name.texts, (*name.digits, ""), strict=True)))
    is_bruker_movie = _BRUKER.search(f"_{stem}") and "zseries" not in stem.lower()
    is_time = "t" not in keys and (is_bruker_movie or "z" in axes)
    return LIKELY_TIME if is_time else ACROSS_FILES


def _more_than_one_stack(names: Sequence[_Name]) -> InputError:
    return InputError(
        f"The names from {names[0].shown} to {names[-1].shown} count along more than one axis, and "
        "do not say which is which. Choose one stack with a quoted pattern such as "
        "'folder/*_0.tif', or put t, z or ch before the numbers."
    )


def _check_steps(names: Sequence[_Name], keys: list[Key], values: list[Key]) -> None:
    numbers = [key[0] for key in values]
    steps = [after - before for before, after in itertools.pairwise(numbers)]
    least = min(steps, default=0)
    # Numbers that all differ by uneven steps, such as times or positions, show no gap.
    if not least or max(steps) > least * 10**9 or any(step % least for step in steps):
        return
    for at, step in enumerate(steps):
        if step > least:
            before, after = (names[keys.index(values[i])].shown for i in (at, at + 1))
            raise InputError(
                f"Plane {numbers[at] + least} is missing, between {before} and {after}. "
                "Restore it, or renumber the files."
            )


def _entries(names: Sequence[_Name], keys: list[Key], values: list[Key], axis: str) -> list[str]:
    """The part of its files' names that tells each from the others."""
    example = dict(zip(keys, names, strict=True))
    mine = [i for i, each in enumerate(_axes_of_numbers(names)) if each == axis]

    def text(name: _Name) -> str:
        words = (_WORD_BEFORE.search(name.texts[i][-14:]) for i in mine)
        pairs = zip(words, mine, strict=True)
        return "_".join((word[0] if word else "") + name.digits[i] for word, i in pairs)

    return [(axis == "c" and example[key].channel) or text(example[key]) for key in values]


def _first_missing(grid: Array, values: dict[str, list[Key]]) -> str | None:
    if (grid >= 0).all():
        return None
    first = np.unravel_index(np.argmin(grid >= 0), grid.shape)
    return ", ".join(
        f"{'number' if axis.startswith('(') else axis} {' '.join(map(str, each[index]))}"
        for (axis, each), index in zip(values.items(), first, strict=True)
    )
