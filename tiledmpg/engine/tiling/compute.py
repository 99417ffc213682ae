"""Compute a box of tiles. Dask's arrays take half a second to import, so that is put off."""

from typing import Any

import numpy as np

from tiledmpg.core.arrays import Array, Box, corner_of, whole
from tiledmpg.engine.tiling.cast import TileFunction, cast
from tiledmpg.engine.tiling.grid import TileGrid


def compute_box(
    pixels: Array,
    box: Box,
    grid: TileGrid,
    function: TileFunction,
    dtype: np.dtype[Any],
    threads: int,
) -> Array:
    """The result in a box, from the pixels of `grid.input_for(box)`."""
    if not grid.is_lone_tile(box):
        from tiledmpg.engine.tiling.overlap import map_box

        return map_box(pixels, box, grid, function, dtype, threads)
    # Nothing overlaps, and a graph would cost more than a small field does.
    return cast(function(pixels, corner_of(box), whole(pixels.shape)), dtype)
