"""Nikon ND2 as input. Each stage position is a series."""

import math
from typing import Any

import nd2

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box
from tiledmpg.image.image import Dataset, Image, Step, channel
from tiledmpg.image.pixels import BYTES_DECODED_AT_ONCE
from tiledmpg.readers.pixels import OpenedOnDemand, flat_index, plane_indices
from tiledmpg.readers.series import choose_series
from tiledmpg.storage.faults import decoding
from tiledmpg.storage.location import Location

_IN_FRAME = "CYXS"


class Nd2Pixels(OpenedOnDemand):
    """One position. The leading axes count frames, each of which holds all channels."""

    def __init__(self, location: Location, file: Any, position: int) -> None:
        self._location, self._position = location, position
        self._mapped_bytes = 0
        self._loops = {name: size for name, size in file.sizes.items() if name not in _IN_FRAME}
        self._frame = tuple(size for name, size in file.sizes.items() if name in _IN_FRAME)
        shape = [size for name, size in file.sizes.items() if name != "P"]
        super().__init__(shape, file.dtype, (1,) * (len(shape) - len(self._frame)) + self._frame)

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
        steps = {a: Step(s, "um") for a, s, ok in zip("xyz", size, calibrated, strict=True) if ok}
        for loop in file.experiment:
            if loop.type == "TimeLoop":
                steps["t"] = Step(loop.parameters.periodMs, "ms")
        image = Image(
            Nd2Pixels(location, file, position),
            [name for name in file.sizes if name != "P"],
            steps,
            channels=tuple(
                channel(item.channel.name, item.channel.color[:3]) for item in described
            ),
            is_rgb=file.is_rgb,
        )
    return Dataset({"": image}, [location])
