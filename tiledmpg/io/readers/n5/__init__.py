"""N5 as input."""
