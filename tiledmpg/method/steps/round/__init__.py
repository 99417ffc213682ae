"""Rounding to the values that are stored."""
