"""Nikon ND2 as input."""

import contextlib
import itertools
import math
from dataclasses import replace
from typing import Any

import nd2
import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.io.image.file_pixels import OpenedOnDemand, flat_index, plane_indices
from tiledmpg.io.image.image import UNEVEN, AxisStep, Dataset, Image, Position, channel, with_times
from tiledmpg.io.image.limits import MOST_PLANES, check_limit
from tiledmpg.io.image.pixels import BYTES_DECODED_AT_ONCE
from tiledmpg.io.image.series import Wanted, holding, single_series
from tiledmpg.io.storage.faults import decoding
from tiledmpg.io.storage.location import Location

_IN_FRAME = "CYXS"
_NAMES = {"P": "position", "U": "loop"}
_FRAME_KEY = b"ImageDataSeq|"
_MOST_TIMES_READ = 32


class Nd2Pixels(OpenedOnDemand):
    """The leading axes count frames, each of which holds all channels."""

    def __init__(self, location: Location, file: Any) -> None:
        self._location, self._is_bgr, self._mapped_bytes = location, "S" in file.sizes, 0
        self.loops: Shape = tuple(n for name, n in file.sizes.items() if name not in _IN_FRAME)
        self._frame = tuple(n for name, n in file.sizes.items() if name in _IN_FRAME)
        super().__init__(self.loops + self._frame, file.dtype, (1,) * len(self.loops) + self._frame)

    def open(self) -> Any:
        return nd2.ND2File(self._location.path)

    def read(self, box: Box, out: Array) -> None:
        leading = len(self.loops)
        with self.lock:
            for index, place in plane_indices(box, leading):
                with decoding():
                    frame = self.opened.read_frame(flat_index(index, self.loops))
                    frame = frame.reshape(self._frame)
                out[place] = (frame[..., ::-1] if self._is_bgr else frame)[box[leading:]]
                del frame
                # Frames are mapped, and stay in memory for as long as the file is open.
                self._mapped_bytes += math.prod(self._frame) * self.dtype.itemsize
                if self._mapped_bytes > 2 * BYTES_DECODED_AT_ONCE:
                    self._mapped_bytes = 0
                    self.close()


def read_nd2(location: Location, wanted: Wanted) -> Dataset:
    """One position of an ND2 file."""
    with nd2.ND2File(location.path) as file:
        pixels = Nd2Pixels(location, file)
        held = _held_frames(location, file, pixels)
        described = file.metadata.channels or []
        calibrated = described[0].volume.axesCalibrated if described else (False,) * 3
        sizes = zip("xyz", file.voxel_size(), calibrated, strict=True)
        image = Image(
            pixels,
            [_NAMES.get(name, name.lower()) for name in file.sizes],
            {letter: AxisStep(size, "um") for letter, size, is_known in sizes if is_known},
            channels=tuple(channel(it.channel.name, it.channel.color[:3]) for it in described),
            is_rgb=file.is_rgb,
            conversions=("B, G, R turned to R, G, B",) * ("S" in file.sizes),
        )
        if described:
            image = _with_time_step(_with_positions(image, file, held), file, held)
    return single_series(wanted, holding(image, held), [location])


def _held_frames(location: Location, file: Any, pixels: Nd2Pixels) -> Array:
    """The library gives zeros for a frame that is not in the file, and does not say so."""
    check_limit(count := math.prod(pixels.loops), MOST_PLANES, "frames")
    size, held = location.size(), np.zeros(count, bool)
    for key, (offset, length) in file._rdr.chunkmap.items():
        if not key.startswith(_FRAME_KEY):
            continue
        if (number := int(key[len(_FRAME_KEY) : -1])) >= count:
            raise InputError(
                f"{location.name} holds more frames than its {count:,} by its loops, so their "
                "order is unknown. Export it as OME-TIFF from NIS-Elements."
            )
        held[number] = offset + length <= size
    return held.reshape(pixels.loops)


def _frames_along(name: str, file: Any, held: Array) -> list[int]:
    """The first frame that is there of each entry of a loop; -1 if there is none."""
    numbers = np.where(held, np.arange(held.size).reshape(held.shape), held.size)
    if name in file.sizes:
        numbers = np.moveaxis(numbers, list(file.sizes).index(name), 0)
    firsts = numbers.reshape(file.sizes.get(name, 1), -1).min(1)
    return [number if number < held.size else -1 for number in firsts.tolist()]


def _frame_metadata(file: Any, frame: int) -> Any:
    """A frame's metadata; None if it is lacking, or if the file has no times and positions."""
    has_times = b"CustomData|AcqTimesCache!" in file._rdr.chunkmap
    with contextlib.suppress(IndexError):
        return file.frame_metadata(frame).channels[0] if has_times and frame >= 0 else None
    return None


def _with_positions(image: Image, file: Any, held: Array) -> Image:
    def position(frame: int) -> Position:
        if (found := _frame_metadata(file, frame)) is None:
            return Position()
        start = dict(zip("xyz", found.position.stagePositionUm, strict=True))
        return Position(found.position.name or "", start)

    positions = list(map(position, _frames_along("P", file, held)))
    return replace(image, positions=positions) if "P" in file.sizes else image.at(positions[0])


def _with_time_step(image: Image, file: Any, held: Array) -> Image:
    """A period of 0 means as fast as possible, and then the frames' own times count."""
    periods = {
        period.periodMs
        for loop in file.experiment
        if loop.type in ("TimeLoop", "NETimeLoop")
        for period in getattr(loop.parameters, "periods", [loop.parameters])
    }
    if len(periods) > 1:
        return image.warning(UNEVEN)
    image = replace(image, steps={**image.steps, "t": AxisStep(max(periods, default=0), "ms")})
    frames = _frames_along("T", file, held)
    every = len(frames) // _MOST_TIMES_READ + 1
    found = itertools.takewhile(bool, (_frame_metadata(file, frame) for frame in frames[::every]))
    return with_times(image, [each.time.relativeTimeMs / every for each in found], "ms")
