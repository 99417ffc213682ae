"""The arrays and metadata of an output, and one module for each format that it can take."""
