"""Check that finished work is what these stages would make of the input as it is read now."""

import contextlib
import functools
import logging
from collections.abc import Sequence

import numpy as np

from tiledmpg.boxes import Box, describe, map_boxes, pieces, scaled, whole
from tiledmpg.constant import constant_of
from tiledmpg.engine.audit import count_verified
from tiledmpg.engine.ledger import Ledger, PixelsRead, crc32
from tiledmpg.engine.plan import Windowing
from tiledmpg.engine.window import Stage, shard_checksum
from tiledmpg.errors import JobError
from tiledmpg.image.pixels import Pixels
from tiledmpg.image.reading import is_absent, read_absent, read_input
from tiledmpg.storage.faults import DamagedError, reading
from tiledmpg.writers.written import Content, WrittenPixels

_log = logging.getLogger(__name__)


def changed_input(stages: Sequence[Stage], ledger: Ledger) -> str | None:
    """Read the input of all finished work again, and name the first region that differs."""
    _log.info("Checking the finished work against the input.")
    receipt_of = ledger.reader()
    for name in ledger.names():
        stage = stages[name.array]
        if stage.phase == 0 and (receipt := receipt_of(name)) is not None:
            box = tuple(slice(*bounds) for bounds in receipt.input.box)
            region = describe(box, stage.array.axes)
            # Damage is a change, but a failing storage says nothing of the pixels.
            with reading(f"the input within {region}"), contextlib.suppress(DamagedError):
                if _is_as_it_was(stage.source, box, receipt.input):
                    continue
            return region
    return None


def input_checksum(plans: Sequence[Windowing]) -> int | None:
    """Read all the input, for the sum that a job's `Totals` have. None if it is damaged."""
    _log.info("Checking the finished output against the input.")
    total = 0
    with reading("the input"), contextlib.suppress(DamagedError):
        for plan in (plan for plan in plans if plan.stage.phase == 0):
            windows = pieces(whole(plan.stage.array.grid), plan.window)
            total += sum(map_boxes(functools.partial(_of_window, plan), windows, plan.concurrency))
        return total
    return None


def _of_window(plan: Windowing, shards: Box) -> int:
    stage = plan.stage
    box = scaled(shards, stage.array.shard, stage.array.shape)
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
    tally = count_verified(ledger, [stage.array.grid for stage in stages])
    for stage in stages:
        stored = np.argwhere(tally.contents[stage.number] == Content.PIXELS)
        if not isinstance(stage.source, WrittenPixels) or not len(stored):
            continue
        if not tally.contents[stage.number - 1].all():
            continue  # what was lost there is made again first
        shard = tuple(slice(index, index + 1) for index in stored[0].tolist())
        box = scaled(shard, stage.array.shard, stage.array.shape)
        needed = stage.operation.input_for(box)
        try:
            finer = read_input(
                stage.source.knowing(tally.contents[stage.number - 1], needed), needed
            )
            found = read_input(WrittenPixels(stage.array, ledger.root), box)
        except JobError:
            return False
        if not np.array_equal(stage.operation.compute(finer, box, 1, lambda _: None), found, True):
            return False
    return True
