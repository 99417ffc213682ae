"""What an N5 dataset's attributes say, in the dialects of its writers. They list x first."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tiledmpg.core.arrays import Shape
from tiledmpg.core.errors import InputError
from tiledmpg.core.text import Json
from tiledmpg.io.image.image import AxisStep, Image
from tiledmpg.io.image.limits import check_size
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.readers.formats import importing
from tiledmpg.io.storage.location import Location

_DTYPES = [f"{kind}{bits}" for kind in ("uint", "int") for bits in (8, 16, 32, 64)]
_DTYPES += ["float32", "float64"]
_MOST_BLOCK_BYTES = 2**31
_MOST_AXES = 8


def is_dataset(attributes: Json) -> bool:
    """Whether they are those of an array."""
    return {"dimensions", "blockSize", "dataType"} <= attributes.keys()


def pixels_of(folder: Location, attributes: Json) -> Pixels:
    """The array of a dataset."""
    shape, blocks = (_sizes(folder, attributes, key) for key in ("dimensions", "blockSize"))
    if (dtype := attributes.get("dataType")) not in _DTYPES:
        raise InputError(f"{folder} has the dataType {dtype!r:.40}. Convert it to numbers.")
    check_size(shape, np.dtype(dtype), str(folder))
    if (
        len(blocks) != len(shape)
        or math.prod(blocks) * np.dtype(dtype).itemsize > _MOST_BLOCK_BYTES
    ):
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
    cosem = _table(attributes, "transform")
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


def _table(attributes: Json, key: str) -> Json:
    value = attributes.get(key)
    return value if isinstance(value, dict) else {}


def _number(value: Any) -> float:
    return float(value) if isinstance(value, int | float) and abs(value) < 1e30 else 0.0


def _invalid(folder: Location, attributes: Json, key: str) -> InputError:
    return InputError(
        f"{folder} has the {key} {attributes.get(key)!r:.60}, which is not valid N5. "
        "Restore its attributes.json from a copy."
    )
