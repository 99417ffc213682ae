"""An image, whatever its file: its pixels, what its axes and units mean, and parts of it."""
