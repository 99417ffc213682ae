"""OME-Zarr as input: images, the bioformats2raw layout, and plates."""

from dataclasses import replace
from xml.etree.ElementTree import Element

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Json
from tiledmpg.io.image.axes import meaning_of
from tiledmpg.io.image.image import Dataset, Group, Image
from tiledmpg.io.image.limits import MOST_FIELDS, check_limit, read_metadata
from tiledmpg.io.image.series import ALL, Listed, Wanted, choose_series, single_series
from tiledmpg.io.readers import ome_xml
from tiledmpg.io.readers.ome_zarr.images import (
    image_shape,
    inside,
    is_image,
    ome_metadata,
    others_in,
    own_attributes,
    read_image,
    read_plain_array,
    version_of,
)
from tiledmpg.io.storage.location import Location
from tiledmpg.io.zarr.array import OME_XML, Node, read_node, with_hidden_absence

_XML_IS_LEFT = f"{OME_XML} is not copied, since it describes the input's own pixels"


def read_zarr(location: Location, series: Wanted) -> Dataset | None:
    """Whatever image or plate is there; None if it is not Zarr."""
    if (node := read_node(location)) is None:
        return None
    dataset = _read_dataset(node, series)
    return dataset.with_first(lambda first: with_hidden_absence(first, location))


def _read_dataset(node: Node, series: Wanted) -> Dataset:
    ome = ome_metadata(node)
    if node.array is not None:
        image = read_plain_array(node)
        dataset = single_series(series, image, [node.location])
        return replace(dataset, is_plain_zarr=not dataset.is_collection)
    version_of(ome, node.location)
    if "image-label" in ome:
        raise InputError(
            f"{node.location} is a label image, which has no noise. Give the image it labels."
        )
    if "multiscales" in ome:
        return single_series(series, read_image(node), [node.location])
    if "plate" in ome and series in (None, ALL):
        return _read_plate(node)
    found = _fields(node) if "plate" in ome else _images_in(node)
    if not found:
        raise InputError(
            f"{node.location} is a Zarr group with no image in it. Give the path of an array."
        )
    text = None if "plate" in ome else read_metadata(node.location / OME_XML)
    described = ome_xml.parse_xml(text).findall("{*}Image") if text else []
    described = described if len(described) == len(found) else []
    names = [element.get("Name", "") for element in described] or list(found)
    nodes = list(found.values())

    def read(index: int) -> Dataset:
        dataset = _read_dataset(nodes[index], None)
        if "bioformats2raw.layout" not in ome or "plate" in ome:
            return dataset
        image, shared = dataset.images[""], others_in(node, {*found, "OME"})
        image = _with_ome_xml(image, described[index]) if described else image
        image = replace(image, companions={**shared, **image.companions})
        return replace(dataset, images={"": image.warning(*[_XML_IS_LEFT] * bool(text))})

    listed = [
        Listed(name, image_shape(each), is_label="image-label" in ome_metadata(each))
        for name, each in zip(names, nodes, strict=True)
    ]
    return choose_series(listed, series, read)


def _images_in(group: Node) -> dict[str, Node]:
    """A group's images, in the order that bioformats2raw states, or else by number."""
    beside = read_node(group.location / "OME")
    if beside and (paths := ome_metadata(beside).get("series")):
        return {str(path): inside(group, path) for path in paths}
    found = [(name, node) for name, node in group.children().items() if is_image(node)]
    return dict(sorted(found, key=lambda entry: (len(entry[0]), entry[0])))


def _with_ome_xml(image: Image, element: Element) -> Image:
    """Fill in what the image's own metadata lacks."""
    stated = ome_xml.with_description(replace(image, steps={}), element)
    steps = dict(image.steps)
    for name, own in image.steps.items():
        if (step := stated.steps.get(meaning_of(name))) is None:
            continue
        if own.size == 1 and not own.unit and step.is_known:
            own = step._replace(start=own.start, start_unit=None)
        place = own if own.start else step
        steps[name] = own._replace(start=place.start, start_unit=place.start_unit)
    channels = image.channels or stated.channels
    return replace(image, steps=steps, channels=channels, name=image.name or stated.name)


def _wells(plate: Node) -> dict[str, tuple[Node, list[Json]]]:
    """Each well with the list of its fields, which some writers leave out."""
    wells = {}
    listed = ome_metadata(plate)["plate"]["wells"]
    check_limit(len(listed), MOST_FIELDS, "wells")
    for entry in listed:
        well = inside(plate, entry["path"])
        fields = ome_metadata(well).get("well", {}).get("images") or [
            {"path": name}
            for name, child in well.children().items()
            if "multiscales" in ome_metadata(child)
        ]
        fields = [{**field, "path": str(field["path"])} for field in fields]
        wells[str(entry["path"])] = well, fields
    check_limit(sum(len(fields) for _, fields in wells.values()), MOST_FIELDS, "fields")
    return wells


def _fields(plate: Node) -> dict[str, Node]:
    return {
        f"{path}/{field['path']}": inside(well, field["path"])
        for path, (well, fields) in _wells(plate).items()
        for field in fields
    }


def _read_plate(node: Node) -> Dataset:
    wells = _wells(node)
    rows = {path.split("/")[0] for path in wells}
    plate = {"plate": ome_metadata(node)["plate"]}
    groups = {"": Group(plate, own_attributes(node), others_in(node, {*rows, "OME"}))}
    for path, (well, fields) in wells.items():
        others = others_in(well, {field["path"] for field in fields})
        groups[path] = Group({"well": {"images": fields}}, own_attributes(well), others)
    images = {path: read_image(field) for path, field in _fields(node).items()}
    if not images:
        raise InputError(f"The plate {node.location} has no fields. Copy the whole plate again.")
    if (node.location / OME_XML).exists():
        images = {path: image.warning(_XML_IS_LEFT) for path, image in images.items()}
    return Dataset(images, [node.location], groups)
