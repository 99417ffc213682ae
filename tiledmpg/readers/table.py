"""Which reader takes what. The first that fits is used."""

from typing import Literal, NamedTuple

TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
TIFF_SUFFIXES = (".tif", ".tiff")

_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".ims")  # the magic may follow a block of the user's
_XML_MAGIC = (b"<?xml", b"\xef\xbb\xbf<?xml", b"<SpimData")
_PLANE_SUFFIXES = (*TIFF_SUFFIXES, ".png", ".jpg", ".jpeg", ".bmp")


class Reader(NamedTuple):
    """A function from what it takes and a series to a `Dataset`. It is imported when needed.

    Attributes:
        takes: Any "path", with None as the answer if it is not of this format; one "file"; or the
            "files" of a folder or a pattern.
        magic: How its files begin.
        suffixes: How their names end, which overrules any magic. A path may go on inside the file.
        heads: The suffix of a file that stands for the folder which it lies in.
        extra: What installs its library. Such a reader takes only local files.
    """

    name: str
    function: str
    takes: Literal["path", "file", "files"]
    magic: tuple[bytes, ...] = ()
    suffixes: tuple[str, ...] = ()
    heads: tuple[str, ...] = ()
    extra: str | None = None


READERS = (
    Reader("Zarr", "ome_zarr:read_zarr", "path"),
    Reader("TIFF", "tiff:read_tiff", "file", TIFF_MAGIC),
    Reader("PNG", "png:read_png", "file", (b"\x89PNG",)),
    Reader(".npy", "npy:read_npy", "file", (b"\x93NUMPY",)),
    Reader("HDF5", "hdf5:read_hdf5", "file", (b"\x89HDF",), _HDF5_SUFFIXES, (".ims",), "hdf5"),
    Reader("HDF5", "hdf5:read_spim_data", "file", _XML_MAGIC, heads=(".xml",), extra="hdf5"),
    Reader("ND2", "nikon:read_nd2", "file", (b"\xda\xce\xbe\x0a",), extra="nd2"),
    Reader("CZI", "zeiss:read_czi", "file", (b"ZISRAWFILE",), extra="czi"),
    Reader("a folder of planes", "planes:read_planes", "files", suffixes=_PLANE_SUFFIXES),
)
