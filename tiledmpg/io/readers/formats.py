"""Which reader takes what. The first that fits is used."""

import contextlib
from collections.abc import Iterator
from typing import Literal, NamedTuple

from tiledmpg.core.errors import InputError
from tiledmpg.io.storage.location import Location, install_command

TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
TIFF_SUFFIXES = (".tif", ".tiff")
PLANE_SUFFIXES = (*TIFF_SUFFIXES, ".png", ".jpg", ".jpeg", ".bmp")
ZIP_SUFFIXES = (".zip", ".ozx")
COMPANION = ".companion.ome"
START_BYTES = 256  # of a file, within which its magic lies

_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".ims")  # the magic may follow a block of the user's
_XML_MAGIC = (b"<?xml", b"\xef\xbb\xbf<", b"\xff\xfe<", b"\xfe\xff\0<", b"<SpimData", b"<OME")
_PRIISM_MAGIC = (b"\xa0\xc0", b"\xc0\xa0")
_INDEXES = ("metadata.txt", "ndtiff.index")


class Reader(NamedTuple):
    """A function from what it takes and a series to a `Dataset`. It is imported when needed.

    It answers None for what turns out not to be of its format.

    Attributes:
        takes: Any "path"; any "folder"; one "file"; or the "files" of a folder or a pattern.
        magic: What its files hold at the byte `magic_at`.
        suffixes: How their names end, which overrules any magic.
        heads: The suffix of a file that stands for the folder which it lies in.
        has_paths: A path may go on inside the file, and is then the function's third argument.
        extra: What installs its library. Such a reader takes only local files.
    """

    name: str
    function: str
    takes: Literal["path", "folder", "file", "files"]
    magic: tuple[bytes, ...] = ()
    suffixes: tuple[str, ...] = ()
    heads: tuple[str, ...] = ()
    extra: str | None = None
    magic_at: int = 0
    has_paths: bool = False


READERS = (
    Reader("Zarr", "ome_zarr.datasets:read_zarr", "path"),
    Reader("N5", "n5.datasets:read_n5", "path"),
    Reader("Zarr", "containers:read_zip", "file", (b"PK\3\4",), ZIP_SUFFIXES, has_paths=True),
    Reader("TIFF", "tiff.datasets:read_tiff", "file", TIFF_MAGIC),
    Reader("TIFF", "tiff.ome:read_companion", "file", (), (COMPANION,), (COMPANION,)),
    Reader("PNG", "pictures:read_png", "file", (b"\x89PNG",)),
    Reader(".npy", "arrays:read_npy", "file", (b"\x93NUMPY",)),
    Reader(
        "HDF5",
        "hdf5.datasets:read_hdf5",
        "file",
        (b"\x89HDF",),
        _HDF5_SUFFIXES,
        (".ims",),
        "hdf5",
        has_paths=True,
    ),
    Reader("BigDataViewer", "containers:read_xml", "file", _XML_MAGIC, heads=(".xml",)),
    Reader("ND2", "vendors.nikon:read_nd2", "file", (b"\xda\xce\xbe\x0a",), extra="nd2"),
    Reader("CZI", "vendors.zeiss:read_czi", "file", (b"ZISRAWFILE",), extra="czi"),
    Reader("LIF", "vendors.leica:read_lif", "file", (b"p\0\0\0",), extra="lif"),
    Reader("DeltaVision", "vendors.deltavision:read_dv", "file", _PRIISM_MAGIC, magic_at=96),
    Reader("MRC", "vendors.mrc:read_mrc", "file", (b"MAP",), extra="mrc", magic_at=208),
    Reader("Micro-Manager", "folders.micromanager:read_folder", "folder"),
    Reader("Micro-Manager", "folders.micromanager:read_head", "file", suffixes=_INDEXES),
    Reader("a folder of planes", "folders.planes:read_planes", "files", suffixes=PLANE_SUFFIXES),
)

# They begin like a TIFF, which holds only an overview of the pixels that lie beside it.
ONLY_FOR_PLUGINS = (".vsi",)


@contextlib.contextmanager
def importing(extra: str, location: Location) -> Iterator[None]:
    """Goes around the import of what an extra installs."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"Reading {location.name} needs an extra. {install_command(extra)}"
        ) from error


def check_is_local(location: Location) -> None:
    if not location.is_local:
        raise InputError(f"{location.name} can be read only from a file system. Download it first.")
