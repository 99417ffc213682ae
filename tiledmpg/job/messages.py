"""What the user is told of each channel: warnings, and notes on what was found."""

import itertools
import logging
import re
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from tiledmpg.errors import NoiseWarning
from tiledmpg.job.channels import Channel, channels_text
from tiledmpg.noise.fit import NoiseFit
from tiledmpg.noise.model import findings_text
from tiledmpg.restore.check import Check
from tiledmpg.restore.recipe import ANY_LEVEL, Recipe
from tiledmpg.settings.options import Options
from tiledmpg.text import size_text

T = TypeVar("T")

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
_LEFT_AS_IT_IS = (
    "the image is returned unchanged, since in a trial on it even the lightest smoothing "
    "removed detail or changed the intensity"
)
_NOTABLY_PERSISTENT = 0.05


def warn(messages: Sequence[str]) -> None:
    """Pass notices on to the caller of a public function."""
    callers = (
        frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    depth = len(list(itertools.takewhile(lambda name: str(name).startswith("tiledmpg."), callers)))
    for message in messages:
        warnings.warn(message, NoiseWarning, stacklevel=depth + 1)


def announce_guess(guess: str | None) -> None:
    """Said before any work is done, and also when all else is quiet."""
    if guess:
        _log.warning("Note: %s.", guess)


def fit_warnings(
    fits: Sequence[NoiseFit],
    options: Options,
    channels: Sequence[Channel],
    recipes: Sequence[Recipe] = (),
) -> list[str]:
    """What the user should know of the noise fits, and of any `recipes` that were made of them.

    The model as written does not use them.
    """
    if options.lambda1 is not None:
        return []
    texts = [list(fit.warnings) for fit in fits]
    for own, recipe in zip(texts, recipes, strict=False):
        if not recipe.restraint.strength:
            own.append(_LEFT_AS_IT_IS)
    return _by_channel(texts, channels)


def notes(recipes: Sequence[Recipe], channels: Sequence[Channel]) -> list[str]:
    """What was found and done that is no cause for worry."""
    texts = [filter(None, (*_noise_notes(r), *_dtype_notes(r), *_time_notes(r))) for r in recipes]
    return _by_channel(texts, channels)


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
    elif rounding.dither_below > -ANY_LEVEL:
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
        return [_COULD_POOL * recipe.could_pool]
    if not pooling.frames:
        return ["time points differ too much to be pooled, so each is denoised alone"]
    pooled = (
        f"each time point is pooled with up to {pooling.frames} on either side, where they agree"
    )
    persists = (
        f"time points share {pooling.persistent:.0%} of their noise, so pooling gains less. "
        "If that is the camera's fixed pattern, give --dark"
    )
    return [pooled, persists * (pooling.persistent >= _NOTABLY_PERSISTENT)]


def check_warnings(
    checks: Sequence[Check],
    recipes: Sequence[Recipe],
    options: Options,
    channels: Sequence[Channel],
) -> list[str]:
    """What the results suggest."""
    camera = options.camera(0)
    was_given = bool(options.noise) or (camera.gain, camera.read_noise) != (None, None)
    each = zip(checks, recipes, strict=True)
    return _by_channel([check.warnings(recipe, was_given) for check, recipe in each], channels)


def by_kind(messages: Iterable[tuple[T, Iterable[str]]]) -> Iterator[tuple[list[T], str]]:
    """Each kind of message once, with all that it is said of."""
    kinds: dict[str, dict[T, str]] = {}
    for subject, texts in messages:
        for text in texts:
            kinds.setdefault(_FIGURE.sub("\0", text), {})[subject] = text
    return ((list(texts), _merged(texts.values())) for texts in kinds.values())


def _by_channel(messages: Sequence[Iterable[str]], channels: Sequence[Channel]) -> list[str]:
    """Each names its channels, if there are several."""
    return [
        f"{channels_text(some, channels)}: " * (len(channels) > 1) + text
        for some, text in by_kind(zip(channels, messages, strict=True))
    ]


def _merged(texts: Iterable[str]) -> str:
    """Texts that differ only in their figures, with the range of each."""
    parts = []
    for versions in zip(*map(_FIGURE.split, texts), strict=True):
        low, *others = sorted(set(versions), key=float) if len(set(versions)) > 1 else versions[:1]
        parts.append(f"{low} to {others[-1]}" if others else low)
    return "".join(parts)
