"""The one place where axes are decided.

The user's `--axes` wins, then the names that the file or its files' names give, and then a guess,
which is announced. An axis that is known not to be depth is never z, and positions are series.
Names alone cannot tell whether an unnamed axis is depth. The caller gives that `Verdict`.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from tiledmpg.core.errors import InputError
from tiledmpg.core.text import sides_text
from tiledmpg.core.values import Json, Shape
from tiledmpg.io.image.axes import (
    ACROSS_FILES,
    LETTERS,
    LIKELY_TIME,
    NOT_DEPTH,
    POSITION,
    UNKNOWN,
    UNNAMED,
    is_colour,
    meaning_of,
)
from tiledmpg.io.image.calibration import calibrated, with_labels
from tiledmpg.io.image.image import RGB, Image, channel
from tiledmpg.io.image.limits import MOST_CHANNELS, check_limit
from tiledmpg.io.image.pixels import Reshaped, Widened
from tiledmpg.io.image.series import check_one_position

_SHORT = 4  # how many times shorter than the others a last axis of frames or markers is
_NOTABLE_GAIN = 0.5


class Verdict(NamedTuple):
    """Whether an unnamed axis is taken for depth, why, and what depth would gain in dB."""

    is_depth: bool
    ground: str = ""
    gain: float | None = None


def interpret(
    image: Image,
    given: str | None = None,
    *,
    keep_shape: bool = False,
    verdict: Verdict | None = None,
) -> Image:
    """Give a reader's image and its labels their axes and calibration.

    Axes that get the same letter become one, unless the caller must `keep_shape`. Without a
    `verdict`, an unnamed axis is z, so that it can be examined.
    """
    image, shape = _named(image), image.pixels.shape
    if len(shape) < 2 or 0 in shape or (keep_shape and len(shape) > len(LETTERS)):
        raise InputError(f"The image has shape {shape}. It needs 2 to 5 axes, none of them empty.")
    own = _own_letters(image, keep_shape)
    if given is not None and len(given := _checked(given)) == len(shape):
        letters, guess, guessed = given, None, ""
    else:
        if not keep_shape:
            check_one_position(image)
        letters = _with_given(image, own, given, keep_shape)
        as_depth = letters
        if not given and verdict and not verdict.is_depth and "z" in _guessed(image, letters):
            letters = _without_depth(image, letters, keep_shape)
        guessed = "" if given else _guessed(image, letters)
        guess = _guess_text(image, letters, as_depth, verdict) if guessed else None
    guess = "; ".join(filter(None, (image.guess, guess))) or None
    renamed = dict(zip(own or "", letters, strict=False))

    def label(level: Image) -> Image:
        found = _with_given(level, _own_letters(level, keep_shape), None, keep_shape)
        return _decided(level, "".join(renamed.get(letter, letter) for letter in found))

    image = with_labels(image, lambda level: label(_named(level)))
    is_rgb = image.is_rgb and renamed.get("c") == "c"
    if (is_rgb, guess, guessed) != (image.is_rgb, image.guess, image.guessed):
        image = replace(image, is_rgb=is_rgb, guess=guess, guessed=guessed)
    return _decided(image, letters)


def stack_letter(image: Image) -> str:
    """The axis along which an image with a guessed z may hold frames or markers instead."""
    return "x" if _ends_in_a_stack(image, image.letters) else "z"


def _ends_in_a_stack(image: Image, letters: str) -> bool:
    """Whether nothing names the last axis either, and it is by far the shortest."""
    last, shape = (image.names or [UNNAMED])[-1], image.pixels.shape
    is_open = meaning_of(last) == UNKNOWN and letters.endswith("zyx")
    return is_open and _SHORT * shape[-1] <= min(shape[-3:-1])


def _without_depth(image: Image, letters: str, keep_shape: bool) -> str:
    """The letters with frames, or else channels, in place of a guessed z."""
    names = list(image.names or ())
    continues_files = not keep_shape and ACROSS_FILES in names[: letters.index("z")]
    other = "t" if continues_files else _first_free("tc", letters, "c")
    if keep_shape and other in letters:
        raise InputError(
            f"The axes of shape {image.pixels.shape} are unknown. Give axes={letters!r}."
        )
    if _ends_in_a_stack(image, letters):
        return f"{letters[:-3]}yx{other}"
    return letters.replace("z", other)


def _named(image: Image) -> Image:
    """Two axes are a plane, unless the names of both are clear."""
    count, meanings = len(image.pixels.shape), list(map(meaning_of, image.names or ()))
    is_named = len(meanings) == count and (count > 2 or set(meanings) <= set(LETTERS))
    return image if is_named else replace(image, names=[UNNAMED] * count)


def _decided(image: Image, letters: str) -> Image:
    return folded(calibrated(image, letters), letters)


def _checked(given: object) -> str:
    letters = given.lower() if isinstance(given, str) else ""
    if len(set(letters)) < len(letters) or not {"y", "x"} <= set(letters) <= set(LETTERS):
        raise InputError(f"axes must be different letters from tczyx, with y and x, not {given!r}.")
    return letters


def _own_letters(image: Image, keep_shape: bool) -> str | None:
    """A letter for each axis, from its name or by a guess. None if too much is unknown."""
    names, shape = list(image.names or ()), image.pixels.shape
    letters = [meaning_of(name) for name in names]
    unknown = [a for a, letter in enumerate(letters) if letter == UNKNOWN]
    within = [axis for axis in unknown if names[axis] not in (ACROSS_FILES, LIKELY_TIME)]
    lacking = [letter for letter in "xy" if letter not in letters]
    if len(within) > len(lacking) + 1:
        return None
    if len(within) > len(lacking) and within[-1] == len(shape) - 1 and shape[-1] in (3, 4):
        letters[within.pop()] = "c"
    for axis, letter in zip(reversed(within), lacking, strict=False):
        letters[axis] = letter
    # From the inside out, so that the pages of a file are depth before the files are.
    for axis in reversed(range(len(shape))):
        if letters[axis] == UNKNOWN:
            goes_on = names[axis] == ACROSS_FILES and letters[axis + 1 : axis + 2] == ["t"]
            is_time = goes_on or names[axis] == LIKELY_TIME
            letters[axis] = "t" if is_time else _first_free("zt", letters, "t")
    for axis, letter in enumerate(letters):
        if letter == NOT_DEPTH:
            letters[axis] = _first_free("ct" if keep_shape else "c", letters, "c")
        elif letter == POSITION:
            letters[axis] = _first_free("tc", letters, "c")
    return "".join(letters) if max(map(letters.count, "yx")) == 1 else None


def _first_free(choices: str, taken: Sequence[str], otherwise: str) -> str:
    return next((letter for letter in choices if letter not in taken), otherwise)


def _with_given(image: Image, own: str | None, given: str | None, keep_shape: bool) -> str:
    """`given` names the axes as they are once folded, or it joins a folder's files end to end."""
    shape: Shape = image.pixels.shape
    if own and keep_shape and folded_letters(own) != own:
        own = None
    if given is None and own:
        return own
    if given is None:
        fix = f"Name them, as in --axes {LETTERS[-len(shape) :]}"
        fix = fix if len(shape) <= len(LETTERS) else "Export it with at most 5"
        raise InputError(f"The axes of shape {shape} are unknown. {fix}.")
    if own and len(given) == len(folded_letters(own)):
        return own.translate(str.maketrans(folded_letters(own), given))
    if (files := _joinable(image, ACROSS_FILES, "t")) is not None and len(given) == len(shape) - 1:
        return given[: files + 1] + given[files:]
    raise InputError(f"axes {given!r} names {len(given)} axes, but the shape is {shape}.")


def _joinable(image: Image, *counters: str) -> int | None:
    """The axis that counts files, if each may hold a stretch of one stack or movie."""
    names = list(image.names or ())
    axis = next((names.index(name) for name in counters if name in names), len(names))
    inner = names[axis + 1 :]
    return axis if len(inner) > 2 and meaning_of(inner[0]) in f"tz{UNKNOWN}" else None


def _guessed(image: Image, letters: str) -> str:
    """The letters that nothing names. Two axes need no names, nor does one of length one."""
    axes = zip(letters, image.names or (), image.pixels.shape, strict=True)
    unnamed = (letter for letter, name, size in axes if meaning_of(name) == UNKNOWN and size > 1)
    return "".join(dict.fromkeys(letter for letter in unnamed if letter not in "yx"))


def _guess_text(image: Image, letters: str, as_depth: str, verdict: Verdict | None) -> str:
    """`as_depth` are the letters, were the unnamed axis z."""
    guessed, shape = _guessed(image, letters), image.pixels.shape
    final, files = folded_letters(letters), _joinable(image, ACROSS_FILES)
    said = f"the input does not name every axis of {sides_text(shape)}, so {final} is a guess"
    if verdict and verdict.ground and "z" in _guessed(image, as_depth):
        said += f": {verdict.ground}"
    if letters != as_depth:
        effect = _gain_text(verdict.gain if verdict else None)
        as_depth = as_depth if letters[-1] == as_depth[-1] else f"{letters[:-1]}z"
        return (
            f"{said}. Each plane is denoised alone. If that axis is depth, "
            f"--axes {folded_letters(as_depth)} {effect}"
        )
    if files is not None and letters[files] != letters[files + 1]:
        joined = folded_letters(letters[:files] + letters[files + 1 :])
        movie = joined if "t" in joined else joined.replace("z", "t")
        return (
            f"{said}. If the files are parts of one movie, --axes {movie} joins them; "
            f"if they are not, --axes {final} confirms it"
        )
    if files is not None and "z" not in final:
        apart = f"{letters[:files]}z{letters[files + 1 :]}"
        return f"{said}, and the files are joined. If each shows one depth, give --axes {apart}"
    if "z" in guessed and "t" not in final:
        return f"{said}. It is smoothed along z. A movie needs --axes {final.replace('z', 't')}"
    if "t" in guessed and "z" not in final:
        return f"{said}. A stack of planes needs --axes {final.replace('t', 'z')}"
    return f"{said}. If that is wrong, give the right letters in place of --axes {final}"


def _gain_text(decibels: float | None) -> str:
    """The estimate is of settings that were not tuned, and so errs low."""
    if decibels is None:
        return "smooths along it"
    more = " or more" if decibels >= _NOTABLE_GAIN else ""
    return f"would gain about {decibels:.1f} dB{more}"


def folded_letters(letters: str) -> str:
    """The letters, each once. A scan along x and z has no y, and gets one of length one."""
    once = "".join(dict.fromkeys(letters))
    once += "x" if "x" not in once else ""
    return once if "y" in once else once.replace("x", "yx")


def folded(image: Image, letters: str) -> Image:
    """Given a letter for each axis, make one axis of those that share theirs."""
    image, left = _with_all_channels(image, letters), letters
    for letter in dict.fromkeys(letters):
        if len(axes := tuple(a for a, each in enumerate(left) if each == letter)) > 1:
            size = math.prod(image.pixels.shape[axis] for axis in axes)
            image = image.rearranged(functools.partial(Reshaped, axes=axes, sizes=(size,)))
            left = "".join(each for axis, each in enumerate(left) if axis not in axes[1:])
    final = folded_letters(letters)
    for axis, letter in enumerate(final):
        if letter not in left:
            image = image.rearranged(functools.partial(Widened, axis=axis))
    return replace(image, letters=final)


def _with_all_channels(image: Image, letters: str) -> Image:
    """Describe the channels that several axes make together, or one that is not of channels."""
    axes = zip(image.names or (), image.pixels.shape, letters, strict=True)
    parts = [(name, size) for name, size, letter in axes if letter == "c" and size > 1]
    count = math.prod(size for _, size in parts)
    is_plain = len(parts) == 1 and meaning_of(parts[0][0]) != NOT_DEPTH
    if is_plain or not parts or len(image.channels) == count:
        return image
    check_limit(count, MOST_CHANNELS, "channels")
    combined = itertools.product(*(_described(image, name, size) for name, size in parts))
    channels = tuple(
        {key: value for entry in entries for key, value in entry.items()}
        | channel(" ".join(entry["label"] for entry in entries))
        for entries in combined
    )
    return replace(image, channels=channels, is_rgb=False)


def _described(image: Image, name: object, size: int) -> list[Json]:
    stated: tuple[Json, ...] = tuple(map(channel, image.entries.get(name, ())))
    if is_colour(name):
        stated = RGB if image.is_rgb else ()
    elif not stated and meaning_of(name) == "c" and len(image.channels) == size:
        stated = image.channels
    padded = itertools.chain(stated, itertools.repeat({}))
    return [channel(f"{name} {i}") | entry for i, entry in zip(range(size), padded, strict=False)]
