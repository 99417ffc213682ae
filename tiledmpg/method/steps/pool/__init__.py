"""Pooling: each time point is averaged with the neighbours that agree with it."""
