"""Compute a box of tiles. Dask's arrays take half a second to import, so that is put off."""

import importlib
import threading
from typing import Any

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, corner_of, whole
from tiledmpg.tiling.grid import TileGrid
from tiledmpg.tiling.tiles import TileFunction, cast

_OVERLAP = f"{__package__}.overlap"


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
        from tiledmpg.tiling.overlap import map_box

        return map_box(pixels, box, grid, function, dtype, threads)
    # Nothing overlaps, and a graph would cost more than a small field does.
    return cast(function(pixels, corner_of(box), whole(pixels.shape)), dtype)


def import_meanwhile() -> None:
    """Have that done while the first pixels are read."""
    threading.Thread(
        target=importlib.import_module, args=[_OVERLAP], name="tiledmpg-import"
    ).start()
