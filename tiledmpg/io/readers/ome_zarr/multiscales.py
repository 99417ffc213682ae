"""The axes and transforms of an OME-Zarr image, from version 0.1 to 0.6."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import msgspec

from tiledmpg.core.errors import InputError
from tiledmpg.core.text import Json
from tiledmpg.io.image.axes import LETTERS, UNKNOWN, NotDepth, meaning_of
from tiledmpg.io.image.image import AxisStep, Image

_KNOWN_VERSION = re.compile(r"0\.[1-6](?![0-9]).*", re.DOTALL)
_TRANSFORMS = "coordinateTransformations"
_KEPT = ("scale", "translation")


class _Axis(msgspec.Struct):
    name: str = ""
    type: str | None = None
    unit: str | None = None


class _System(msgspec.Struct):
    axes: list[_Axis | str]


class _Transform(msgspec.Struct):
    scale: list[float | None] = []
    translation: list[float | None] = []
    transformations: "list[_Transform]" = []


class _Level(msgspec.Struct, rename="camel"):
    path: str | int
    coordinate_transformations: list[_Transform] | None = None


class _Multiscale(msgspec.Struct, rename="camel"):
    datasets: Annotated[list[_Level], msgspec.Meta(min_length=1)]
    axes: list[_Axis | str] | str | None = None
    coordinate_systems: list[_System] | None = None
    coordinate_transformations: list[_Transform] | None = None


class _Channel(msgspec.Struct):
    window: Json | None = None


class _Display(msgspec.Struct):
    channels: list[_Channel] = []


class _Image(msgspec.Struct):
    """As much of the form as reading relies on. Writers stray from the rest."""

    multiscales: Annotated[list[_Multiscale], msgspec.Meta(min_length=1)]
    omero: _Display | None = None


def check_form(ome: Json, where: object) -> None:
    """Refuse the metadata of an image if it cannot be followed."""
    try:
        msgspec.convert(ome, _Image, strict=False)
    except (msgspec.ValidationError, OverflowError) as error:
        raise InputError(
            f"The OME-Zarr metadata of {where} is not valid ({error}). Export it again, or give "
            "the path of an array in it."
        ) from error


def version_of(ome: Json, where: object) -> str:
    """Empty if the group does not say. One that is not known is refused."""
    listed = ome.get("multiscales")
    parts = [ome, *(listed[:1] if isinstance(listed, list) else ()), ome.get("plate")]
    versions = (part.get("version") for part in parts if isinstance(part, dict))
    version = str(next(filter(None, versions), ""))
    if version and not _KNOWN_VERSION.fullmatch(version):
        raise InputError(
            f"{where} is OME-Zarr of version {version!r:.40}, which is unsupported. "
            "Upgrade tiledmpg, or give the path of an array in it with --axes."
        )
    return version


def with_axes(image: Image, multiscale: Json, level: Json) -> Image:
    """Give a level's array the names and steps that its group states."""
    count = len(image.pixels.shape)
    own, shared = list(level.get(_TRANSFORMS) or ()), list(multiscale.get(_TRANSFORMS) or ())
    axes = multiscale.get("axes") or image.names or LETTERS[-count:]
    if systems := multiscale.get("coordinateSystems"):
        wanted = next((_system_name(each.get("output")) for each in own), None)
        axes = next((s for s in systems if s.get("name") == wanted), systems[-1])["axes"]
        # These lead on to other systems, of which an output has none.
        others, shared = shared, []
        if others:
            image = image.warning("the transforms to other coordinate systems are dropped")
    if len(axes) != count:
        raise InputError(
            f"The OME-Zarr metadata names {len(axes)} axes, but its array has the shape "
            f"{image.pixels.shape}. Give the path of the array, with --axes."
        )
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    names, transforms = _names(axes), list(_flattened(own + shared))
    usable = [each for each in transforms if any(len(each.get(k, ())) == count for k in _KEPT)]
    if unusable := [each for each in transforms if each not in usable]:
        image = image.warning(f"the input's transform {unusable[0].get('type')!r:.40} is dropped")
    steps = {name: _step(usable, i, axes[i].get("unit")) for i, name in enumerate(names)}
    return replace(image, names=names, steps=steps, has_ome_units=True)


def _system_name(reference: object) -> object:
    return reference.get("name") if isinstance(reference, dict) else reference


def _names(axes: list[Json]) -> list[str]:
    """Axes of space come in the order z, y, x. Some writers give that type to t and c as well."""
    stated = [(str(axis.get("type") or "").lower(), str(axis.get("name"))) for axis in axes]
    is_space = [
        kind.startswith("spa") and meaning_of(name) in f"zyx{UNKNOWN}" for kind, name in stated
    ]
    spatial = [name for _, name in itertools.compress(stated, is_space)]
    is_named = len({*map(meaning_of, spatial)} - {UNKNOWN}) == len(spatial)
    letters = iter(spatial if is_named or len(spatial) > 3 else "zyx"[-len(spatial) :])

    def name_of(kind: str, name: str) -> str:
        if kind in ("time", "channel"):
            return kind
        return name if kind in ("", "array") else NotDepth(name)

    return [
        next(letters) if has else name_of(*each) for each, has in zip(stated, is_space, strict=True)
    ]


def _flattened(transforms: list[Json]) -> Iterator[Json]:
    for each in transforms:
        if each.get("type") == "sequence":
            yield from _flattened(each.get("transformations", []))
        elif each.get("type") != "identity":
            yield each


def _step(transforms: list[Json], axis: int, unit: object) -> AxisStep:
    scale, translation = 1.0, 0.0
    for step in transforms:
        if len(step.get("scale", ())) > axis:
            factor = float(step["scale"][axis] or 0)
            scale, translation = scale * factor, translation * factor
        else:
            translation += float(step["translation"][axis] or 0)
    return AxisStep(scale, unit, translation)
