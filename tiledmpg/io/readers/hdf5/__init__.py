"""HDF5 as input."""
