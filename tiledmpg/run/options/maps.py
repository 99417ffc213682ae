"""A camera's maps: read and checked once, from arrays or files, and then brought to each tile."""

import contextlib
import functools
import io
import logging
import math
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.core.boxes import box_at, pieces, shape_of, whole
from tiledmpg.core.errors import InputError, JobError
from tiledmpg.core.text import sides_text
from tiledmpg.core.validation import OptionGroup
from tiledmpg.core.values import Array, Box, Shape
from tiledmpg.engine.ledger.receipts import Ledger
from tiledmpg.io.image.axes import Axes
from tiledmpg.io.image.image import Image
from tiledmpg.io.image.limits import MOST_MAP_PIXELS, check_dtype, check_limit
from tiledmpg.io.image.pixels import Pixels, read_input
from tiledmpg.io.image.series import check_no_gaps
from tiledmpg.io.readers.opening import open_dataset
from tiledmpg.io.storage.faults import UnreadableError, unreadable_text
from tiledmpg.io.storage.locate import locate
from tiledmpg.io.storage.location import Location
from tiledmpg.method.noise.maps import Maps

_log = logging.getLogger(__name__)

_KINDS = ("offset_map", "variance_map", "gain_map")
_ENOUGH_DARK_FRAMES = 10
_PIXELS_READ_AT_ONCE = 2**22
_LARGEST_VALUE, _MOST_GAIN_APART = 1e18, 100


@dataclass(frozen=True)
class CameraMaps:
    """The (y, x) maps, the mean offset if that is known, and the `files` that they came from.

    They are too large to travel with each window, so other processes read them from any `ledger`.
    """

    checksum: int
    nbytes: int
    maps: Maps | None = field(compare=False, repr=False)
    ledger: Ledger | None = None
    offset: float | None = None
    files: tuple[Location, ...] = ()

    @classmethod
    def of(cls, maps: Maps, offset: float | None, files: Sequence[Location]) -> "CameraMaps":
        nbytes = sum(each.nbytes for each in _named(maps).values())
        return cls(_checksum(maps), nbytes, maps, None, offset, tuple(files))

    def under(self, axes: Axes, start: Shape, shape: Shape) -> Maps:
        maps = self.maps or _load(self._file, self.checksum)
        return maps.under(box_at(start, shape), axes.volume_order.index("z"))

    def store(self) -> None:
        """Put them where workers find them."""
        assert self.maps
        assert self.ledger
        file = io.BytesIO()
        np.savez(file, **_named(self.maps))
        self._file.write(file.getbuffer(), self.ledger.scratch)

    def __reduce__(self) -> tuple[Any, ...]:
        maps = None if self.ledger else self.maps
        return CameraMaps, (self.checksum, self.nbytes, maps, self.ledger, self.offset)

    @property
    def _file(self) -> Location:
        assert self.ledger
        return self.ledger.folder / "maps.npz"


def _named(maps: Maps) -> dict[str, Any]:
    return {name: values for name, values in maps._asdict().items() if values is not None}


def _checksum(maps: Maps) -> int:
    return zlib.crc32(str({n: zlib.crc32(v.data) for n, v in _named(maps).items()}).encode())


@functools.lru_cache(maxsize=1)
def _load(file: Location, checksum: int) -> Maps:
    data = file.fetch()
    maps = None if data is None else Maps(**np.load(io.BytesIO(data)))
    if maps is None or _checksum(maps) != checksum:
        raise JobError(
            f"{file} was removed or replaced while the job ran, or a worker cannot see it."
        )
    return maps


@dataclass(frozen=True)
class MapSources(OptionGroup):
    """A camera's maps as the user gave them: each is an array, or the path of an image."""

    offset_map: Any = None
    variance_map: Any = None
    gain_map: Any = None
    dark: Any = None

    @property
    def given(self) -> dict[str, Any]:
        return {name: source for name, source in vars(self).items() if source is not None}

    def located(self) -> "MapSources":
        sources = {
            name: locate(source) if isinstance(source, str | os.PathLike) else source
            for name, source in self.given.items()
        }
        for name, source in sources.items():
            with _opened(name, source):
                pass
        return MapSources(**sources)


class _Frames(NamedTuple):
    """One or more (y, x) frames that have not been read yet."""

    name: str
    source: Any
    files: list[Location]

    def read(self, box: Box) -> Array:
        if not self.files:
            return np.asarray(self.source[box])
        try:
            return read_input(self.source, box)
        except (UnreadableError, JobError) as error:
            raise InputError(unreadable_text(self.name, UnreadableError(error))) from error


def read_maps(
    sources: MapSources, images: Iterable[Image], chosen: Mapping[str, Sequence[int]]
) -> tuple[CameraMaps | None, dict[str, Any]]:
    """The maps of the images' whole frame, cut to the chosen region; and each source's checksum."""
    if not (named := sources.given):
        return None, {}
    frame, *others = {tuple(map(image.axes.size, "yx")) for image in images}
    if others:
        raise InputError(
            "The input's images differ in shape, so no maps fit all. Choose one with --series."
        )
    kept = [chosen.get(letter, range(size)) for letter, size in zip("yx", frame, strict=True)]
    cut = tuple(slice(span[0], span[-1] + 1) for span in kept)
    if "dark" in named and named.keys() & {"offset_map", "variance_map"}:
        raise InputError("dark gives offset_map and variance_map. Give either it, or those.")
    check_limit(frame[0] * frame[1], MOST_MAP_PIXELS, "pixels in a frame that has maps")
    checksums: dict[str, Any] = {}
    maps, files = {}, []
    for name, value in named.items():
        with _opened(name, value) as frames:
            _check_shape(frames, frame, is_one=name != "dark")
            found = _statistics(frames, cut)
        kinds = _KINDS[:2] if name == "dark" else (name,)
        for kind, values in zip(kinds, found, strict=True):
            maps[kind] = _checked_values(values, kind, frames.name, cut)
            checksums[name] = zlib.crc32(maps[kind].data, checksums.get(name, 0))
        files += frames.files
    offset, variance, gain = map(maps.get, _KINDS)
    level = None if offset is None else float(f"{offset.mean(dtype=float):.7g}")
    return CameraMaps.of(Maps.of(offset, variance, gain), level, files), checksums


@contextlib.contextmanager
def _opened(name: str, value: Any) -> Iterator[_Frames]:
    if isinstance(value, str | os.PathLike | Location):
        location = locate(value)
        try:
            dataset = open_dataset(location)
            check_no_gaps(image := next(iter(dataset.images.values())))
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        pixels: Pixels = image.pixels
        with contextlib.closing(pixels):
            yield _Frames(f"{name} ({location.name})", pixels, [location, *dataset.files])
        return
    try:
        array = value if hasattr(value, "chunks") else np.asarray(np.ma.filled(value, np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers, or an image file.") from error
    check_dtype(np.dtype(array.dtype), name)
    yield _Frames(name, array, [])


def _check_shape(frames: _Frames, frame: Shape, is_one: bool) -> None:
    shape = tuple(frames.source.shape)
    count = int(np.prod(shape[:-2]))
    if shape[-2:] != frame or (is_one and count != 1):
        fix = "Give one of the same pixels, with the same crop and binning"
        if shape[-2:] == frame[::-1] != frame:
            fix = "Transpose it"
        elif shape[-2:] == frame:
            fix = "Give one frame; frames without light go to dark"
        raise InputError(
            f"{frames.name} has the shape {shape}, but the image's frames are "
            f"{sides_text(frame)} (y, x). {fix}."
        )
    if not is_one and count < 2:
        raise InputError(
            f"{frames.name} has {count} frame(s), and a variance takes at least 2. "
            "Give a mean of dark frames as offset_map."
        )
    if not is_one and count < _ENOUGH_DARK_FRAMES:
        _log.warning("Only %d dark frames: their own noise goes into the result.", count)


def _statistics(frames: _Frames, cut: Box) -> tuple[Array, ...]:
    """Each pixel's mean over the frames, and its variance if there are several."""
    leading, frame = frames.source.shape[:-2], shape_of(cut)
    at_once = [1] * len(leading[:-1]) + [max(_PIXELS_READ_AT_ONCE // math.prod(frame), 1)]
    first, total, squares, count = None, 0.0, 0.0, 0
    with np.errstate(invalid="ignore", over="ignore"):
        for box in pieces(whole(leading), at_once[: len(leading)]):
            for values in frames.read((*box, *cut)).reshape(-1, *frame):
                if first is None:
                    first = values.astype(np.float32)
                else:
                    apart = np.subtract(values, first, dtype=np.float64)
                    total, squares = total + apart, squares + apart**2
                count += 1
        assert first is not None
        if count == 1:
            return (first,)
        variance = np.maximum(squares - total**2 / count, 0) / (count - 1)
        return (first + total / count).astype(np.float32), variance.astype(np.float32)


def _checked_values(values: Array, kind: str, name: str, cut: Box) -> Array:
    faults = {"are not finite numbers": ~(np.abs(values) < _LARGEST_VALUE)}
    if kind == "variance_map":
        faults["are negative, which no variance is"] = values < 0
    if kind == "gain_map":
        faults["are not above 0, as a gain must be"] = values <= 0
        ratio = values / (np.median(values) or 1)
        far = (ratio > _MOST_GAIN_APART) | (ratio < 1 / _MOST_GAIN_APART)
        faults[f"are over {_MOST_GAIN_APART} times from the median gain"] = far
    for fault, where in faults.items():
        if where.any():
            y, x = np.unravel_index(where.argmax(), where.shape)
            raise InputError(
                f"{np.count_nonzero(where):,} value(s) of {name} {fault}, such as {values[y, x]:g} "
                f"at y={y + cut[0].start}, x={x + cut[1].start}. Set those pixels to the median."
            )
    return np.ascontiguousarray(values, np.float32)
