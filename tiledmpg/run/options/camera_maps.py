"""Bring a camera's maps to each tile. They are too large to travel with every window."""

import functools
import io
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tiledmpg.core.arrays import Shape
from tiledmpg.core.errors import JobError
from tiledmpg.engine.ledger.receipts import Ledger
from tiledmpg.io.image.axes import Axes
from tiledmpg.io.storage.location import Location
from tiledmpg.method.noise.maps import Maps


@dataclass(frozen=True)
class CameraMaps:
    """The (y, x) maps, the mean offset if that is known, and the `files` that they came from.

    If they have a `ledger`, other processes read them from it, once each.
    """

    checksum: int
    nbytes: int
    maps: Maps | None = field(compare=False, repr=False)
    ledger: Ledger | None = None
    offset: float | None = None
    files: tuple[Location, ...] = ()

    @classmethod
    def of(cls, maps: Maps, offset: float | None, files: Sequence[Location]) -> "CameraMaps":
        """For maps in memory."""
        nbytes = sum(each.nbytes for each in _named(maps).values())
        return cls(_checksum(maps), nbytes, maps, None, offset, tuple(files))

    def under(self, axes: Axes, start: Shape, shape: Shape) -> Maps:
        """Those of each pixel in a box of an image's volume."""
        box = tuple(slice(at, at + side) for at, side in zip(start, shape, strict=True))
        maps = self.maps or _load(self._file, self.checksum)
        return maps.under(box, axes.volume_order.index("z"))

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
