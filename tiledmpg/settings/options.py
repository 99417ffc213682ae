"""Every option, with its check. Those that decide the result are stored with the job."""

import functools
import itertools
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from tiledmpg.errors import InputError
from tiledmpg.image.axes import Axes
from tiledmpg.image.interpret import Verdict
from tiledmpg.image.limits import check_dtype
from tiledmpg.noise.line import Camera
from tiledmpg.noise.model import NoiseModel
from tiledmpg.restore.rounding import ROUNDINGS
from tiledmpg.settings.camera_maps import CameraMaps
from tiledmpg.settings.tuning import SharedChannel
from tiledmpg.solvers.fused import METHODS
from tiledmpg.validation import check_choice, check_count, check_finite, check_number
from tiledmpg.writers.layout import OME_VERSIONS

_Check = Callable[[str, Any], Any]  # from an option's name and what was given, to its value
_Spread = Callable[[Axes, str, Any, _Check], Any]

_STRENGTHS = (1e-3, 1e3)
_zero_or_more = functools.partial(check_number, zero=True)
_margin = functools.partial(check_count, least=0)


def _option(default: Any, check: _Check, spread: _Spread | None = None, stored: bool = True) -> Any:
    return field(default=default, compare=stored, metadata={"check": check, "spread": spread})


def _per_axis(axes: Axes, name: str, value: object, check: _Check) -> dict[str, Any]:
    values = listed(value)
    if len(values) not in (1, len(axes.spatial)):
        raise InputError(
            f"{name} takes one value, or one for each of the axes {axes.spatial}; "
            f"got {len(values)}."
        )
    return {a: check(name, item) for a, item in zip(axes.spatial, itertools.cycle(values))}


def _per_channel(axes: Axes, name: str, value: object, check: _Check) -> tuple[Any, ...]:
    values, count = listed(value), axes.size("c")
    if len(values) not in (1, count):
        raise InputError(
            f"{name} has {len(values)} entries, but the image has {count} channel(s). "
            "Give one, or one each."
        )
    checked = tuple(None if item is None else check(name, item) for item in values)
    return checked * (count // len(values))


def listed(value: object) -> list[Any]:
    """The entries of an option that takes one value or several."""
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def _one_of(choices: Collection[str]) -> _Check:
    return functools.partial(check_choice, choices=choices)


def _switch(name: str, value: object) -> bool:
    return bool(value)


def _strength(name: str, value: object) -> float:
    if not _STRENGTHS[0] <= (strength := check_number(name, value)) <= _STRENGTHS[1]:
        raise InputError(f"strength must lie between 0.001 and 1000, not {strength:g}.")
    return strength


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
class Options:
    """The public functions explain them. A record that lacks one opens with its default.

    One that cannot change the result has `stored=False`, so that a job resumes with any value.
    Those without a check are filled in when the input is read. Values for each axis are held by
    letter, a region as starts and stops, a map as its checksum, and `part` as (from 0, of).
    `conversions` say what the reader does to the stored values. A batch may give what its files
    share: each channel's settings, the default dtype, and the verdict on an unnamed axis. It may
    also give `keeps_equal`: that `overwrite` spares the finished result of this very job.
    """

    axes: str | None = None
    series: str | None = None
    channels: tuple[int, ...] | None = None
    region: dict[str, tuple[int, int]] | None = None
    conversions: tuple[str, ...] = ()
    strength: float = _option(1.0, _strength)
    method: str = _option("bcaf", _one_of(METHODS))
    refine: bool = _option(True, _switch)
    lambda1: float | None = _option(None, check_number)
    lambda2: float | None = _option(None, check_number)
    iterations: int | None = _option(None, check_count)
    tol: float | None = _option(None, _zero_or_more)
    over_time: bool = _option(False, _switch)
    hot_pixels: bool = _option(False, _switch)
    spacing: dict[str, float] | None = _option(None, check_number, _per_axis)
    noise: tuple[NoiseModel, ...] | None = _option(None, lambda _, model: model, _per_channel)
    nodata: float | Literal["auto"] | None = _option("auto", _nodata)
    tile: dict[str, int] | None = _option(None, check_count, _per_axis)
    halo: dict[str, int] | None = _option(None, _margin, _per_axis)
    blend: dict[str, int] | None = _option(None, _margin, _per_axis)
    dtype: str | None = _option(None, _dtype)
    rounding: str = _option("auto", _one_of(ROUNDINGS))
    compact: bool = _option(False, _switch)
    gain: tuple[float | None, ...] | None = _option(None, _zero_or_more, _per_channel)
    offset: tuple[float | None, ...] | None = _option(None, check_finite, _per_channel)
    read_noise: tuple[float | None, ...] | None = _option(None, _zero_or_more, _per_channel)
    offset_map: int | None = None
    variance_map: int | None = None
    gain_map: int | None = None
    dark: int | None = None
    output: str = "ome-zarr"
    ome_version: str = _option("0.5", lambda name, v: check_choice(name, str(v), OME_VERSIONS))
    keep_z: bool = _option(False, _switch)
    shared: tuple[SharedChannel, ...] | None = _option(None, lambda _, channels: channels)

    maps: CameraMaps | None = field(default=None, compare=False)
    shared_dtype: str | None = _option(None, _dtype, stored=False)
    shared_verdict: Verdict | None = _option(None, lambda _, verdict: verdict, stored=False)
    forbidden_is_absent: bool = _option(False, _switch, stored=False)
    part: tuple[int, int] | None = _option(None, _part, stored=False)
    dry_run: bool = _option(False, _switch, stored=False)
    overwrite: bool = _option(False, _switch, stored=False)
    keeps_equal: bool = _option(False, _switch, stored=False)
    quiet: bool = _option(False, _switch, stored=False)

    @classmethod
    def checked(cls, given: Mapping[str, Any], axes: Axes | None = None) -> "Options":
        """From a public function's arguments. Without `axes`, only those that need none."""
        values = {}
        for option in fields(cls):
            name, value = option.name, given.get(option.name, option.default)
            if not option.metadata or (value is None and option.default is None):
                continue
            check, spread = option.metadata["check"], option.metadata["spread"]
            if spread is None:
                values[name] = check(name, value)
            elif axes is not None:
                values[name] = spread(axes, name, value, check)
        options = cls(**values)
        options._check_together(given)
        return options

    def camera(self, channel: int) -> Camera:
        """What the user knows of one channel."""
        known = (self.gain, self.offset, self.read_noise)
        return Camera(*(values[channel] if values else None for values in known))

    def _check_together(self, given: Mapping[str, Any]) -> None:
        if (self.lambda1 is None) != (self.lambda2 is None):
            raise InputError("lambda1 and lambda2 go together. Give both, or neither.")
        if self.lambda1 is not None and self.strength != 1:
            raise InputError(
                "strength does not apply with lambda1 and lambda2. Lower those to smooth more."
            )
        if self.lambda1 is not None and self.over_time:
            raise InputError(
                "over_time does not apply with lambda1 and lambda2, which solve each time point "
                "as written. Leave out one or the other."
            )
        if not all(isinstance(model, NoiseModel) for model in self.noise or ()):
            raise InputError(
                f"noise must be a NoiseModel, or one for each channel, not {given['noise']!r:.60}."
            )
        if self.noise and (self.gain or self.offset or self.read_noise):
            raise InputError("Give either noise, or gain, offset and read_noise; not both.")
        if self.halo and self.blend and any(self.blend[a] > self.halo[a] for a in self.halo):
            raise InputError(
                f"blend ({given['blend']}) cannot be wider than halo ({given['halo']}). "
                "Lower it, or widen the halo."
            )


PER_AXIS = [o.name for o in fields(Options) if o.metadata.get("spread") is _per_axis]
PER_CHANNEL = [o.name for o in fields(Options) if o.metadata.get("spread") is _per_channel]
