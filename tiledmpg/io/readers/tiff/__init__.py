"""TIFF and its dialects as input."""
