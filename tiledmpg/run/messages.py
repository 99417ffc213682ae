"""What the user is told of each channel, and who hears of a job while it runs."""

import itertools
import logging
import re
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

from tiledmpg.core.errors import NoiseWarning
from tiledmpg.core.text import size_text
from tiledmpg.core.values import T
from tiledmpg.engine.pools.pool import Progress
from tiledmpg.engine.progress import progress_bar
from tiledmpg.method.check import Check
from tiledmpg.method.noise.model import findings_text
from tiledmpg.method.recipe import Recipe
from tiledmpg.run.input.source import Channel, Input, channels_text

_log = logging.getLogger(__name__)

_FIGURE = re.compile(r"([-+]?\d+(?:\.\d+)?(?:e[-+]\d+)?)")
_IN_FLOATS = (
    "the result is float32, since whole numbers would undo much of the denoising in dim parts. "
    "--dtype input keeps the input's type"
)
_DITHERED = (
    "whole numbers cannot hold the result in dim parts. A dither keeps the intensity there, "
    "but --dtype float32 is more exact"
)
_COULD_POOL = "neighbouring time points agree, so --over-time would remove clearly more noise"
_FLAWS_LEFT = "stripes and noisy pixels are left in, since removing them changed the intensity"
_HELD_BACK = (
    "smoothing is held back to {:.0%} of its usual strength, since in a trial on this image "
    "more than that removed detail or changed the intensity"
)
_NOTABLY_PERSISTENT = 0.05


def warn(messages: Sequence[str]) -> None:
    """Pass notices on to the caller of a public function."""
    frames = traceback.walk_stack(sys._getframe())
    callers = (frame.f_globals.get("__name__") for frame, _ in frames)
    depth = len(list(itertools.takewhile(lambda name: str(name).startswith("tiledmpg."), callers)))
    for message in messages:
        warnings.warn(message, NoiseWarning, stacklevel=depth + 1)


def announce_guess(guess: str | None) -> None:
    """Said before any work is done, and also when all else is quiet."""
    if guess:
        _log.warning("Note: %s.", guess)


def notes_on(recipe: Recipe) -> list[str]:
    """What was found and done in one channel that is no cause for worry."""
    return list(filter(None, (*_noise_notes(recipe), *_dtype_notes(recipe), *_time_notes(recipe))))


def compact_note(stored: int, given: int, checks: Sequence[Check]) -> str:
    """What a compact output of so many bytes saves, and its largest change of a channel's total."""
    change = max((check.intensity_change for check in checks), key=abs, default=0.0)
    saved = f", which saves {1 - stored / given:.0%}" if stored < given else ""
    return (
        f"the compact output takes {size_text(stored)}, and the input's pixels {size_text(given)} "
        f"without compression{saved}. Total intensity changed by {change:+.2%}"
    )


def _dtype_notes(recipe: Recipe) -> Iterator[str]:
    if (rounding := recipe.rounding) is None or not rounding.needs_fractions:
        return
    if not rounding.is_whole:
        yield _IN_FLOATS
    elif rounding.dithers:
        yield _DITHERED


def _noise_notes(recipe: Recipe) -> Iterator[str]:
    restraint = recipe.restraint
    if not restraint.strength:
        return
    yield findings_text(recipe.noise)
    if restraint.leaves_flaws:
        yield _FLAWS_LEFT
    if restraint.strength < 1:
        yield _HELD_BACK.format(restraint.strength)


def _time_notes(recipe: Recipe) -> list[str]:
    if (pooling := recipe.pooling) is None:
        return [_COULD_POOL if recipe.could_pool else ""]
    if not pooling.frames:
        return ["time points differ too much to be pooled, so each is denoised alone"]
    pooled = (
        f"each time point is pooled with up to {pooling.frames} on either side, where they agree"
    )
    persists = (
        f"time points share {pooling.persistent:.0%} of their noise, so pooling gains less. "
        "If that is the camera's fixed pattern, give --dark"
    )
    return [pooled, persists if pooling.persistent >= _NOTABLY_PERSISTENT else ""]


def check_warnings(checks: Sequence[Check], recipes: Sequence[Recipe], source: Input) -> list[str]:
    """What the checks on each channel's result suggest."""
    known, camera = source.options.noise, source.options.noise.camera(0)
    was_given = bool(known.noise) or (camera.gain, camera.read_noise) != (None, None)
    each = zip(source.channels, checks, recipes, strict=True)
    found = {channel: check.warnings(recipe, was_given) for channel, check, recipe in each}
    return by_channel(found, source.channels)


def by_kind(messages: Iterable[tuple[T, Iterable[str]]]) -> Iterator[tuple[list[T], str]]:
    """Each kind of message once, with all that it is said of."""
    kinds: dict[str, dict[T, str]] = {}
    for subject, texts in messages:
        for text in texts:
            kinds.setdefault(_FIGURE.sub("\0", text), {})[subject] = text
    return ((list(texts), _merged(texts.values())) for texts in kinds.values())


def by_channel(messages: Mapping[Channel, Iterable[str]], every: Sequence[Channel]) -> list[str]:
    return [
        f"{channels_text(some, every)}: {text}" if len(every) > 1 else text
        for some, text in by_kind(messages.items())
    ]


def _merged(texts: Iterable[str]) -> str:
    """Texts that differ only in their figures, with the range of each."""
    parts = []
    for versions in zip(*map(_FIGURE.split, texts), strict=True):
        low, *others = sorted(set(versions), key=float) if len(set(versions)) > 1 else versions[:1]
        parts.append(f"{low} to {others[-1]}" if others else low)
    return "".join(parts)


class Observer:
    """Says nothing. Any method, and a `Progress`, may raise `JobError` to stop the job."""

    def guessed(self, guess: str | None) -> None:
        """Before any work is done."""

    def warned(self, warnings: Sequence[str]) -> None:
        """Hear warnings: of the input and its noise at first, and of the result at the end."""

    def phase(self, number: int, total: int, done: int) -> AbstractContextManager[Progress]:
        """Goes around the work on some pixels. Phase 0 denoises, and the rest make the pyramid."""
        return nullcontext(lambda _: None)

    def packing(self, name: str) -> None:
        """Before the finished arrays are streamed into one file."""


class Caller(Observer):
    """Tells the caller of a public function, with progress bars unless it is `quiet`."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet

    def guessed(self, guess: str | None) -> None:
        announce_guess(guess)

    def warned(self, warnings: Sequence[str]) -> None:
        warn(warnings)

    def phase(self, number: int, total: int, done: int) -> AbstractContextManager[Progress]:
        title = "Pyramid" if number else "Denoising"
        return progress_bar(title, total, done, shown=not self._quiet and number < 2)

    def packing(self, name: str) -> None:
        _log.info("Writing %s", name)
