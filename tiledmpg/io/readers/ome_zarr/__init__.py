"""OME-Zarr as input."""
