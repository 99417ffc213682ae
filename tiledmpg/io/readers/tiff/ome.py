"""OME-TIFF as input: one file or many, with its XML in each, in one, or in a companion file."""

import collections
import functools
import math
import posixpath
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array
from tiledmpg.io.image.image import Dataset, Image
from tiledmpg.io.image.limits import read_metadata
from tiledmpg.io.image.series import Listed, Wanted, choose_series
from tiledmpg.io.readers import ome_xml
from tiledmpg.io.readers.formats import TIFF_MAGIC
from tiledmpg.io.readers.ome_xml import parse_xml, whole_number
from tiledmpg.io.readers.tiff.file import complaints, open_tiff
from tiledmpg.io.readers.tiff.pixels import read_pages
from tiledmpg.io.storage.faults import damaged
from tiledmpg.io.storage.location import Location


class UnusableError(InputError):
    """The XML does not describe these files, which may be sound all the same."""


def read_companion(location: Location, wanted: Wanted) -> Dataset:
    """The image that a file of OME-XML describes."""
    try:
        return _Described(location, parse_xml(read_metadata(location) or b""), False).read(wanted)
    except UnusableError as reason:
        raise InputError(f"{location.name} cannot be used, since {reason}. Give a TIFF.") from None


def read_described(location: Location, text: str, wanted: Wanted) -> Dataset:
    """The image of a TIFF that holds this XML, which may only point to another file's."""
    root = parse_xml(text)
    if (master := _master(location, root)) is None:
        return _Described(location, root, True).read(wanted)
    if (start := master.fetch(0, 4) if not master.is_folder() else None) is None:
        raise UnusableError(f"it refers to {master.name}, which is not there")
    if not start.startswith(TIFF_MAGIC):
        return _Described(master, parse_xml(read_metadata(master) or b""), False).read(wanted)
    with complaints(), open_tiff(master) as tiff:
        return _Described(master, parse_xml(tiff.pages.first.description), True).read(wanted)


def spans_files(location: Location, text: str) -> bool:
    """Whether a TIFF with this XML is not the whole of its dataset."""
    root = parse_xml(text)
    if (master := _master(location, root)) is not None:
        return master.exists()
    return len({element.get("FileName") for element in root.iterfind(".//{*}UUID")}) > 1


def _master(location: Location, root: Element) -> Location | None:
    pointer = root.find("{*}BinaryOnly")
    return None if pointer is None else _beside(location, pointer.get("MetadataFile", ""))


def _beside(location: Location, name: str) -> Location:
    """A file that the XML names. Of a whole path, from another machine, only the end counts."""
    name = name.replace("\\", "/")
    is_whole = name.startswith("/") or ":/" in name
    return location.parent / (posixpath.basename(name) if is_whole else name)


class _Described:
    """The images of a document at `location`, which `is_tiff` or a companion."""

    def __init__(self, location: Location, root: Element, is_tiff: bool) -> None:
        self._location, self._root, self._is_tiff = location, root, is_tiff
        self._images = [
            (image, pixels)
            for image in root.iterfind("{*}Image")
            if (pixels := image.find("{*}Pixels")) is not None
            and pixels.find("{*}TiffData") is not None
        ]
        modulos = ome_xml.modulo_annotations(root)
        self._axes = [ome_xml.plane_axes(*each, modulos) for each in self._images]
        self._names_by_uuid = collections.defaultdict(set)
        for uuid in root.iterfind(".//{*}TiffData/{*}UUID"):
            self._names_by_uuid[uuid.text].add(uuid.get("FileName"))
        self._page_count = functools.cache(_page_count)

    def read(self, wanted: Wanted) -> Dataset:
        if not self._images:
            raise UnusableError("it lists no planes")
        listed = [
            Listed(
                image.get("Name", ""),
                (*(axis.size for axis in axes), *_plane_shape(pixels)),
                [*(axis.name for axis in axes), "y", "x"],
            )
            for (image, pixels), axes in zip(self._images, self._axes, strict=True)
        ]
        return replace(choose_series(listed, wanted, self._read_image), members=self._members())

    def _members(self) -> list[Location]:
        names = {name for each in self._names_by_uuid.values() for name in each if name}
        # A lone file may have been renamed, and another may have its old name.
        others = sorted(names) if len(names) > 1 or not self._is_tiff else []
        return [self._location, *(_beside(self._location, name) for name in others)]

    def _read_image(self, index: int) -> Dataset:
        (element, pixels), axes = self._images[index], self._axes[index]
        files, places = self._places(pixels)
        if absent := next((f for f in files if not f.exists() or f.is_folder()), None):
            raise InputError(
                f"{self._location.name} is truncated: it needs {absent}, which is missing. "
                "Restore it, under that name."
            )
        leading = [axis.size for axis in axes]
        dataset = read_pages(files, places.reshape(*leading, 2), [axis.name for axis in axes])
        image = dataset.images[""]
        plane = dict(zip(image.names or (), image.pixels.shape, strict=True))
        samples = ome_xml.samples_of(pixels)
        if (plane["y"], plane["x"], plane.get("s", 1)) != (*_plane_shape(pixels), samples):
            raise UnusableError("its planes have another shape than the pages")
        entries = {axis.name: axis.entries for axis in axes}
        image = ome_xml.with_description(replace(image, entries=entries), element)
        if len(self._images) == len(files) == 1:
            image = _with_unlisted_pages(image, files[0], places[:, 1])
        return replace(dataset, images={"": image})

    def _places(self, pixels: Element) -> tuple[list[Location], Array]:
        """For each plane in order, the number of its file and of its page."""
        counts = ome_xml.plane_counts(pixels)
        places = np.full((math.prod(counts.values()), 2), -1, np.int64)
        files: dict[Location, int] = {}
        room = 2 * len(places) + 1024
        for data in pixels.iterfind("{*}TiffData"):
            first = [whole_number(data, f"First{letter}", 0) for letter in counts]
            if any(at >= size for at, size in zip(first, counts.values(), strict=True)):
                continue  # as cropping leaves behind
            start = int(np.ravel_multi_index(first, tuple(counts.values())))
            file, page = self._file_of(data.find("{*}UUID")), whole_number(data, "IFD", 0)
            count = whole_number(data, "NumPlanes", int("IFD" in data.attrib))
            count = whole_number(data, "PlaneCount", count) or self._page_count(file) or 1
            run = places[start : start + count]
            if (room := room - len(run)) < 0:
                raise UnusableError("it lists its planes many times over")
            run[:, 0] = files.setdefault(file, len(files))
            run[:, 1] = np.arange(page, page + len(run))
        if not files:
            raise UnusableError("it lists no planes")
        return list(files), places

    def _file_of(self, uuid: Element | None) -> Location:
        """A file may have been renamed, and some writers give all their files one UUID."""
        own, names = self._root.get("UUID"), self._names_by_uuid
        is_own = uuid is None or (
            len(names[uuid.text]) == 1 and (uuid.text == own if own else len(names) == 1)
        )
        if is_own and self._is_tiff:
            return self._location
        if uuid is None or not (name := uuid.get("FileName")):
            raise UnusableError("it does not name its files")
        return _beside(self._location, name)


def _plane_shape(pixels: Element) -> tuple[int, int]:
    return whole_number(pixels, "SizeY", 0), whole_number(pixels, "SizeX", 0)


def _page_count(file: Location) -> int:
    if not file.exists() or file.is_folder():
        return 0
    with complaints(), open_tiff(file) as tiff:
        return len(tiff.pages)


def _with_unlisted_pages(image: Image, file: Location, pages: Array) -> Image:
    """A file that goes on after its last listed page is not one that was stopped."""
    with complaints(), open_tiff(file) as tiff:
        first, count, after = tiff.pages.first, len(tiff.pages), int(pages.max()) + 1
        has_more = after < count and tiff.pages[after].shape == first.shape
        room = tiff.filehandle.size - len(first.description) - len(pages) * first.nbytes
        holds_all = count == 1 and room >= 0
    if image.held is not None and has_more:
        raise UnusableError("it lists fewer planes than the file has pages")
    if image.held is not None and holds_all:
        raise damaged(file, f"it claims {len(pages):,} planes and has one page")
    return image.warning(*["the pages that the OME-XML does not list are left out"] * has_more)
