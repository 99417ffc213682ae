"""The options that decide the result, checked once."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from tiledmpg.aliases import Json
from tiledmpg.api.map_files import MAP_NAMES, CameraMaps
from tiledmpg.axes import Axes
from tiledmpg.checks import check_choice, check_count, check_finite, check_number
from tiledmpg.errors import InputError
from tiledmpg.formats.limits import check_dtype
from tiledmpg.noise.line import Camera
from tiledmpg.noise.model import NoiseModel
from tiledmpg.restore.design import Wishes
from tiledmpg.restore.rounding import ROUNDINGS

Sizes = int | Sequence[int] | None
Numbers = float | Sequence[float] | None
Noise = NoiseModel | Sequence[NoiseModel] | None
Nodata = float | str | None


@dataclass(frozen=True)
class Options:
    """Values for each axis are held by letter.

    `nodata` is "auto", a number, or None for no padding.
    """

    wishes: Wishes = field(default_factory=Wishes)
    spacing: dict[str, float] | None = None
    noise: tuple[NoiseModel, ...] | None = None
    cameras: tuple[Camera, ...] = (Camera(),)
    nodata: Nodata = "auto"
    tile: dict[str, int] | None = None
    halo: dict[str, int] | None = None
    blend: dict[str, int] | None = None
    dtype: np.dtype[Any] | None = None
    rounding: str = "auto"
    maps: CameraMaps | None = None

    @classmethod
    def parse(
        cls,
        axes: Axes,
        wishes: Wishes,
        *,
        spacing: Numbers = None,
        noise: Noise = None,
        gain: Numbers = None,
        offset: Numbers = None,
        read_noise: Numbers = None,
        nodata: Nodata = "auto",
        tile: Sizes = None,
        halo: Sizes = None,
        blend: Sizes = None,
        dtype: DTypeLike | None = None,
        rounding: str = "auto",
        maps: CameraMaps | None = None,
    ) -> "Options":
        """Check the options against an image's axes."""
        known = {"gain": gain, "offset": offset, "read_noise": read_noise}
        if noise is not None and any(value is not None for value in known.values()):
            raise InputError("Give either noise, or gain, offset and read_noise; not both.")
        columns = [_per_channel(name, value, axes) for name, value in known.items()]
        models = None if noise is None else _per_channel("noise", noise, axes)
        if models is not None and not all(isinstance(model, NoiseModel) for model in models):
            raise InputError(
                f"noise must be a NoiseModel, or one for each channel, not {noise!r:.60}."
            )
        options = cls(
            wishes,
            _per_axis(axes, "spacing", spacing, check_number),
            models,
            tuple(Camera(*values) for values in zip(*columns, strict=True)),
            _parse_nodata(nodata),
            _per_axis(axes, "tile", tile, check_count),
            _per_axis(axes, "halo", halo, _check_margin),
            _per_axis(axes, "blend", blend, _check_margin),
            None if dtype is None else _parse_dtype(dtype),
            check_choice("rounding", rounding, ROUNDINGS),
            maps,
        )
        if (
            options.halo
            and options.blend
            and any(options.blend[a] > options.halo[a] for a in options.halo)
        ):
            raise InputError(
                f"blend ({blend}) cannot be wider than halo ({halo}). Lower it, or widen the halo."
            )
        return options

    def describe(self) -> Json:
        """The options under the names that users know, as JSON."""
        described = asdict(replace(self, maps=None))
        del described["maps"]
        cameras = described.pop("cameras")
        known = {name: [camera[name] for camera in cameras] for name in cameras[0]}
        return {
            **described.pop("wishes"),
            **described,
            **{
                name: None if values[0] is None else list(map(float, values))
                for name, values in known.items()
            },
            "dtype": None if self.dtype is None else self.dtype.name,
            **dict.fromkeys(MAP_NAMES),
            **(self.maps.checksums if self.maps else {}),
        }


def _check_margin(name: str, value: object) -> int:
    return check_count(name, value, least=0)


def _per_axis(axes: Axes, name: str, value: object, check: Any) -> dict[str, Any] | None:
    if value is None:
        return None
    return {
        letter: check(name, item) for letter, item in axes.per_spatial_axis(name, value).items()
    }


def _per_channel(name: str, value: object, axes: Axes) -> tuple[Any, ...]:
    values = tuple(value) if isinstance(value, list | tuple | np.ndarray) else (value,)
    count = axes.size("c")
    if len(values) not in (1, count):
        raise InputError(
            f"{name} has {len(values)} entries, but the image has {count} channel(s). "
            "Give one, or one each."
        )
    return values * count if len(values) == 1 else values


def _parse_nodata(nodata: Nodata) -> Nodata:
    if isinstance(nodata, str):
        if nodata.lower() not in ("auto", "none"):
            raise InputError(f'nodata must be a number, "auto" or "none", not {nodata!r}.')
        return "auto" if nodata.lower() == "auto" else None
    # NaN and infinity are always missing, and need no mark.
    if nodata is None or (isinstance(nodata, float | np.floating) and not np.isfinite(nodata)):
        return None
    return check_finite("nodata", nodata)


def _parse_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    try:
        parsed = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        raise InputError(
            f"dtype must be a type such as uint16 or float32, not {dtype!r}."
        ) from None
    check_dtype(parsed, "The output")
    return parsed
