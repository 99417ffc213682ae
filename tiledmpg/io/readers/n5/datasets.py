"""N5 as input: BigDataViewer's layout, BigStitcher's fusions, n5-viewer's, and any dataset.

Its attributes list x first.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Json, Shape
from tiledmpg.io.image.file_pixels import Stacked
from tiledmpg.io.image.image import AxisStep, Dataset, Image
from tiledmpg.io.image.limits import MOST_FIELDS, check_limit, check_size
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.image.series import Listed, Wanted, choose_series, holding, single_series
from tiledmpg.io.readers.bigdataviewer import SpimData, choose_view, numbered, with_skipped
from tiledmpg.io.readers.formats import importing
from tiledmpg.io.storage.location import Location
from tiledmpg.io.zarr.array import read_json, with_hidden_absence

_VIEW = re.compile(r"/setup([0-9]{1,9})(?:/timepoint([0-9]{1,9})(?:/s0)?)?\Z")
# The groups that fusions and n5-viewer have, one for each channel and time point.
_PART = re.compile(
    r"(?:fused_tp_(?P<t>[0-9]{1,9})_ch_|ch?)(?P<c>[0-9]{1,9})(?:tp(?P<tp>[0-9]{1,9}))?"
)
_DEEPEST_GROUP = 6
_DTYPES = [f"{kind}{bits}" for kind in ("uint", "int") for bits in (8, 16, 32, 64)]
_DTYPES += ["float32", "float64"]
_MOST_BLOCK_BYTES = 2**31
_MOST_AXES = 8


def read_n5(location: Location, wanted: Wanted) -> Dataset | None:
    """Whatever image is there; None if it is not N5."""
    own = _attributes(location)
    is_inside = ".n5/" in f"{location.path.lower()}/" and location.is_folder()
    if not ("n5" in own or is_dataset(own) or _is_pyramid_of(own) or is_inside):
        return None
    if view := _VIEW.search(location.path):
        root = location
        for _ in range(view[0].count("/")):
            root = root.parent
        return read_views(root, SpimData.beside(root), wanted, view)
    if any(_is_setup(location / name) for name in numbered(location.names(), "setup{}").values()):
        return read_views(location, SpimData.beside(location), wanted)
    images = dict(_images_below(location, _inherited(location), ""))
    if not images and not own:
        return None  # other files may lie in a folder whose name ends in ".n5"
    if not images:
        raise InputError(f"{location} is N5 with no dataset in it. Give the path of one.")
    if (image := _as_one(images)) is not None:
        return single_series(wanted, with_hidden_absence(image, location), [location])
    found = [with_hidden_absence(image, location) for image in images.values()]
    listed = [Listed.of(image) for image in found]
    datasets = [Dataset({"": image}, [location / image.name]) for image in found]
    return choose_series(listed, wanted, datasets.__getitem__)


def read_views(
    root: Location, spim_data: SpimData, wanted: Wanted, only: re.Match[str] | None = None
) -> Dataset:
    """One of BigDataViewer's setups, over time. A server that lists nothing has the XML's."""
    setups = [int(only[1])] if only else numbered(root.names(), "setup{}") or spim_data.setups

    def folder(setup: int, time: int) -> Location:
        return root / f"setup{setup}/timepoint{time}/s0"

    def times(setup: int) -> list[int]:
        if only and only[2]:
            return [int(only[2])]
        listed = numbered((root / f"setup{setup}").names(), "timepoint{}")
        if listed or root.is_local:
            return list(listed)
        return [time for time in spim_data.times() if _attributes(folder(setup, time))]

    def volume(setup: int, time: int) -> tuple[Pixels, Location]:
        if not is_dataset(attributes := _attributes(place := folder(setup, time))):
            raise InputError(f"{place} is no N5 dataset. Copy the whole dataset again.")
        return pixels_of(place, attributes), place

    if not any((stored := {setup: times(setup) for setup in setups}).values()):
        raise InputError(f"{root} does not exist, or holds none of its views. Restore it.")
    dataset = choose_view(spim_data, stored, volume, wanted, is_complete=not (only and only[2]))
    return dataset.with_first(lambda first: with_hidden_absence(first, root))


def _attributes(folder: Location) -> Json:
    return read_json(folder / "attributes.json") or {}


def _is_pyramid_of(attributes: Json) -> bool:
    return bool({"downsamplingFactors", "scales", "multiScale"} & attributes.keys())


def _is_setup(group: Location) -> bool:
    return bool(numbered(group.names(), "timepoint{}"))


def _children(group: Location) -> list[str]:
    return [name for name in group.names() if name != "attributes.json" and name[0] != "."]


def _inherited(location: Location) -> Json:
    """A level's voxel size may stand with its pyramid, or at the root."""
    inherited: Json = {}
    for _ in range(_DEEPEST_GROUP):
        if ".n5" not in location.parent.path.lower() or location.parent == location:
            break
        location = location.parent
        inherited = _attributes(location) | inherited
    return inherited


def _images_below(group: Location, inherited: Json, path: str) -> Iterator[tuple[str, Image]]:
    own = _attributes(group)
    known = {k: v for k, v in inherited.items() if k != "downsamplingFactors"} | own
    if is_dataset(first := _attributes(group / "s0")):
        group, own = group / "s0", first
        known = {k: v for k, v in known.items() if k != "downsamplingFactors"} | first
    if is_dataset(own):
        if len((pixels := pixels_of(group, own)).shape) > 1 or not path:
            yield path, replace(described(pixels, known), name=path)
    elif path.count("/") < _DEEPEST_GROUP:
        check_limit(len(names := _children(group)), MOST_FIELDS, "groups in one N5 group")
        for name in names:
            if (group / name).is_folder():
                yield from _images_below(group / name, known, f"{path}/{name}".lstrip("/"))


def _as_one(images: dict[str, Image]) -> Image | None:
    """Volumes whose names count channels and time points."""
    matches = [match for path in images if (match := _PART.fullmatch(path))]
    first = next(iter(images.values()))
    kinds = {(image.pixels.shape, image.pixels.dtype) for image in images.values()}
    if len(matches) < len(images) or len(kinds) > 1 or len(first.pixels.shape) != len("zyx"):
        return None
    parts = {(int(m["t"] or m["tp"] or 0), int(m["c"])): images[m[0]].pixels for m in matches}
    times, channels = with_skipped({time for time, _ in parts}), sorted({c for _, c in parts})
    if len(parts) < len(images) or len(times) * len(channels) > 4 * len(parts):
        return None
    leading = {a: len(each) for a, each in (("t", times), ("c", channels)) if len(each) > 1}
    grid = [parts.get((time, number)) for time in times for number in channels]
    names = [*leading, *(first.names or "zyx")]
    steps = {k + len(leading) if isinstance(k, int) else k: s for k, s in first.steps.items()}
    pixels = Stacked(tuple(leading.values()), grid)
    held = np.reshape([part is not None for part in grid], tuple(leading.values()))
    return holding(replace(first, pixels=pixels, names=names, steps=steps, name=""), held)


def is_dataset(attributes: Json) -> bool:
    return {"dimensions", "blockSize", "dataType"} <= attributes.keys()


def pixels_of(folder: Location, attributes: Json) -> Pixels:
    shape, blocks = (_sizes(folder, attributes, key) for key in ("dimensions", "blockSize"))
    if (dtype := attributes.get("dataType")) not in _DTYPES:
        raise InputError(f"{folder} has the dataType {dtype!r:.40}. Convert it to numbers.")
    check_size(shape, np.dtype(dtype), str(folder))
    block_bytes = math.prod(blocks) * np.dtype(dtype).itemsize
    if len(blocks) != len(shape) or block_bytes > _MOST_BLOCK_BYTES:
        raise _invalid(folder, attributes, "blockSize")
    compression = attributes.get("compression", {"type": attributes.get("compressionType", "raw")})
    if not isinstance(compression, dict):
        raise _invalid(folder, attributes, "compression")
    with importing("n5", folder):
        from tiledmpg.io.readers.n5.blocks import N5Pixels
    return N5Pixels(folder, shape, blocks, dtype, compression)


def described(pixels: Pixels, attributes: Json) -> Image:
    """`attributes` are the dataset's own, over those of the groups above it."""
    count = len(pixels.shape)
    if "pixelWidth" in attributes:
        return _as_imagej(pixels, attributes)
    cosem = found if isinstance(found := attributes.get("transform"), dict) else {}
    viewer = attributes.get("pixelResolution")
    viewer = viewer if isinstance(viewer, dict) else {"dimensions": viewer}

    def listed(*candidates: Any) -> list[Any]:
        return next((c for c in candidates if isinstance(c, list) and len(c) == count), [])

    if sizes := listed(cosem.get("scale")):
        names, units, starts = (listed(cosem.get(key)) for key in ("axes", "units", "translate"))
        factors = []
    else:
        sizes = listed(viewer.get("dimensions"), attributes.get("resolution"))[::-1]
        names, starts, factors = (
            listed(attributes.get(key))[::-1] for key in ("axes", "offset", "downsamplingFactors")
        )
        units = listed(attributes.get("units"))[::-1] or [viewer.get("unit")] * count
    steps = {}
    for axis, size in enumerate(map(_number, sizes)):
        factor, start = (_number(each[axis]) if each else 0 for each in (factors, starts))
        shift = size * ((factor or 1) - 1) / 2  # to the centre of a coarser voxel
        steps[axis] = AxisStep(size * (factor or 1), units[axis] if units else None, start + shift)
    image = Image(pixels, names or ("zyx" if sizes and count == 3 else None), steps)
    spatial = viewer.get("dimensions")
    if not sizes and isinstance(spatial, list) and len(spatial) == 3:  # whatever else it has
        letters = zip("xyz", map(_number, spatial), strict=True)
        image = replace(image, steps={a: AxisStep(size, viewer.get("unit")) for a, size in letters})
    unread = ["affineTransform", *["multiscales", "ome"] * (not image.steps)]
    return image.warning(*(f"the input's {key} is dropped" for key in unread if key in attributes))


def _as_imagej(pixels: Pixels, attributes: Json) -> Image:
    counts = {"t": "numFrames", "z": "numSlices", "c": "numChannels"}
    names = [letter for letter, key in counts.items() if _number(attributes.get(key)) > 1]
    steps = {"t": AxisStep(attributes.get("frameInterval"), "s")}
    for letter, key in zip("zyx", ("pixelDepth", "pixelHeight", "pixelWidth"), strict=True):
        size, origin = (_number(attributes.get(each)) for each in (key, f"{letter}Origin"))
        steps[letter] = AxisStep(size, attributes.get("pixelUnit"), 0.0 - origin * size)
    image = Image(pixels, [*names, "y", "x"], steps)
    return replace(image, names="tzcyx") if len(pixels.shape) == len("tzcyx") else image


def _sizes(folder: Location, attributes: Json, key: str) -> Shape:
    sizes = attributes.get(key)
    is_list = isinstance(sizes, list) and 0 < len(sizes) <= _MOST_AXES
    if not is_list or not all(type(size) is int and size > 0 for size in attributes[key]):
        raise _invalid(folder, attributes, key)
    return tuple(attributes[key][::-1])


def _number(value: Any) -> float:
    return float(value) if isinstance(value, int | float) and abs(value) < 1e30 else 0.0


def _invalid(folder: Location, attributes: Json, key: str) -> InputError:
    return InputError(
        f"{folder} has the {key} {attributes.get(key)!r:.60}, which is not valid N5. "
        "Restore its attributes.json from a copy."
    )
