"""Denoise a sample's crops, as a recipe is tried on them."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from tiledmpg.aliases import Array
from tiledmpg.boxes import whole
from tiledmpg.compiled.arena import Arena
from tiledmpg.restore.recipe import Recipe
from tiledmpg.restore.tile import restore_tile

T = TypeVar("T")

_THREADS = 2  # more would only wait for the GIL on crops this small


class CropRestorer:
    """Takes crops that are already mended, and keeps its memory from one recipe to the next."""

    def __init__(self) -> None:
        self._idle = [Arena() for _ in range(_THREADS)]

    def __call__(self, crops: Sequence[Array], recipe: Recipe) -> list[Array]:
        def restored(crop: Array, arena: Arena) -> Array:
            return restore_tile(crop, recipe.bare, (0, 0, 0), whole(crop.shape), arena)

        return self.map(restored, crops)

    def map(self, restore: Callable[[T, Arena], Array], items: Sequence[T]) -> list[Array]:
        """The same for anything else that needs such memory."""

        def restored(item: T) -> Array:
            arena = self._idle.pop()
            try:
                return restore(item, arena)
            finally:
                self._idle.append(arena)

        with ThreadPoolExecutor(_THREADS) as pool:
            return list(pool.map(restored, items))
