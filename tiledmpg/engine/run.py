"""Run what is left of a job, phase by phase."""

import functools
import itertools
import math
import posixpath
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np

from tiledmpg.core.boxes import region_text
from tiledmpg.core.errors import JobError
from tiledmpg.core.text import some_of
from tiledmpg.engine.dispatch import Bundle, Dispatcher
from tiledmpg.engine.ledger.receipts import Ledger
from tiledmpg.engine.ledger.states import (
    Mask,
    ShardStates,
    count_listed,
    count_verified,
    shares,
    windows_left,
)
from tiledmpg.engine.plan import StagePlan
from tiledmpg.engine.pools.pool import Pool, Progress
from tiledmpg.engine.window import Stage, Window
from tiledmpg.io.storage.faults import unreadable_text
from tiledmpg.io.zarr.stored_array import Content, WrittenPixels, changed_shards_text

INPUT_WAS_UNREADABLE = "unreadable"


@dataclass(frozen=True)
class Runner:
    """Makes the arrays of some plans on a pool. `is_wanted` is passed on to each `Bundle`.

    `watching` goes around each phase, given its number and its total and finished pixels.
    """

    plans: Sequence[StagePlan]
    pool: Pool
    ledger: Ledger
    is_wanted: Callable[[], bool]
    watching: Callable[[int, int, int], AbstractContextManager[Progress]]

    def run(self, part: tuple[int, int] | None) -> ShardStates:
        """Do all that is left, or one share. The last share to end does the later phases."""
        stages = [plan.stage for plan in self.plans]
        grids = [stage.array.grid for stage in stages]
        if part is not None:
            first = [stage.number for stage in stages if stage.phase == 0]
            share = dict(zip(first, shares([grids[n] for n in first], part), strict=True))
            self._run_phase(0, share, count_verified(self.ledger, grids, self.pool, share))
            listed = count_listed(self.ledger, grids)
            if not all(listed.contents[number].all() for number in first):
                return listed
        states = count_verified(self.ledger, grids, self.pool)
        last = max(stage.phase for stage in stages)
        for phase in range(last + 1):
            every = {s.number: np.ones(s.array.grid, bool) for s in stages if s.phase == phase}
            if self._run_phase(phase, every, states) and phase < last:
                found = count_verified(self.ledger, grids, self.pool, every)
                for number in every:
                    states.contents[number] = found.contents[number]
        # What is published is what the disk holds, not what this run remembers.
        stored = count_verified(self.ledger, grids, self.pool)
        if stored.done < stored.total:
            raise JobError(changed_shards_text(self.ledger.root))
        return stored

    def _run_phase(self, phase: int, mine: dict[int, Mask], states: ShardStates) -> bool:
        """Whether there was anything to do."""
        left = {
            number: mask & (states.contents[number] == Content.UNFINISHED)
            for number, mask in mine.items()
        }
        total, remaining = (
            sum(_pixels(self.plans[number].stage, mask) for number, mask in masks.items())
            for masks in (mine, left)
        )
        if not remaining:
            return False
        plans = ((self.plans[number], np.mean(mask)) for number, mask in left.items())
        seconds = sum(plan.window_seconds * plan.windows * float(share) for plan, share in plans)
        windows, bundle_of = self._windows(left), functools.partial(self._bundle, states)
        with self.watching(phase, total, total - remaining) as progress:
            unreadable = Dispatcher(windows, seconds, bundle_of, self.pool, progress).run()
        if unreadable:
            self.ledger.mark(INPUT_WAS_UNREADABLE)
            regions = some_of(sorted(_region_text(w) for w, _ in unreadable), separator="; ")
            error = unreadable[0][1]
            raise JobError(unreadable_text(f"the input for the region {regions}", error)) from error
        return True

    def _windows(self, left: dict[int, Mask]) -> Iterator[Window]:
        for number, mask in left.items():
            plan = self.plans[number]
            pace = plan.threads, plan.concurrency, plan.window_seconds
            yield from (Window(plan.stage, box, *pace) for box in windows_left(mask, plan.window))

    def _bundle(self, states: ShardStates, windows: list[Window]) -> Bundle:
        runs = itertools.groupby(windows, lambda window: window.stage.number)
        told = [window for _, run in runs for window in _told_of_finer_level(list(run), states)]
        told.sort(key=lambda window: window.kind or ())
        return Bundle(told, self.ledger, self.is_wanted)


def _told_of_finer_level(windows: list[Window], states: ShardStates) -> list[Window]:
    """Tell windows of one level of a pyramid what the shards of the level before it hold."""
    stage = windows[0].stage
    if not isinstance(stage.source, WrittenPixels):
        return windows
    along = zip(*(window.shards for window in windows), strict=True)
    shards = (slice(min(p.start for p in parts), max(p.stop for p in parts)) for parts in along)
    needed = stage.operation.input_for(stage.array.box_of(tuple(shards)))
    stage = replace(stage, source=stage.source.knowing(states.contents[stage.number - 1], needed))
    return [replace(window, stage=stage) for window in windows]


def _pixels(stage: Stage, shards: Mask) -> int:
    """How many pixels some shards hold. The last along each axis may be cut."""
    if (count := np.count_nonzero(shards)) in (0, shards.size):
        return math.prod(stage.array.shape) if count else 0
    counts = shards
    for size, side in zip(stage.array.shape, stage.array.shard, strict=True):
        counts = counts.sum(axis=0) * side - counts[-1] * (-size % side)
    return int(counts)


def _region_text(window: Window) -> str:
    """The box, after the path of its field or label if it has one."""
    array = window.stage.array
    return f"{posixpath.dirname(array.path)} {region_text(window.box, array.axes)}".strip()
