"""The user's keywords, parsed once into typed groups; and the same as they apply to one input.

`MethodOptions` lies with the method, in `method/options.py`.
"""

import functools
import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.core.text import sides_text
from tiledmpg.core.validation import (
    OptionCheck,
    OptionGroup,
    check_choice,
    check_count,
    check_finite,
    check_number,
    one_of,
    option,
    switch,
    zero_or_more,
)
from tiledmpg.io.image.interpret import Verdict
from tiledmpg.io.image.limits import check_dtype
from tiledmpg.io.image.selection import Region
from tiledmpg.io.writers.layout import OME_VERSIONS
from tiledmpg.method.noise.line import Camera
from tiledmpg.method.noise.model import NoiseModel
from tiledmpg.method.options import MethodOptions
from tiledmpg.method.steps.round.step import ROUNDINGS
from tiledmpg.method.tune.search import SharedChannel
from tiledmpg.run.options.maps import CameraMaps, MapSources
from tiledmpg.run.options.noise_file import read_noise_file


def _each(check: OptionCheck) -> OptionCheck:
    """The check of an option that takes one value or several."""

    def check_each(name: str, value: Any) -> tuple[Any, ...]:
        is_several = isinstance(value, list | tuple | np.ndarray) and getattr(value, "ndim", 1) != 0
        return tuple(check(name, item) for item in (value if is_several else [value]))

    return check_each


def _or_none(check: OptionCheck) -> OptionCheck:
    return lambda name, value: None if value is None else check(name, value)


def _models(name: str, given: Any) -> tuple[NoiseModel, ...]:
    if isinstance(given, str | os.PathLike):
        return tuple(read_noise_file(given))
    models = tuple(given) if isinstance(given, list | tuple | np.ndarray) else (given,)
    if not all(isinstance(model, NoiseModel) for model in models):
        raise InputError(f"noise must be a NoiseModel, or one for each channel, not {given!r:.60}.")
    return models


def _ome_version(name: str, version: object) -> str:
    return check_choice(name, str(version), OME_VERSIONS)


def _nodata(name: str, nodata: object) -> float | str | None:
    if isinstance(nodata, str):
        if nodata.lower() not in ("auto", "none"):
            raise InputError(f'nodata must be a number, "auto" or "none", not {nodata!r}.')
        return "auto" if nodata.lower() == "auto" else None
    # NaN and infinity are always missing, and need no mark.
    if nodata is None or (isinstance(nodata, float | np.floating) and not np.isfinite(nodata)):
        return None
    return check_finite("nodata", nodata)


def _dtype(name: str, dtype: Any) -> str | None:
    if isinstance(dtype, str) and dtype.lower() in ("auto", "input"):
        return None if dtype.lower() == "auto" else "input"
    try:
        parsed = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        raise InputError(
            f"dtype must be auto, input, or a type such as uint16 or float32, not {dtype!r}."
        ) from None
    check_dtype(parsed, "The output")
    return str(parsed.name)


def _part(name: str, part: object) -> tuple[int, int]:
    """Share 0 is share N, so that job arrays may count from either 0 or 1."""
    text = "/".join(map(str, part)) if isinstance(part, tuple | list) else str(part)
    match = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text)
    if match is None or not 0 < int(match[2]) >= int(match[1]):
        raise InputError(f"part must be I/N with I from 1 to N, such as 2/8, not {part!r}.")
    return (int(match[1]) - 1) % int(match[2]), int(match[2])


@dataclass(frozen=True)
class Selection(OptionGroup):
    """Which part of the input to take, and its axes. Only the input can show if they fit."""

    axes: str | None = None
    series: int | str | None = None
    channels: Sequence[int | str] | None = None
    region: Region | None = None
    forbidden_is_absent: bool = option(False, switch, stored=False)


@dataclass(frozen=True)
class Sizes(OptionGroup):
    spacing: tuple[float, ...] | None = option(None, _each(check_number))
    tile: tuple[int, ...] | None = option(None, _each(check_count))
    halo: tuple[int, ...] | None = option(None, _each(functools.partial(check_count, least=0)))
    blend: tuple[int, ...] | None = option(None, _each(functools.partial(check_count, least=0)))

    def by_letter(self, spatial: str) -> dict[str, Any]:
        given = {name: values for name, values in vars(self).items() if values is not None}
        for name, values in given.items():
            if len(values) not in (1, len(spatial)):
                raise InputError(
                    f"{name} takes one value, or one for each of the axes {spatial}; "
                    f"got {len(values)}."
                )
        sizes = {name: dict(zip(spatial, itertools.cycle(given[name]))) for name in given}
        if self.halo and self.blend and any(sizes["blend"][a] > sizes["halo"][a] for a in spatial):
            raise InputError(
                f"blend ({sides_text(self.blend)}) cannot be wider than halo "
                f"({sides_text(self.halo)}). Lower it, or widen the halo."
            )
        return sizes


@dataclass(frozen=True)
class NoiseOptions(OptionGroup):
    """What the user knows of the noise: for all channels at once, or for each."""

    noise: tuple[NoiseModel, ...] | None = option(None, _models)
    gain: tuple[float | None, ...] | None = option(None, _each(_or_none(zero_or_more)))
    offset: tuple[float | None, ...] | None = option(None, _each(_or_none(check_finite)))
    read_noise: tuple[float | None, ...] | None = option(None, _each(_or_none(zero_or_more)))
    nodata: float | Literal["auto"] | None = option("auto", _nodata)

    def __post_init__(self) -> None:
        if self.noise and (self.gain or self.offset or self.read_noise):
            raise InputError("Give either noise, or gain, offset and read_noise; not both.")

    def for_channels(self, chosen: Sequence[int], total: int) -> "NoiseOptions":
        """The options with an entry for each chosen channel. A list may also cover the `total`."""
        lists: dict[str, Any] = {}
        for name, values in vars(self).items():
            if not isinstance(values, tuple):
                continue
            if len(values) not in (1, len(chosen), total):
                raise InputError(
                    f"{name} has {len(values)} entries, but the image has {len(chosen)} "
                    "channel(s). Give one, or one each."
                )
            places = chosen if len(values) == total else range(len(chosen))
            lists[name] = tuple(values[place % len(values)] for place in places)
        return replace(self, **lists)

    def camera(self, channel: int) -> Camera:
        """What is known of one of the chosen channels."""
        known = (self.gain, self.offset, self.read_noise)
        return Camera(*(values[channel] if values else None for values in known))


@dataclass(frozen=True)
class OutputOptions(OptionGroup):
    """How the result is stored."""

    dtype: str | None = option(None, _dtype)
    rounding: str = option("auto", one_of(ROUNDINGS))
    compact: bool = option(False, switch)
    ome_version: str = option("0.5", _ome_version)
    keep_z: bool = option(False, switch)

    @property
    def may_choose_floats(self) -> bool:
        """Whether the dtype is left to us. To choose a rounding is to ask for whole numbers."""
        return self.dtype is None and self.rounding == "auto"


@dataclass(frozen=True)
class RunOptions(OptionGroup):
    """How a job is run. It resumes with any values of these. `part` is (from 0, of how many)."""

    part: tuple[int, int] | None = option(None, _part, stored=False)
    dry_run: bool = option(False, switch, stored=False)
    overwrite: bool = option(False, switch, stored=False)
    quiet: bool = option(False, switch, stored=False)


@dataclass(frozen=True)
class FromBatch:
    """What a batch gives to a file's job.

    Attributes:
        shared: Each channel's settings, if all files share them. They then also have a
            `shared_dtype`, and one `verdict` on an unnamed axis.
        was_overwritten: Whether this command has replaced the output already.
    """

    shared: tuple[SharedChannel, ...] | None = None
    shared_dtype: str | None = field(default=None, compare=False)
    verdict: Verdict | None = field(default=None, compare=False)
    was_overwritten: bool = field(default=False, compare=False)


@dataclass(frozen=True)
class Request:
    """All that the user asked for, checked as far as it can be without the input."""

    selection: Selection = Selection()
    sizes: Sizes = Sizes()
    noise: NoiseOptions = NoiseOptions()
    maps: MapSources = MapSources()
    method: MethodOptions = MethodOptions()
    output: OutputOptions = OutputOptions()
    run: RunOptions = RunOptions()
    batch: FromBatch = FromBatch()

    @property
    def groups(self) -> dict[str, OptionGroup]:
        """The groups that hold keywords, by the name of their field."""
        return {name: each for name, each in vars(self).items() if isinstance(each, OptionGroup)}

    def updated(self, **keywords: object) -> "Request":
        """The request with some keywords of the public functions, each put in its group."""
        groups: dict[str, Any] = {}
        for name, group in self.groups.items():
            own = {key: keywords.pop(key) for key in vars(group) if key in keywords}
            groups[name] = group.updated(**own)
        if keywords:
            raise TypeError(f"got an unexpected keyword argument {next(iter(keywords))!r}")
        return replace(self, **groups)


@dataclass(frozen=True)
class Options:
    """A request as it applies to one input. A job's record holds all that counts in comparisons.

    Attributes:
        region: The start and stop along each axis that is cut.
        conversions: What the reader does to the stored values.
        offset_map: The checksum of that map, as are the next three fields.
        output_kind: "zarr", "ome-zarr", or that of a `FileFormat`.
    """

    axes: str | None = None
    series: str | None = None
    channels: tuple[int, ...] | None = None
    region: dict[str, tuple[int, int]] | None = None
    conversions: tuple[str, ...] = ()
    spacing: dict[str, float] | None = None
    tile: dict[str, int] | None = None
    halo: dict[str, int] | None = None
    blend: dict[str, int] | None = None
    offset_map: int | None = None
    variance_map: int | None = None
    gain_map: int | None = None
    dark: int | None = None
    output_kind: str = "ome-zarr"
    maps: CameraMaps | None = field(default=None, compare=False)
    noise: NoiseOptions = NoiseOptions()
    method: MethodOptions = MethodOptions()
    output: OutputOptions = OutputOptions()
    run: RunOptions = field(default=RunOptions(), compare=False)
    batch: FromBatch = FromBatch()
