"""Denoise a sample's crops, as a recipe is tried on them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import whole
from tiledmpg.compiled.arena import Arena
from tiledmpg.restore.prepare import prepare
from tiledmpg.restore.recipe import Recipe
from tiledmpg.restore.threads import THREADS, for_each, largest_of
from tiledmpg.restore.tile import Pilot, refine, restore_tile, solve_pilot, stays_constant
from tiledmpg.restore.wiener import Canvas

T = TypeVar("T")

_PILOTS_KEPT = 3  # a search steps past its best, and then comes back to it


def are_like_planes(crops: Sequence[Array]) -> bool:
    """Whether they can go in one stack, which costs less."""
    return {crop.shape for crop in crops} == {(1, *crops[0].shape[1:])}


class CropRestorer:
    """Takes crops that are already mended, and keeps its memory from one recipe to the next."""

    def __init__(self) -> None:
        self._idle = [Arena() for _ in range(THREADS.get())]

    def __call__(self, crops: Sequence[Array], recipe: Recipe) -> list[Array]:
        def restored(crop: Array, arena: Arena) -> Array:
            return restore_tile(crop, bare, (0, 0, 0), whole(crop.shape), arena)

        bare = recipe.bare
        if bare.adaptation is None or not are_like_planes(crops):
            return self.map(restored, crops, largest_of(crops))
        bare, stacks = bare.plane_by_plane, np.array_split(np.concatenate(crops), 2)
        results = self.map(restored, [stack for stack in stacks if stack.size], stacks[0].size)
        return [plane[None] for stack in results for plane in stack]

    def map(
        self, restore: Callable[[T, Arena], Array], items: Sequence[T], pixels: int
    ) -> list[Array]:
        """The same for anything else that needs such memory. The largest has so many pixels."""

        def restored(item: T) -> Array:
            arena = self._idle.pop()
            try:
                return restore(item, arena)
            finally:
                self._idle.append(arena)

        return for_each(restored, items, pixels)


class CropTrials:
    """Tries adaptive recipes on the same crops. Those that differ in the filter share a pilot."""

    def __init__(self, crops: Sequence[Array]) -> None:
        self._crops, self._restorer = crops, CropRestorer()
        self._pilots: dict[Recipe, dict[int, Pilot]] = {}

    def __call__(self, recipe: Recipe) -> list[Array]:
        """What `CropRestorer` gives."""
        bare = recipe.bare
        solving = replace(bare, refinement=None)
        self._pilots[solving] = pilots = self._pilots.pop(solving, {})
        self._pilots = dict(list(self._pilots.items())[-_PILOTS_KEPT:])

        def restored(number: int, arena: Arena) -> Array:
            crop, box = self._crops[number], whole(self._crops[number].shape)
            if stays_constant(crop, bare):
                return restore_tile(crop, bare, (0, 0, 0), box, arena)
            if number in pilots:
                arena.reset()
                pilot = _copied(pilots[number], arena)
            else:
                pilot = solve_pilot(
                    *prepare(crop, bare, (0, 0, 0), box, None), bare, (0, 0, 0), arena
                )
                pilots[number] = _copied(pilot, Arena())
            return refine(crop, pilot, bare, (0, 0, 0), box, arena)

        return self._restorer.map(restored, range(len(self._crops)), largest_of(self._crops))


def _copied(pilot: Pilot, arena: Arena) -> Pilot:
    noisy, solved = (arena.take(each.size).reshape(each.shape) for each in pilot.canvas[:2])
    noisy[...], solved[...], columns = pilot.canvas
    return pilot._replace(canvas=Canvas(noisy, solved, columns))
