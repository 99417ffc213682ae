"""Zarr or N5 in a zip file, such as `.ozx`. It is read in place."""

from dataclasses import replace

from tiledmpg.core.errors import InputError
from tiledmpg.io.image.image import Dataset
from tiledmpg.io.image.limits import read_metadata
from tiledmpg.io.image.series import Wanted
from tiledmpg.io.readers.bigdataviewer import SpimData
from tiledmpg.io.readers.formats import ZIP_SUFFIXES, check_is_local, importing
from tiledmpg.io.readers.n5 import datasets as n5
from tiledmpg.io.readers.n5.datasets import read_n5
from tiledmpg.io.readers.ome_xml import parse_xml
from tiledmpg.io.readers.ome_zarr.datasets import read_zarr
from tiledmpg.io.readers.tiff import ome as ome_tiff
from tiledmpg.io.storage.archive import Zipped
from tiledmpg.io.storage.location import JOB_FOLDER, LITTER, Location

_DEEPEST_FOLDER = 32


def read_zip(location: Location, wanted: Wanted, inside: str = "") -> Dataset | None:
    """The image at the top, or in the one folder that was zipped, or at a path `inside`."""
    place = Zipped.root_of(location) / inside.strip("/")
    for _ in range(_DEEPEST_FOLDER):
        if JOB_FOLDER in (names := place.names()):
            raise InputError(f"{place} is an unfinished output. Finish it, and zip it again.")
        if dataset := read_zarr(place, wanted) or read_n5(place, wanted):
            return replace(dataset, files=[location])
        names = [name for name in names if name not in (*LITTER, "__MACOSX") and name[0] != "."]
        if len(names) != 1:
            break
        place = place / names[0]
    if not location.name.lower().endswith(ZIP_SUFFIXES):
        return None  # many formats are zip files under a name of their own
    raise InputError(
        f"{location.name} holds no Zarr or N5 at its top{f' or at {inside}' * bool(inside)}. "
        f"Give its path within the file, as in {location.name}/image.zarr, or unpack the file."
    )


def read_xml(location: Location, wanted: Wanted) -> Dataset | None:
    root = parse_xml(read_metadata(location) or b"")
    if root.tag.rpartition("}")[2] == "OME":
        return ome_tiff.read_companion(location, wanted)
    if root.tag != "SpimData":
        return None
    described = SpimData(root)
    if (place := described.pixels_beside(location, "n5")) is not None:
        return n5.read_views(place, described, wanted)
    if (place := described.pixels_beside(location, "hdf5")) is None:
        raise InputError(
            f"{location.name} does not describe BigDataViewer HDF5 or N5. "
            "Give the image file itself."
        )
    check_is_local(location)
    with importing("hdf5", location):
        from tiledmpg.io.readers.hdf5 import datasets as hdf5
    if not place.exists():
        raise InputError(f"{location.name} needs {place}, which does not exist. Restore it.")
    return hdf5.read_views(place, described, wanted)
