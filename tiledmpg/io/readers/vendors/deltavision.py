"""DeltaVision and Priism files, which are MRC with time points, wavelengths and panels."""

import math
import struct
from dataclasses import replace
from typing import Any

import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array, DType
from tiledmpg.io.image.file_pixels import RawPixels
from tiledmpg.io.image.image import AxisStep, Dataset, Image, Position, channel, with_times
from tiledmpg.io.image.series import Wanted, single_series
from tiledmpg.io.readers.vendors.signs import with_true_sign
from tiledmpg.io.storage.faults import damaged
from tiledmpg.io.storage.location import Location

_HEADER_BYTES = 1024
_FIELDS = {  # the offset and the type of each
    "sizes": (0, "3i"),
    "pixel_type": (12, "i"),
    "steps": (40, "3f"),
    "first_range": (76, "2f"),
    "extended_bytes": (92, "i"),
    "record": (128, "2h"),
    "next_ranges": (136, "6f"),
    "file_type": (160, "h"),
    "fifth_range": (172, "2f"),
    "times": (180, "H"),
    "sequence": (182, "h"),
    "channels": (196, "h"),
    "waves": (198, "5h"),
    "origin": (208, "3f"),
    "more_waves": (676, "7h"),  # these three only with panels
    "many_times": (852, "i"),
    "panels": (880, "i"),
}
_DTYPES = {0: "u1", 1: "i2", 2: "f4", 3: "c8", 4: "c8", 5: "i2", 6: "u2", 7: "i4"}
# By the header's sequence, from the slowest axis to the fastest. p counts panels.
_ORDERS = "pctz ptzc ptcz tcpz tpcz tpzc ztpc ztcp zctp tczp tzcp tzpc zptc zpct zcpt"
_MULTIPLE_POSITIONS, _WITH_PANELS = 20, 100  # file types
_SECONDS, _STAGE = 1, slice(2, 5)  # among the floats of a plane
_SAME_PLACE = 1.0  # µm


class _Header:
    """The fields of `_FIELDS`, and the planes' sizes that follow from them."""

    def __init__(self, location: Location) -> None:
        self._stored = location.fetch(0, _HEADER_BYTES) or b""
        if len(self._stored) < _HEADER_BYTES:
            raise damaged(location, "its header ends early")
        self.byte_order = "<" if self._stored[96] == 0xA0 else ">"
        *self.plane, self.planes = self["sizes"]
        # Older files have titles where these fields lie.
        self.has_panels = self["file_type"] >= _WITH_PANELS and 0 <= self["panels"] <= self.planes

    def __getitem__(self, name: str) -> Any:
        offset, form = _FIELDS[name]
        values = struct.unpack_from(self.byte_order + form, self._stored, offset)
        return values if len(values) > 1 else values[0]

    def sizes(self, order: str) -> dict[str, int]:
        """How many planes there are along each axis, in an order."""
        is_long = self.has_panels and self["times"] in (0, 2**16 - 1)
        times = self["many_times"] if is_long and self["many_times"] > 0 else self["times"]
        stated = {"p": self["panels"] * self.has_panels, "t": times, "c": self["channels"]}
        sizes = {letter: max(size, 1) for letter, size in stated.items()}
        sizes["z"] = self.planes // math.prod(sizes.values())
        return {letter: sizes[letter] for letter in order}


def read_dv(location: Location, wanted: Wanted) -> Dataset:
    """Panels are series. So are the points of a visit list, which are stored as time points."""
    header = _Header(location)
    sizes, dtype = _layout(location, header)
    records = _first_records(location, header, sizes)
    if sizes["p"] == 1:
        is_stated = header["file_type"] == _MULTIPLE_POSITIONS
        count = _position_count(records[:, 0, _STAGE][:, :2], is_stated)
        records = records.reshape(len(records) // count, count, records.shape[-1])
        visits = {"t": sizes["t"] // count, "p": count}
        parts = (visits if a == "t" else {a: sizes[a]} for a in sizes if a != "p")
        sizes = {letter: size for part in parts for letter, size in part.items()}
    axes = {{"p": "position"}.get(a, a): size for a, size in sizes.items() if size > 1}
    axes |= dict(zip("yx", header.plane[::-1], strict=True))
    waves = [*header["waves"], *(header["more_waves"] * header.has_panels), *[0] * sizes["c"]]
    offset = _HEADER_BYTES + header["extended_bytes"]
    steps = zip("xyz", header["steps"], strict=True)
    image = Image(
        RawPixels(location, offset, tuple(axes.values()), dtype),
        list(axes),
        {letter: AxisStep(float(f"{step:.7g}"), "um") for letter, step in steps},
        channels=tuple(channel(f"{wave} nm" if wave > 0 else "") for wave in waves[: sizes["c"]]),
    )
    ranges = [*header["first_range"], *header["next_ranges"], *header["fifth_range"]]
    ends = ranges[: 2 * sizes["c"]]
    image = with_true_sign(image, min(ends[::2]), max(ends[1::2]))
    image = with_times(image, records[:, 0, _SECONDS].tolist(), "s")
    places = (each for row in records[:1, :, _STAGE] for each in row.tolist())
    positions = [Position("", dict(zip("xyz", place, strict=True))) for place in places]
    if sizes["p"] > 1:
        return single_series(wanted, replace(image, positions=positions), [location])
    origin = Position("", dict(zip("zxy", header["origin"], strict=True)))
    return single_series(wanted, image.at(next(iter(positions), origin)), [location])


def _layout(location: Location, header: _Header) -> tuple[dict[str, int], DType]:
    """The planes' sizes in their stored order, and their dtype."""
    orders = dict(enumerate(_ORDERS.split()))
    sequence, kind = header["sequence"], header["pixel_type"]
    if sequence not in orders or kind not in _DTYPES:
        raise InputError(
            f"{location.name} has the image sequence {sequence} and the pixel type {kind}, which "
            "is unsupported. Export it as OME-TIFF."
        )
    sizes = header.sizes(orders[sequence])
    if math.prod(sizes.values()) != header.planes or min(header.planes, *header.plane) < 1:
        raise damaged(location, f"its {header.planes} planes do not make up its axes")
    dtype = np.dtype(header.byte_order + _DTYPES[kind])
    pixel_bytes = header.planes * math.prod(header.plane) * dtype.itemsize
    room = location.size() - _HEADER_BYTES - pixel_bytes
    if dtype.kind != "c" and not 0 <= header["extended_bytes"] <= room:
        raise damaged(location, f"its {header.planes} planes need more bytes than it has")
    return sizes, dtype


def _first_records(location: Location, header: _Header, sizes: dict[str, int]) -> Array:
    """The floats of the first plane of each time point and panel, from the extended header."""
    ints, floats = header["record"]
    size = 4 * (ints + floats) * header.planes
    if ints < 0 or floats < _STAGE.stop or header["extended_bytes"] < size:
        return np.zeros((0, sizes["p"], _STAGE.stop))
    stored = location.fetch(_HEADER_BYTES, _HEADER_BYTES + size) or b""
    planes = np.frombuffer(stored, f"{header.byte_order}f4").reshape(*sizes.values(), -1)
    firsts = planes.transpose(*map(list(sizes).index, "tpcz"), len(sizes))[:, :, 0, 0, ints:]
    return np.where(np.isfinite(firsts), firsts, 0).astype(float)


def _position_count(places: Array, is_stated: bool) -> int:
    """After how many time points the stage comes back, if it always does."""
    is_back = (np.abs(places - places[:1]) < _SAME_PLACE).all(axis=1)
    count = int(np.argmax(is_back[1:])) + 1 if is_back[1:].any() else max(len(places), 1)
    if len(places) % count or (count == len(places) and not is_stated):
        return 1
    rounds = places.reshape(-1, count, 2)
    return count if (np.abs(rounds - rounds[:1]) < _SAME_PLACE).all() else 1
