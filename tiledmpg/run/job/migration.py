"""What earlier formats of a job's record meant. What they merely lack has a default in its class.

Format 1 (0.1.0) has no spectrum, local level, maps, dither or pooling. Formats 1 and 2 (0.2.0) have
no digests of the input's pixels or of copies. Formats 1 to 3 have no restraint and no ceiling of
the local level. Formats 1 to 4 have no dtype, steps of floats or guess. Formats 1 to 5 have no
learned step.
A batch of format 1 has one list of files, keeps an outcome under its output's name alone, and has
the secrets of URLs in its errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import DType, Json
from tiledmpg.method.steps.round.step import ANY_LEVEL
from tiledmpg.run.input.source import Input
from tiledmpg.run.options.groups import Options, Sizes
from tiledmpg.run.prepare.setups import Setup

CLEARING = "clearing"  # the ledger's mark while 0.1.0 or 0.2.0 deleted an image in place

LIST_OF_FILES = "files"  # the one list of a batch of format 1
_SPREAD_OF_UNEVEN_NOISE = 0.21
_DITHERED_THROUGHOUT = {"is_whole": True, "dither_below": ANY_LEVEL, "needs_fractions": True}


def check_format(stored: object, latest: int, what: str) -> None:
    """Refuse what a later release has stored."""
    if stored not in range(1, latest + 1):
        raise InputError(
            f"{what} has format {stored!r}, which this release cannot read. Upgrade tiledmpg."
        )


def migrated(document: Json) -> Json:
    """A stored record with the fields that have changed their form brought up to date.

    Format 1 stored switches as they were passed. Formats 2 and 3 had a spread for `is_uneven`.
    Formats 2 to 4 dithered all of a channel or none.
    """

    def switched(part: Json, *names: str) -> Json:
        return part | {name: bool(part[name]) for name in names}

    def recipe(stored: Json) -> Json:
        adaptation = stored.get("adaptation") or {}
        if "spread" in (local := adaptation.get("local") or {}):
            local = local | {"is_uneven": local["spread"] >= _SPREAD_OF_UNEVEN_NOISE}
            stored = stored | {"adaptation": adaptation | {"local": local}}
        stored = dict(stored)
        if stored.pop("dither", False):
            stored["rounding"] = _DITHERED_THROUGHOUT
        return switched(stored, "hot_pixels")

    setups = [it | {"channels": list(map(recipe, it["channels"]))} for it in document["setups"]]
    options = switched(document["options"], "refine", "hot_pixels")
    return document | {"options": options, "setups": setups}


def meant_the_same(version: int, name: str, then: object, now: object) -> bool:
    """Whether an option's stored value, which differs from today's, still stands for it."""
    kept_the_type = version < 5 and (name, then, now) == ("dtype", None, "input")
    was_fast = version < 6 and name == "fast"
    # 0.1.0 stored nothing of a camera's values if the first channel had none.
    had_none = then is None and isinstance(now, list) and now[:1] == [None]
    return kept_the_type or was_fast or had_none


def stores_guess(version: int) -> bool:
    """Whether a record says if its axes were a guess."""
    return version >= 5


def stores_identity(version: int) -> bool:
    """Whether a record has the identity of the input's files, and digests of the job's copies."""
    return version >= 3


def dtype_of(source: Input, path: str, setup: Setup) -> DType:
    """The dtype of an image's result. Without one in its setup, that is the stated one."""
    return np.dtype(setup.dtype or source.stated_dtypes[path])


def is_widened(source: Input, path: str, setup: Setup) -> bool:
    """Whether a result is wider than its input. A setup without a dtype had one size of shard."""
    stored = source.dataset.images[path].pixels.dtype
    return setup.dtype is not None and np.dtype(setup.dtype).itemsize > stored.itemsize


def has_other_guess(source: Input, setups: Mapping[str, Setup], guessed_axes: str) -> bool:
    """Whether an earlier job took an unnamed axis otherwise. Formats 1 to 4 took it for depth."""
    depths = [
        ("z" in setups[path].axes, "z" in image.letters)
        for path, image in source.dataset.images.items()
        if image.guessed and path in setups
    ]
    return any(then != now and (then or guessed_axes) for then, now in depths)


def as_read_by(earlier: Options, options: Options, has_other_axes: bool) -> Options:
    """Today's options, as they would be if the input were read as it was for the `earlier` ones."""

    def as_then(name: str) -> Any:
        """Sizes were stored for each spatial axis, of which there is now one more or less."""
        then, now = getattr(earlier, name), getattr(options, name)
        fewer, more = sorted(({*(each or {}).values()} for each in (then, now)), key=len)
        return then if fewer and fewer <= more else now

    if has_other_axes:
        sizes = {name: as_then(name) for name in vars(Sizes())}
        options = replace(options, axes=earlier.axes, **sizes)
    return replace(options, conversions=earlier.conversions)
