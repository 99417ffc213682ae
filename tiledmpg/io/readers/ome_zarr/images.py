"""One image of an OME-Zarr, with its labels and whatever lies beside it."""

import contextlib
from dataclasses import replace

from tiledmpg.core.arrays import Shape
from tiledmpg.core.errors import InputError
from tiledmpg.core.text import Json
from tiledmpg.io.image.image import Image, Label
from tiledmpg.io.readers.ome_zarr.multiscales import check_form, version_of, with_axes
from tiledmpg.io.storage.location import LITTER, Location
from tiledmpg.io.zarr.array import Node, read_array, read_node
from tiledmpg.io.zarr.metadata import METADATA_FILES

OME_KEYS = (
    "ome",
    "multiscales",
    "omero",
    "plate",
    "well",
    "labels",
    "image-label",
    "bioformats2raw.layout",
)


def ome_metadata(node: Node) -> Json:
    """0.5 keeps it under "ome", and 0.4 among the user's attributes."""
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
    """The first, which is the image."""
    check_form(ome := ome_metadata(node), node.location)
    first: Json = ome["multiscales"][0]
    return first


def image_shape(node: Node) -> Shape:
    """That of an array, or of an image's first level; empty for any other group."""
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
    companions = _others(node, listed, levels | ({"labels"} if labels else set()))
    if group is not None and labels:
        unknown = others_in(group, {name.partition("/")[0] for name in labels})
        companions |= {f"labels/{name}": place for name, place in unknown.items()}
    if len(ome["multiscales"]) > 1:
        image = image.warning("only the first of the input's multiscales is denoised and kept")
    if not listed and read_node(node.location / "tables"):
        image = image.warning(
            "the input's tables are not copied, since its server lists no folders"
        )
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


def others_in(node: Node, known_names: set[str]) -> dict[str, Location]:
    """Whatever else a group holds, Zarr or not."""
    return _others(node, node.location.names(), known_names)


def _others(node: Node, listed: list[str], known_names: set[str]) -> dict[str, Location]:
    skipped = {*known_names, *METADATA_FILES, *LITTER}
    names = (name for name in listed if name not in skipped and name[0] != ".")
    return {name: node.location / name for name in names}
