"""Any other format, through bioio, if the user has installed a plugin for it."""

import importlib.metadata
from typing import Any

from tiledmpg.core.arrays import Array, Box, corner_of, pieces, relative_to
from tiledmpg.io.image.axes import NotDepth
from tiledmpg.io.image.file_pixels import OpenedOnDemand
from tiledmpg.io.image.image import AxisStep, Dataset, Image, channel
from tiledmpg.io.image.series import Listed, Wanted, choose_series
from tiledmpg.io.readers.formats import importing
from tiledmpg.io.storage.faults import decoding
from tiledmpg.io.storage.location import Location

_NAMES = {"M": "tile", "V": "view", "R": "angle", "A": "angle", "B": "series", "P": "position"}


class PluginPixels(OpenedOnDemand):
    """A scene. It is read one chunk of the plugin's at a time, which may be a whole volume."""

    def __init__(self, location: Location, scene: int) -> None:
        self._location, self._scene = location, scene
        lazy = self.opened.dask_data
        self._kept = [a for a, size in enumerate(lazy.shape) if size > 1 or self.order[a] in "YX"]
        shape, chunks = (
            [each[axis] for axis in self._kept] for each in (lazy.shape, lazy.chunksize)
        )
        super().__init__(shape, lazy.dtype, chunks)

    @property
    def order(self) -> str:
        """bioio's letters for all its axes."""
        return str(self.opened.dims.order)

    @property
    def names(self) -> list[str]:
        """Of the axes that are longer than one."""
        letters = (self.order[axis] for axis in self._kept)
        return [a.lower() if a in "TCZYXS" else _NAMES.get(a, NotDepth(a.lower())) for a in letters]

    def open(self) -> Any:
        import bioio

        image = bioio.BioImage(self._location.path)
        image.set_scene(self._scene)
        return image

    def read(self, box: Box, out: Array) -> None:
        with self.lock, decoding():
            lazy = self.opened.dask_data
            lazy = lazy[tuple(slice(None) if a in self._kept else 0 for a in range(lazy.ndim))]
            for piece in pieces(box, self.chunks):
                pixels = lazy[piece].compute(scheduler="sync", callbacks=())
                out[relative_to(piece, corner_of(box))] = pixels


def read_by_plugin(location: Location, wanted: Wanted) -> Dataset | None:
    """None if no plugin takes the file."""
    if not location.is_local or not importlib.metadata.entry_points(group="bioio.readers"):
        return None
    with importing("bioio", location):
        import bioio
        from bioio_base.exceptions import UnsupportedFileFormatError
    try:
        scenes = bioio.BioImage(location.path).scenes
    except UnsupportedFileFormatError:
        return None

    def read(index: int) -> Dataset:
        pixels = PluginPixels(location, index)
        found = pixels.opened
        steps = {a.lower(): AxisStep(getattr(found.physical_pixel_sizes, a), "um") for a in "ZYX"}
        steps["t"] = AxisStep(found.time_interval and found.time_interval.total_seconds(), "s")
        # bioio makes up names of this form.
        names = ("" if str(name).startswith("Channel:") else name for name in found.channel_names)
        image = Image(
            pixels,
            pixels.names,
            steps,
            str(scenes[index]),
            tuple(map(channel, names)),
            is_rgb=dict(zip(pixels.names, pixels.shape, strict=True)).get("s") in (3, 4),
        )
        lost = "bioio read the input, so any colours of channels and stage position are dropped"
        return Dataset({"": image.warning(lost)}, [location])

    return choose_series([Listed(str(name), ()) for name in scenes], wanted, read)
