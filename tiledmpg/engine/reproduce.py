"""Make finished shards again, to see whether today's method can go on with earlier work."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, describe, scaled, shape_of
from tiledmpg.engine.audit import count_verified
from tiledmpg.engine.ledger import Ledger
from tiledmpg.engine.operations import RunTiles
from tiledmpg.engine.plan import Capacity, Windowing, plan_stages
from tiledmpg.engine.window import Stage
from tiledmpg.image.reading import read_input
from tiledmpg.storage.faults import reading
from tiledmpg.writers.written import Content, WrittenPixels

_log = logging.getLogger(__name__)

MOST_PIXELS_REMADE = 2**29
_COUNTS_OF_A_CAMERA = 2**16


def unreproduced(stages: Sequence[Stage], ledger: Ledger, capacity: Capacity) -> str | None:
    """Name a finished region that these stages do not give again within one count.

    Of a large job, a spread of shards stands for the rest, but only if it keeps every bit.
    """
    _log.info("Checking that this release gives the finished work again.")
    tally = count_verified(ledger, [stage.array.grid for stage in stages])
    finished = [
        (plan, index)
        for plan in plan_stages(stages, capacity)
        if isinstance(plan.stage.operation, RunTiles)
        for index in np.argwhere(tally.contents[plan.stage.number] == Content.PIXELS)
    ]
    pixels, inexact = 0, None
    for place in np.random.default_rng(0).permutation(len(finished)):
        if pixels >= MOST_PIXELS_REMADE:
            return inexact
        plan, index = finished[place]
        array = plan.stage.array
        box = scaled(tuple(slice(at, at + 1) for at in index.tolist()), array.shard, array.shape)
        stored, remade = read_input(WrittenPixels(array, ledger.root), box), _remade(plan, box)
        if not np.array_equal(stored, remade, equal_nan=True):
            inexact = describe(box, array.axes)
            if not np.allclose(stored, remade, 0, _count(plan, stored), equal_nan=True):
                return inexact
        pixels += math.prod(shape_of(box))
    return None


def _remade(plan: Windowing, box: Box) -> Array:
    operation = plan.stage.operation
    with reading("the input"):
        pixels = read_input(plan.stage.source, operation.input_for(box), plan.threads)
    try:
        return operation.compute(pixels, box, plan.threads, lambda _: None)
    finally:
        operation.release()


def _count(plan: Windowing, stored: Array) -> float:
    """One count. An input of floats may have been scaled down from a camera's."""
    if plan.stage.source.dtype.kind != "f" or stored.dtype.kind != "f":
        return 1.0
    largest = float(np.abs(stored).max(where=np.isfinite(stored), initial=0))
    return min(largest / _COUNTS_OF_A_CAMERA, 1.0)
