"""Nikon ND2 as input. Each stage position is a series."""

import math
from typing import Any

import nd2

from tiledmpg.aliases import Array
from tiledmpg.axes import letters_from_names
from tiledmpg.boxes import Box, Shape
from tiledmpg.formats.faults import decoding
from tiledmpg.formats.image import Dataset, Image, calibration, channel, choose_series, known
from tiledmpg.formats.location import Location
from tiledmpg.formats.pixels import (
    BYTES_DECODED_AT_ONCE,
    OpenedOnDemand,
    flat_index,
    native,
    plane_indices,
)

_IN_FRAME = "CYXS"


class Nd2Pixels(OpenedOnDemand):
    """One position. The leading axes count frames, each of which holds all channels."""

    def __init__(self, location: Location, file: Any, position: int) -> None:
        super().__init__()
        self._location, self._position = location, position
        self._mapped_bytes = 0
        self._loops = {name: size for name, size in file.sizes.items() if name not in _IN_FRAME}
        self._frame = tuple(size for name, size in file.sizes.items() if name in _IN_FRAME)
        self.shape: Shape = tuple(size for name, size in file.sizes.items() if name != "P")
        self.dtype = native(file.dtype)
        self.chunks: Shape = (1,) * (len(self.shape) - len(self._frame)) + self._frame

    def open(self) -> Any:
        return nd2.ND2File(self._location.path)

    def read(self, box: Box, out: Array) -> None:
        leading = len(self.shape) - len(self._frame)
        with self.lock:
            for index, place in plane_indices(box, leading):
                rest = iter(index)
                loops = [self._position if name == "P" else next(rest) for name in self._loops]
                number = flat_index(loops, tuple(self._loops.values()))
                with decoding():
                    out[place] = self.opened.read_frame(number).reshape(self._frame)[box[leading:]]
                # Frames are mapped, and stay in memory for as long as the file is open.
                self._mapped_bytes += math.prod(self._frame) * self.dtype.itemsize
                if self._mapped_bytes > 2 * BYTES_DECODED_AT_ONCE:
                    self._mapped_bytes = 0
                    self.close()


def read_nd2(location: Location, series: int | str | None) -> Dataset:
    """One position of an ND2 file."""
    with nd2.ND2File(location.path) as file:
        count = file.sizes.get("P", 1)
        shape = tuple(size for name, size in file.sizes.items() if name != "P")
        position = choose_series([f"position {i}" for i in range(count)], [shape] * count, series)
        described = file.metadata.channels or []
        size = file.voxel_size()
        calibrated = described[0].volume.axesCalibrated if described else (False,) * 3
        sizes = {
            a: calibration(s, "micrometer")
            for a, s, ok in zip("xyz", size, calibrated, strict=True)
            if ok
        }
        for loop in file.experiment:
            if loop.type == "TimeLoop":
                sizes["t"] = calibration(loop.parameters.periodMs, "millisecond")
        image = Image(
            Nd2Pixels(location, file, position),
            letters_from_names(name for name in file.sizes if name != "P"),
            known(sizes),
            channels=tuple(
                channel(item.channel.name, item.channel.color[:3]) for item in described
            ),
            is_rgb=file.is_rgb,
        )
    return Dataset({"": image}, [location])
