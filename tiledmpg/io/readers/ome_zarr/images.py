"""One image of an OME-Zarr 0.1 to 0.6: its axes, transforms and labels, and what lies beside it."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import msgspec

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Json, Shape
from tiledmpg.io.image.axes import LETTERS, UNKNOWN, NotDepth, meaning_of
from tiledmpg.io.image.image import AxisStep, Image, Label
from tiledmpg.io.storage.location import LITTER, Location
from tiledmpg.io.zarr.array import METADATA_FILES, Node, read_array, read_node

_KINDS_OF_GROUP = ("multiscales", "plate", "well", "bioformats2raw.layout")
OME_KEYS = (*_KINDS_OF_GROUP, "ome", "omero", "labels", "image-label")
_KNOWN_VERSION = re.compile(r"0\.[1-6](?![0-9]).*", re.DOTALL)
_TRANSFORMS = "coordinateTransformations"
_KEPT = ("scale", "translation")


def is_image(node: Node) -> bool:
    """Whether a node is an array, or a group of OME-Zarr's."""
    return node.array is not None or any(kind in ome_metadata(node) for kind in _KINDS_OF_GROUP)


def ome_metadata(node: Node) -> Json:
    """A node's OME metadata. 0.5 keeps it under "ome", and 0.4 among the user's attributes."""
    nested = node.attributes.get("ome")
    return nested if isinstance(nested, dict) else node.attributes


def read_plain_array(node: Node) -> Image:
    """If it is a level of an image, a group above it knows its axes."""
    image, parent = read_array(node), node.location.parent
    for place in (parent, parent.parent):
        with contextlib.suppress(InputError, PermissionError):
            if (group := read_node(place)) is None:
                continue
            check_form(ome := ome_metadata(group), place)
            version_of(ome, place)
            for multiscale in ome["multiscales"]:
                for level in multiscale["datasets"]:
                    if place / str(level["path"]).strip("/") == node.location:
                        return with_axes(image, multiscale, level)
    return image


def own_attributes(node: Node) -> Json:
    """The user's attributes, without OME's."""
    return {key: value for key, value in node.attributes.items() if key not in OME_KEYS}


def inside(node: Node, path: object) -> Node:
    """A node that metadata names. It must be there, and below the group that names it."""
    key = str(path).removeprefix("./").strip("/")
    child = None if {"", ".", ".."} & set(key.split("/")) else read_node(node.location / key)
    if child is None:
        raise InputError(
            f"{node.location} lists {key!r}, which is not inside it. Copy the whole dataset again."
        )
    return child


def _multiscale(node: Node) -> Json:
    """The first multiscale, which is the image."""
    check_form(ome := ome_metadata(node), node.location)
    return dict(ome["multiscales"][0])


def image_shape(node: Node) -> Shape:
    """The shape of an array, or of an image's first level; empty for any other group."""
    if node.array is None and "multiscales" in ome_metadata(node):
        node = inside(node, _multiscale(node)["datasets"][0]["path"])
    return tuple(node.array["shape"]) if node.array else ()


def _read_level(node: Node, index: int) -> Image:
    multiscale = _multiscale(node)
    level = multiscale["datasets"][index]
    if (stored := inside(node, level["path"])).array is None:
        raise InputError(f"{stored.location} is no array. Copy the whole dataset again.")
    # These versions nest their chunks, and their first writers did not say so.
    is_nested = version_of(ome_metadata(node), node.location).startswith(("0.2", "0.3"))
    image = with_axes(read_array(stored, "/" if is_nested else "."), multiscale, level)
    return replace(image, name=str(multiscale.get("name") or ""), attributes={})


def read_image(node: Node) -> Image:
    """The first level, with all that belongs to it."""
    image, ome = _read_level(node, 0), ome_metadata(node)
    display = dict(ome.get("omero") or {})
    levels = {
        str(d["path"]).removeprefix("./").strip("/").split("/")[0]
        for scales in ome["multiscales"]
        for d in scales["datasets"]
    }
    listed = node.location.names()  # nothing, on some servers
    may_have_labels = not listed or "labels" in map(str.casefold, listed)
    group = read_node(node.location / "labels") if may_have_labels else None
    labels = {} if group is None else _read_labels(group)
    companions = others_in(node, levels | ({"labels"} if labels else set()), listed)
    if group is not None and labels:
        unknown = others_in(group, {name.partition("/")[0] for name in labels})
        companions |= {f"labels/{name}": place for name, place in unknown.items()}
    if len(ome["multiscales"]) > 1:
        image = image.warning("only the first of the input's multiscales is denoised and kept")
    if not listed and read_node(node.location / "tables"):
        lost = "the input's tables are not copied, since its server lists no folders"
        image = image.warning(lost)
    return replace(
        image,
        channels=tuple(display.pop("channels", ())),
        display=display,
        attributes=own_attributes(node),
        labels=labels,
        companions=companions,
    )


def _read_labels(group: Node) -> dict[str, Label]:
    listed = {str(name): inside(group, name) for name in ome_metadata(group).get("labels", [])}
    unlisted = {name: n for name, n in group.children().items() if "multiscales" in ome_metadata(n)}
    labels = {}
    for name, node in (listed | unlisted).items():
        ome = ome_metadata(node)
        levels = tuple(_read_level(node, i) for i in range(len(_multiscale(node)["datasets"])))
        labels[name] = Label(levels, ome.get("image-label") or {}, own_attributes(node))
    return labels


def others_in(node: Node, known: set[str], listed: list[str] | None = None) -> dict[str, Location]:
    """Whatever else a group holds, Zarr or not."""
    names = node.location.names() if listed is None else listed
    skipped = {*known, *METADATA_FILES, *LITTER}
    return {name: node.location / name for name in names if name not in skipped and name[0] != "."}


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
    """An image's metadata, as far as reading relies on it. Writers stray from the rest."""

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
