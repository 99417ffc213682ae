"""Open an input, settle its axes, and cut it to what was chosen."""
