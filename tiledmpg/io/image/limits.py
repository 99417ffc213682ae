"""Limits on the input. They lie above anything real, and stop damaged metadata early."""

import math

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import DType, Shape
from tiledmpg.io.storage.location import Location

MOST_BYTES = 10**15
LONGEST_AXIS = 2**31 - 1
MOST_CHANNELS = 4096
MOST_METADATA_BYTES = 2**26
MOST_MAP_PIXELS = 2**26
MOST_FIELDS = 200_000
MOST_PLANES = 10_000_000
MOST_PLANE_FILES = 1_000_000
_UNUSABLE_KINDS = {"c": "complex", "b": "true or false", "f": "too wide"}


def check_dtype(dtype: DType, what: str) -> None:
    """Refuse pixels that are not real numbers."""
    if dtype.kind not in "uif" or dtype.itemsize > 8:
        kind = _UNUSABLE_KINDS.get(dtype.kind, "not numbers")
        raise InputError(f"{what} has dtype {dtype} ({kind}). Convert it to integers or floats.")


def check_size(shape: Shape, dtype: DType, what: str) -> None:
    """Refuse a size that no instrument gives."""
    if math.prod(shape) * dtype.itemsize > MOST_BYTES or max(shape, default=0) > LONGEST_AXIS:
        raise InputError(
            f"{what} claims the shape {shape}, over the size limit of 1 PB and "
            f"{LONGEST_AXIS:,} pixels along an axis. Check its metadata."
        )


def check_limit(count: int, limit: int, things: str) -> None:
    if count > limit:
        raise InputError(
            f"The input has {count:,} {things}, over the limit of {limit:,}. Check it, or split it."
        )


def read_metadata(location: Location) -> bytes | None:
    """A metadata file, or None if it is absent."""
    if (stamp := location.stamp()) is None:
        return None
    check_limit(stamp.size, MOST_METADATA_BYTES, f"bytes of metadata in {location.name}")
    return location.read()
