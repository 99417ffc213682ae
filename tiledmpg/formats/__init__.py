"""One module for each file format, behind the `Pixels` protocol; and the writers."""
