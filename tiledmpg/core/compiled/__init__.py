"""What the Numba kernels stand on: a vector type and a disk cache that cannot break a run."""
