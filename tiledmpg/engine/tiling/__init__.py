"""The tile grid, `map_overlap`, and trimming and blending, for any tile function."""
