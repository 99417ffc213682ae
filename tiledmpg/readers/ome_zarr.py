"""OME-Zarr 0.4 and 0.5 as input: images, the bioformats2raw layout, and plates."""

from dataclasses import replace

from tiledmpg.aliases import Json
from tiledmpg.errors import InputError
from tiledmpg.image.axes import LETTERS, letters_of
from tiledmpg.image.image import Dataset, Group, Image, Label, Step
from tiledmpg.image.limits import MOST_FIELDS, check_limit, read_metadata
from tiledmpg.readers import ome_xml
from tiledmpg.readers.series import choose_series, single_series
from tiledmpg.readers.zarr_array import METADATA_FILES, Node, read_array, read_node
from tiledmpg.storage.location import LITTER, Location

_OME_KEYS = (
    "ome",
    "multiscales",
    "omero",
    "plate",
    "well",
    "labels",
    "image-label",
    "bioformats2raw.layout",
)
_TRANSFORMS = "coordinateTransformations"


def ome_metadata(node: Node) -> Json:
    """0.5 keeps it under "ome", and 0.4 among the user's attributes."""
    nested = node.attributes.get("ome")
    return nested if isinstance(nested, dict) else node.attributes


def is_image(node: Node) -> bool:
    """Whether a node is an array, or a group that this module reads."""
    kinds = ("multiscales", "plate", "well", "bioformats2raw.layout")
    return node.array is not None or any(kind in ome_metadata(node) for kind in kinds)


def read_zarr(location: Location, series: int | str | None) -> Dataset | None:
    """Whatever image or plate is there; None if it is not Zarr."""
    try:
        node = read_node(location)
    except OSError:
        # Nothing lies inside a file, whatever a server answers when it is asked.
        if location.exists() and not location.is_folder():
            return None
        raise
    return None if node is None else _read_dataset(node, series)


def _read_dataset(node: Node, series: int | str | None) -> Dataset:
    ome = ome_metadata(node)
    if node.array is not None:
        return replace(single_series(series, read_array(node), [node.location]), is_plain_zarr=True)
    if "image-label" in ome:
        raise InputError(
            f"{node.location} is a label image, which has no noise. Give the image it labels."
        )
    if "multiscales" in ome:
        return single_series(series, _read_image(node), [node.location])
    if "plate" in ome and series is None:
        return _read_plate(node)
    found = (
        _fields(node)
        if "plate" in ome
        else {k: v for k, v in node.children().items() if is_image(v)}
    )
    if not found:
        raise InputError(
            f"{node.location} is a Zarr group with no image in it. Give the path of an array."
        )
    paths = list(found) if "plate" in ome else sorted(found, key=lambda name: (len(name), name))
    text = read_metadata(node.location / "OME/METADATA.ome.xml")
    described = ome_xml.image_elements(text) if text and "plate" not in ome else []
    names = (
        [element.get("Name", "") for element in described]
        if len(described) == len(paths)
        else paths
    )
    shapes = [_shape(found[path]) for path in paths]
    dataset = _read_dataset(found[paths[choose_series(names, shapes, series)]], None)
    if "bioformats2raw.layout" not in ome or "plate" in ome:
        return dataset
    image, shared = dataset.images[""], _others(node, {*paths, "OME"})
    return replace(dataset, images={"": replace(image, companions={**shared, **image.companions})})


def _own_attributes(node: Node) -> Json:
    return {key: value for key, value in node.attributes.items() if key not in _OME_KEYS}


def _inside(node: Node, path: object) -> Node:
    """A node that metadata names. It must be there, and below the group that names it."""
    key = str(path)
    child = None if {"", ".", ".."} & set(key.split("/")) else read_node(node.location / key)
    if child is None:
        raise InputError(
            f"{node.location} lists {key!r}, which is not inside it. Copy the whole dataset again."
        )
    return child


def _shape(node: Node) -> object:
    if node.array is None and "multiscales" in ome_metadata(node):
        node = _inside(node, ome_metadata(node)["multiscales"][0]["datasets"][0]["path"])
    return tuple(node.array["shape"]) if node.array else ""


def _read_level(node: Node, index: int) -> Image:
    multiscale = ome_metadata(node)["multiscales"][0]
    level = multiscale["datasets"][index]
    image = read_array(_inside(node, level["path"]))
    ndim = len(image.pixels.shape)
    axes = [
        a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", LETTERS[-ndim:])
    ]
    names = [a["type"] if a.get("type") in ("time", "channel") else a["name"] for a in axes]
    transforms = [t for part in (level, multiscale) for t in part.get(_TRANSFORMS, [])]
    # Steps under unknown names would not be used, so they need not be sound either.
    used = enumerate(axes if letters_of(names) else ())
    steps = {names[i]: _compose(transforms, i, axis.get("unit")) for i, axis in used}
    name = str(multiscale.get("name") or "")
    return replace(image, names=names, steps=steps, name=name, attributes={}, has_ome_units=True)


def _compose(transforms: list[Json], axis: int, unit: object) -> Step:
    scale, translation = 1.0, 0.0
    for step in transforms:
        if "scale" in step:
            scale, translation = scale * step["scale"][axis], translation * step["scale"][axis]
        elif "translation" in step:
            translation += step["translation"][axis]
    return Step(scale, unit, translation)


def _read_image(node: Node) -> Image:
    ome = ome_metadata(node)
    display = dict(ome.get("omero") or {})
    levels = {
        str(d["path"]).split("/")[0] for scales in ome["multiscales"] for d in scales["datasets"]
    }
    group = read_node(node.location / "labels")
    labels = {} if group is None else _read_labels(group)
    companions = _others(node, levels | ({"labels"} if labels else set()))
    if group is not None and labels:
        unknown = _others(group, {name.partition("/")[0] for name in labels})
        companions |= {f"labels/{name}": place for name, place in unknown.items()}
    return replace(
        _read_level(node, 0),
        channels=tuple(display.pop("channels", ())),
        display=display,
        attributes=_own_attributes(node),
        labels=labels,
        companions=companions,
    )


def _read_labels(group: Node) -> dict[str, Label]:
    listed = {str(name): _inside(group, name) for name in ome_metadata(group).get("labels", [])}
    unlisted = {name: n for name, n in group.children().items() if "multiscales" in ome_metadata(n)}
    labels = {}
    for name, node in (listed | unlisted).items():
        ome = ome_metadata(node)
        levels = tuple(_read_level(node, i) for i in range(len(ome["multiscales"][0]["datasets"])))
        labels[name] = Label(levels, ome.get("image-label") or {}, _own_attributes(node))
    return labels


def _wells(plate: Node) -> dict[str, tuple[Node, list[Json]]]:
    """Each well with the list of its fields, which some writers leave out."""
    wells = {}
    listed = ome_metadata(plate)["plate"]["wells"]
    check_limit(len(listed), MOST_FIELDS, "wells")
    for entry in listed:
        well = _inside(plate, entry["path"])
        fields = ome_metadata(well).get("well", {}).get("images") or [
            {"path": name}
            for name, child in well.children().items()
            if "multiscales" in ome_metadata(child)
        ]
        wells[str(entry["path"])] = (
            well,
            [{**field, "path": str(field["path"])} for field in fields],
        )
    check_limit(sum(len(fields) for _, fields in wells.values()), MOST_FIELDS, "fields")
    return wells


def _fields(plate: Node) -> dict[str, Node]:
    return {
        f"{path}/{field['path']}": _inside(well, field["path"])
        for path, (well, fields) in _wells(plate).items()
        for field in fields
    }


def _read_plate(node: Node) -> Dataset:
    wells = _wells(node)
    rows = {path.split("/")[0] for path in wells}
    groups = {
        "": Group(
            {"plate": ome_metadata(node)["plate"]},
            _own_attributes(node),
            _others(node, {*rows, "OME"}),
        )
    }
    for path, (well, fields) in wells.items():
        others = _others(well, {field["path"] for field in fields})
        groups[path] = Group({"well": {"images": fields}}, _own_attributes(well), others)
    images = {path: _read_image(field) for path, field in _fields(node).items()}
    if not images:
        raise InputError(f"The plate {node.location} has no fields. Copy the whole plate again.")
    return Dataset(images, [node.location], groups)


def _others(node: Node, known_names: set[str]) -> dict[str, Location]:
    """Whatever else a group holds, Zarr or not."""
    skipped = {*known_names, *METADATA_FILES, *LITTER}
    names = (name for name in node.location.names() if name not in skipped and name[0] != ".")
    return {name: node.location / name for name in names}
