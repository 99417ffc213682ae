"""Zeiss CZI as input. Each scene is a series, with its mosaic tiles composed."""

from typing import Any

from pylibCZIrw import czi

from tiledmpg.aliases import Array, Json
from tiledmpg.boxes import Box, shape_of
from tiledmpg.errors import InputError
from tiledmpg.image.image import Dataset, Image, Step, channel
from tiledmpg.readers.pixels import OpenedOnDemand, plane_indices
from tiledmpg.readers.series import choose_series
from tiledmpg.storage.faults import decoding
from tiledmpg.storage.location import Location

_USUAL_SUBBLOCK = 2048


class CziPixels(OpenedOnDemand):
    """One scene, as the axes of `letters`."""

    def __init__(self, location: Location, scene: int | None) -> None:
        self._location, self._scene = location, scene
        file = self.opened
        self._area = tuple(
            file.total_bounding_rectangle
            if scene is None
            else file.scenes_bounding_rectangle[scene]
        )
        bounds = {name: span for name, span in file.total_bounding_box.items() if name not in "XY"}
        if other := [
            name for name, (start, stop) in bounds.items() if name not in "TCZ" and stop - start > 1
        ]:
            raise InputError(
                f"{location.name} has several entries along {', '.join(other)} (views, "
                "phases or the like). Split or fuse it in ZEN first."
            )
        self._first = {name: bounds[name][0] for name in "TCZ" if name in bounds}
        sizes = {name: bounds[name][1] - start for name, start in self._first.items()}
        self._leading = [name for name, size in sizes.items() if size > 1]
        probe = file.read(roi=(*self._area[:2], 1, 1), plane=self._first, scene=scene)
        self.is_rgb = probe.shape[-1] == 3
        if len(set(file.pixel_types.values())) > 1 or (self.is_rgb and "C" in self._leading):
            raise InputError(
                f"{location.name} mixes kinds of channel. Export them separately from ZEN."
            )
        plane = (self._area[3], self._area[2], 3)[: 2 + self.is_rgb]
        self.letters = "".join(self._leading).lower() + "yxc"[: len(plane)]
        chunks = [1] * len(self._leading) + [min(side, _USUAL_SUBBLOCK) for side in plane]
        super().__init__((*(sizes[name] for name in self._leading), *plane), probe.dtype, chunks)

    def open(self) -> Any:
        return czi.CziReader(self._location.path)

    def read(self, box: Box, out: Array) -> None:
        rows, columns, *colours = box[len(self._leading) :]
        height, width = shape_of((rows, columns))
        roi = (self._area[0] + columns.start, self._area[1] + rows.start, width, height)
        for index, place in plane_indices(box, len(self._leading)):
            plane = self._first | {
                n: self._first[n] + i for n, i in zip(self._leading, index, strict=True)
            }
            with decoding():
                pixels = self.opened.read(roi=roi, plane=plane, scene=self._scene)
            out[place] = pixels[..., ::-1][..., colours[0]] if colours else pixels[..., 0]


def read_czi(location: Location, series: int | str | None) -> Dataset:
    """One scene of a CZI file."""
    with czi.open_czi(location.path) as file:
        scenes = file.scenes_bounding_rectangle or {None: file.total_bounding_rectangle}
        metadata = file.metadata["ImageDocument"]["Metadata"]
    names, shapes = [f"scene {i or 0}" for i in scenes], [(r.h, r.w) for r in scenes.values()]
    pixels = CziPixels(location, list(scenes)[choose_series(names, shapes, series)])
    steps = {
        item["@Id"]: Step(1e6 * float(item.get("Value") or 0), "um")
        for item in _entries(metadata, "Scaling", "Items", "Distance")
        if item.get("@Id") in ("X", "Y", "Z")
    }
    channels = tuple(
        channel(item.get("@Name"), bytes.fromhex(item["Color"][-6:]) if item.get("Color") else None)
        for item in _entries(metadata, "Information", "Image", "Dimensions", "Channels", "Channel")
    )
    image = Image(pixels, pixels.letters, steps, channels=channels, is_rgb=pixels.is_rgb)
    return Dataset({"": image}, [location])


def _entries(metadata: Any, *path: str) -> list[Json]:
    """The elements at a path, of which the XML may hold none, one or many."""
    for name in path:
        metadata = (metadata or {}).get(name)
    return metadata if isinstance(metadata, list) else [metadata] if metadata else []
