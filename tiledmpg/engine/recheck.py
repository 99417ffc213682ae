"""Check that finished work is what these stages would make of the input as it is read now."""

import contextlib
import functools
import logging
import math
from collections.abc import Sequence

import numpy as np

from tiledmpg.core.boxes import box_at, map_in_threads, pieces, region_text, shape_of, whole
from tiledmpg.core.errors import JobError
from tiledmpg.core.values import Array, Box, constant_of
from tiledmpg.engine.ledger.receipts import Ledger, PixelsRead, crc32
from tiledmpg.engine.ledger.states import count_verified
from tiledmpg.engine.operations import RunTiles
from tiledmpg.engine.plan import StagePlan, plan_stages
from tiledmpg.engine.pools.pool import Capacity
from tiledmpg.engine.window import Stage, shard_checksum
from tiledmpg.io.image.pixels import Pixels, is_absent, read_absent, read_input
from tiledmpg.io.storage.faults import DamagedError, reading
from tiledmpg.io.zarr.stored_array import Content, WrittenPixels

_log = logging.getLogger(__name__)
MOST_PIXELS_REMADE = 2**29
_COUNTS_OF_A_CAMERA = 2**16


def changed_input(stages: Sequence[Stage], ledger: Ledger) -> str | None:
    """Read the input of all finished work again, and name the first region that differs."""
    _log.info("Checking the finished work against the input.")
    receipt_of = ledger.reader()
    for name in ledger.names():
        stage = stages[name.array]
        if stage.phase == 0 and (receipt := receipt_of(name)) is not None:
            box = tuple(slice(*bounds) for bounds in receipt.input.box)
            region = region_text(box, stage.array.axes)
            # Damage is a change, but a failing storage says nothing of the pixels.
            with reading(f"the input within {region}"), contextlib.suppress(DamagedError):
                if _is_as_it_was(stage.source, box, receipt.input):
                    continue
            return region
    return None


def input_checksum(plans: Sequence[StagePlan]) -> int | None:
    """Read all the input, for the sum that a job's `ShardSums` have. None if it is damaged."""
    _log.info("Checking the finished output against the input.")
    total = 0
    with reading("the input"), contextlib.suppress(DamagedError):
        for plan in (plan for plan in plans if plan.stage.phase == 0):
            windows = pieces(whole(plan.stage.array.grid), plan.window)
            total += sum(
                map_in_threads(functools.partial(_of_window, plan), windows, plan.concurrency)
            )
        return total
    return None


def _of_window(plan: StagePlan, shards: Box) -> int:
    stage = plan.stage
    box = stage.array.box_of(shards)
    wanted = stage.operation.input_for(box)
    if is_absent(stage.source, wanted):
        pixels = read_absent(stage.source, wanted)
    else:
        pixels = read_input(stage.source, wanted, plan.threads)
    return sum(shard_checksum(stage, each, pixels, box) for each in pieces(box, stage.array.shard))


def _is_as_it_was(source: Pixels, box: Box, read: PixelsRead) -> bool:
    if not read.was_absent:
        return crc32(read_input(source, box)) == read.checksum
    pixels = (read_absent if is_absent(source, box) else read_input)(source, box)
    return constant_of(pixels) is not None and crc32(pixels.flat[:1]) == read.checksum


def has_pyramid_of(stages: Sequence[Stage], ledger: Ledger) -> bool:
    """Make one finished shard of each coarser level again, and compare."""
    states = count_verified(ledger, [stage.array.grid for stage in stages])
    for stage in stages:
        stored = np.argwhere(states.contents[stage.number] == Content.PIXELS)
        if not isinstance(stage.source, WrittenPixels) or not len(stored):
            continue
        if not states.contents[stage.number - 1].all():
            continue  # what was lost there is made again first
        box = stage.array.box_of(box_at(stored[0].tolist()))
        needed = stage.operation.input_for(box)
        try:
            source = stage.source.knowing(states.contents[stage.number - 1], needed)
            finer = read_input(source, needed)
            found = read_input(WrittenPixels(stage.array, ledger.root), box)
        except JobError:
            return False
        if not np.array_equal(stage.operation.compute(finer, box, 1, lambda _: None), found, True):
            return False
    return True


def unreproduced(stages: Sequence[Stage], ledger: Ledger, capacity: Capacity) -> str | None:
    """Name a finished region that these stages do not give again within one count.

    Of a large job, a spread of shards stands for the rest, but only if it keeps every bit.
    """
    _log.info("Checking that this release gives the finished work again.")
    states = count_verified(ledger, [stage.array.grid for stage in stages])
    finished = [
        (plan, index)
        for plan in plan_stages(stages, capacity)
        if isinstance(plan.stage.operation, RunTiles)
        for index in np.argwhere(states.contents[plan.stage.number] == Content.PIXELS)
    ]
    pixels, inexact = 0, None
    for place in np.random.default_rng(0).permutation(len(finished)):
        if pixels >= MOST_PIXELS_REMADE:
            return inexact
        plan, index = finished[place]
        array = plan.stage.array
        box = array.box_of(box_at(index.tolist()))
        stored, remade = read_input(WrittenPixels(array, ledger.root), box), _remade(plan, box)
        if not np.array_equal(stored, remade, equal_nan=True):
            inexact = region_text(box, array.axes)
            if not np.allclose(stored, remade, 0, _count(plan, stored), equal_nan=True):
                return inexact
        pixels += math.prod(shape_of(box))
    return None


def _remade(plan: StagePlan, box: Box) -> Array:
    operation = plan.stage.operation
    with reading("the input"):
        pixels = read_input(plan.stage.source, operation.input_for(box), plan.threads)
    try:
        return operation.compute(pixels, box, plan.threads, lambda _: None)
    finally:
        operation.release()


def _count(plan: StagePlan, stored: Array) -> float:
    """One count. An input of floats may have been scaled down from a camera's."""
    if plan.stage.source.dtype.kind != "f" or stored.dtype.kind != "f":
        return 1.0
    largest = float(np.abs(stored).max(where=np.isfinite(stored), initial=0))
    return min(largest / _COUNTS_OF_A_CAMERA, 1.0)
