"""What the user is told of each channel: warnings, and notes on what was found."""

import itertools
import logging
import re
import sys
import traceback
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from tiledmpg.errors import NoiseWarning
from tiledmpg.image.image import Image
from tiledmpg.noise.model import findings_text
from tiledmpg.restore.check import Check
from tiledmpg.restore.recipe import Recipe
from tiledmpg.settings.options import Options
from tiledmpg.settings.survey import Survey

_log = logging.getLogger(__name__)

_FIGURE = re.compile(r"([-+]?\d+(?:\.\d+)?(?:e[-+]\d+)?)")
_DITHERED = (
    "whole numbers are dithered, which keeps the intensity of dim areas. "
    "--dtype float32 is the better way"
)
_COULD_POOL = "neighbouring time points agree, so --over-time would remove clearly more noise"
_NOTABLY_PERSISTENT = 0.05


def warn(messages: Sequence[str]) -> None:
    """Pass notices on to the caller of a public function."""
    callers = (
        frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    depth = len(list(itertools.takewhile(lambda name: str(name).startswith("tiledmpg."), callers)))
    for message in messages:
        warnings.warn(message, NoiseWarning, stacklevel=depth + 1)


def announce_guess(image: Image) -> None:
    """Said before any work is done, and also when all else is quiet."""
    if image.guess:
        _log.warning("Note: %s.", image.guess)


def fit_warnings(surveys: Sequence[Survey], options: Options, numbers: Sequence[int]) -> list[str]:
    """What the user should know of the noise fits. The model as written does not use them."""
    if options.lambda1 is not None:
        return []
    return _by_channel([survey.fit.warnings for survey in surveys], numbers)


def notes(recipes: Sequence[Recipe], numbers: Sequence[int]) -> list[str]:
    """What was found and done that is no cause for worry."""
    texts = [
        filter(None, (findings_text(r.noise), _DITHERED * r.dither, *_time_notes(r)))
        for r in recipes
    ]
    return _by_channel(texts, numbers)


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
    dtype: np.dtype[Any],
    numbers: Sequence[int],
) -> list[str]:
    """What the results suggest."""
    camera = options.camera(0)
    was_given = bool(options.noise) or (camera.gain, camera.read_noise) != (None, None)
    pairs = zip(checks, recipes, strict=True)
    return _by_channel(
        [check.warnings(r, dtype.kind != "f", was_given) for check, r in pairs], numbers
    )


def _by_channel(messages: Sequence[Iterable[str]], numbers: Sequence[int]) -> list[str]:
    """Each kind of message once, with the numbers of its channels if the image has several."""
    kinds: dict[str, dict[int, str]] = {}
    for number, texts in zip(numbers, messages, strict=True):
        for text in texts:
            kinds.setdefault(_FIGURE.sub("", text), {})[number] = text
    return [
        f"{_channels_text(list(texts), len(numbers))}: " * (len(numbers) > 1)
        + _merged(texts.values())
        for texts in kinds.values()
    ]


def _merged(texts: Iterable[str]) -> str:
    """Texts that differ only in their figures, with the range of each."""
    parts = []
    for versions in zip(*map(_FIGURE.split, texts), strict=True):
        low, *others = sorted(set(versions), key=float) if len(set(versions)) > 1 else versions[:1]
        parts.append(f"{low} to {others[-1]}" if others else low)
    return "".join(parts)


def _channels_text(numbers: Sequence[int], total: int) -> str:
    if len(numbers) == 1:
        return f"channel {numbers[0]}"
    return "all channels" if len(numbers) == total else f"channels {', '.join(map(str, numbers))}"
