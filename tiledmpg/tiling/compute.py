"""Compute a box of tiles. Dask's arrays take half a second to import, so that is put off."""

import importlib
import sys
import threading
from typing import Any

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, corner_of, whole
from tiledmpg.tiling.grid import TileGrid
from tiledmpg.tiling.tiles import TileFunction, cast

_OVERLAP = f"{__package__}.overlap"
_SECONDS_TO_HOLD_THE_GIL, _SWITCHING = 2e-4, threading.Lock()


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
    if _OVERLAP not in sys.modules:
        threading.Thread(target=_import_politely, name="tiledmpg-import").start()


def _import_politely() -> None:
    """Readers need the GIL several times for a chunk, and would wait 5 ms each time."""
    with _SWITCHING:
        usual = sys.getswitchinterval()
        sys.setswitchinterval(_SECONDS_TO_HOLD_THE_GIL)
        try:
            importlib.import_module(_OVERLAP)
        finally:
            sys.setswitchinterval(usual)
