"""Which name gives which format. Any other name gives a Zarr folder."""

import pkgutil
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol, cast

from tiledmpg.core.values import DType, Json
from tiledmpg.io.image.image import Dataset, Image
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.readers.formats import TIFF_MAGIC, TIFF_SUFFIXES
from tiledmpg.io.storage.location import Location

# Any other ending may be just part of a name, as in "dose_0.5".
_OTHER_FORMATS = re.compile(
    r".*\.(zip|ozx|tar|t?gz|bz2|xz|7z|h5|he5|hdf5?|ims|n5|nc|npy|npz|mat|png|jpe?g|jp2|jxl|bmp|gif"
    r"|webp|pdf|avi|mov|mp4|btf|tf2|tf8|svs|ndpi|qptiff|lsm|stk|czi|nd2|lif|oib|oir|vsi|dv|mrc|nii"
    r"|nrrd|mha|mhd|ics|ids|dcm|fits|klb|v3draw|xml|json|csv|txt)",
    re.IGNORECASE | re.DOTALL,
)


class Packing(Protocol):
    """What the module of a format has, if that packs a job's arrays into one file."""

    def check(self, dataset: Dataset, dtypes: Iterable[DType]) -> None:
        """Refuse what the format cannot hold."""

    def left_out(self, image: Image) -> list[str]:
        """A warning for each thing that the image has, and the format cannot hold."""

    def write(
        self,
        path: str,
        pyramids: Sequence[tuple[Image, Sequence[Pixels]]],
        provenance: Json,
        threads: int,
    ) -> None:
        """Stream each image's levels, whose axes are in the order tczyx, into a local file."""

    def read_provenance(self, location: Location) -> Json | None:
        """What `write` stored; None for any other file."""

    def has_additions(self, location: Location) -> bool:
        """Whether a file that has a provenance holds images which `write` did not store."""

    def is_whole(self, location: Location, levels: Sequence[int]) -> bool:
        """Whether nothing is cut off, given how many levels each image has."""


class FileFormat(NamedTuple):
    """`kind` is what the record calls it. Its module is imported when needed."""

    kind: str
    name: str
    module: str
    suffixes: tuple[str, ...]
    magic: tuple[bytes, ...]

    @property
    def packing(self) -> Packing:
        return cast(Packing, pkgutil.resolve_name(f"{__package__}.{self.module}:"))


FILE_FORMATS = (FileFormat("ome-tiff", "OME-TIFF", "ome_tiff", TIFF_SUFFIXES, TIFF_MAGIC),)


def unwritable_text(name: str) -> str | None:
    """What to say of a name that promises a format which is not written here."""
    if (match := _OTHER_FORMATS.fullmatch(name)) is None:
        return None
    return (
        f"tiledmpg cannot write .{match[1]}. Give the output a name that ends in .zarr or "
        ".ome.zarr for a Zarr folder, or in .ome.tif for OME-TIFF."
    )
