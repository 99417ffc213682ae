"""Check outputs with other projects' validators and readers."""

from importlib.resources import files

import ngff_zarr
import ome_types
import tifffile
import xmlschema
import zarr
from ome_zarr_models import v04, v05


def validate_zarr(path, kind="Image"):
    group = zarr.open_group(path, mode="r")
    return getattr(v04 if group.metadata.zarr_format == 2 else v05, kind).from_zarr(group)


def read_zarr(path):
    """The levels of a valid image as ngff-zarr reads them, and its metadata."""
    validate_zarr(path)
    multiscales = ngff_zarr.from_ngff_zarr(str(path))
    return multiscales.images, multiscales.metadata


def read_tiff(path):
    """The levels of a valid OME-TIFF, and its first image's metadata."""
    with tifffile.TiffFile(path) as tiff:
        # The schema's one import is of the `xml` namespace, which the library has built in.
        xmlschema.XMLSchema(str(files("ome_types") / "ome-2016-06.xsd"), allow="local").validate(
            tiff.ome_metadata
        )
        assert tiff.pages[0].is_tiled
        return [level.asarray() for level in tiff.series[0].levels], ome_types.from_xml(
            tiff.ome_metadata
        ).images[0]
