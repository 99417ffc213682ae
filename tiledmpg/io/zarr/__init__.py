"""Zarr arrays, read and written on any storage."""
