"""Where the solvers' kernels keep a tile, and in what order they go through it.

All fields lie in one flat array, `size` floats apart, with rows padded to whole vectors.

An iteration changes a row using only the rows next to it, in place. So several iterations follow
each other through the volume one row apart, and the data passes through memory once for them all.
If one pass does them all, the rest of the state is needed only for the rows between the first and
the last. It lies after the fields, in a ring of rows.
"""

from typing import Any, NamedTuple

from tiledmpg.core.compiled.jit import inline
from tiledmpg.core.compiled.simd import LANES, store, zeros
from tiledmpg.core.values import Array

DATA, U, WEIGHT, STIFFNESS, STATE = range(5)
# The parts of a row's state, side by side. BCA_f keeps the step of its sweep, and BCA its target.
W, OWN, DUAL_X, DUAL_Y, DUAL_Z = range(5)


class Layout(NamedTuple):
    """Where the pixels are. `width` is the padded row, and `size` the distance between fields."""

    planes: int
    rows: int
    width: int
    size: int


class Ring(NamedTuple):
    """Where rows keep their state, which has so many `parts`.

    Iterations go through all planes of one `band` of rows, and then on to the next. A band's first
    `passing` rows are finished by then, so `depth` planes of them are reused and stay in the cache.
    The others share `planes` x `rows` places.
    """

    planes: int
    rows: int
    parts: int
    band: int
    passing: int
    depth: int

    @property
    def lines(self) -> int:
        """Its size, in rows of one field."""
        return (self.planes * self.rows + self.depth * self.passing) * self.parts


class Needed(NamedTuple):
    """The planes and the rows whose result is used."""

    front: int
    back: int
    top: int
    bottom: int


@inline
def fill(array: Array, start: int, count: int, value: float) -> None:
    """Set some whole vectors."""
    for i in range(start, start + count, LANES):
        store(array, i, zeros(array) + value)


@inline
def state_of(layout: Layout, ring: Ring, z: int, y: int) -> int:
    """Where the state of a row starts."""
    band, place = divmod(y, ring.band)
    if place < ring.passing:
        row = ring.planes * ring.rows + z % ring.depth * ring.passing + place
    else:
        row = z % ring.planes * ring.rows + (y - (band + 1) * ring.passing) % ring.rows
    return STATE * layout.size + row * ring.parts * layout.width


@inline
def neighbours(layout: Layout, z: int, y: int, is_volume: bool) -> tuple[int, int, int, int]:
    """Offsets of the next row and plane, and of the last; zero at the border."""
    plane = layout.rows * layout.width * is_volume
    return (
        layout.width if y + 1 < layout.rows else 0,
        plane if z + 1 < layout.planes else 0,
        layout.width if y else 0,
        plane if z else 0,
    )


@inline
def wave(layout: Layout, band: int, sweeps: int, is_volume: bool, needed: Needed) -> Any:
    """Yield (sweep, z, y) so that each sweep trails the one before it by a row and a plane.

    Rows that are too far away to change what is `needed` are left out.
    """
    together, lag = (layout.planes, 1) if is_volume else (1, 0)
    for first_plane in range(0, layout.planes, together):
        for first_row in range(0, layout.rows + sweeps - 1, band):
            for front in range(together + lag * (sweeps - 1)):
                for sweep in range(sweeps):
                    z, margin = first_plane + front - lag * sweep, sweeps - sweep
                    is_inside = first_plane <= z < first_plane + together
                    if is_inside and needed.front - margin <= z < needed.back + margin:
                        top = max(first_row - sweep, needed.top - margin, 0)
                        bottom = min(first_row + band - sweep, needed.bottom + margin, layout.rows)
                        for y in range(top, bottom):
                            yield sweep, z, y
