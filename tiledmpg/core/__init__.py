"""Small helpers for all layers, and the means to compile kernels."""
