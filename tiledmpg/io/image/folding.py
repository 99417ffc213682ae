"""Bring an image to one axis for each of its letters, with y and x among them."""

import functools
import itertools
import math
from dataclasses import replace

from tiledmpg.core.text import Json
from tiledmpg.io.image.axes import NOT_DEPTH, is_colour, meaning_of
from tiledmpg.io.image.image import RGB, Image, channel
from tiledmpg.io.image.limits import MOST_CHANNELS, check_limit
from tiledmpg.io.image.views import Reshaped, Widened


def folded_letters(letters: str) -> str:
    """Each letter once. A scan along x and z has no y, and gets one of length one."""
    once = "".join(dict.fromkeys(letters))
    once += "x" * ("x" not in once)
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
