"""Run what is left of a job, phase by phase."""

import contextlib
import logging
import posixpath
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledmpg.boxes import describe
from tiledmpg.errors import JobError
from tiledmpg.formats.faults import DamagedError, UnreadableError
from tiledmpg.formats.reading import read_input, unreadable_text
from tiledmpg.formats.written import WrittenPixels, changed_shards_text
from tiledmpg.jobs.dispatch import Dispatcher, Unreadable
from tiledmpg.jobs.ledger import Ledger
from tiledmpg.jobs.plan import Plan
from tiledmpg.jobs.pools import Pool
from tiledmpg.jobs.progress import Progress
from tiledmpg.jobs.tally import Mask, Tally, count_listed, shares, windows_left
from tiledmpg.jobs.window import Stage, Window

_log = logging.getLogger(__name__)

INPUT_WAS_UNREADABLE = "unreadable"
_REGIONS_NAMED = 4


@dataclass(frozen=True)
class Job:
    """Arrays to make, with their plans and their record."""

    stages: Sequence[Stage]
    plans: Sequence[Plan]
    ledger: Ledger
    job_id: str

    def run(self, pool: Pool, part: tuple[int, int] | None, shown: bool) -> Tally:
        """Do all that is left, or one share. The last share to end does the later phases."""
        first = [stage for stage in self.stages if stage.phase == 0]
        if part is not None:
            masks = shares([stage.array.grid for stage in first], part)
            share = {stage.number: mask for stage, mask in zip(first, masks, strict=True)}
            self._run_phase(first, share, self.verified(share), pool, shown)
            listed = count_listed(self.ledger, [stage.array.grid for stage in self.stages])
            if not all(listed.finished[stage.number].all() for stage in first):
                return listed
        tally = self.verified()
        for phase in sorted({stage.phase for stage in self.stages}):
            stages = [stage for stage in self.stages if stage.phase == phase]
            self._run_phase(stages, {}, tally, pool, shown and phase < 2)
        # What is published is what the disk holds, not what this run remembers.
        stored = self.verified()
        if stored.done < stored.total:
            raise JobError(changed_shards_text(self.ledger.root))
        return stored

    def verified(self, share: dict[int, Mask] | None = None) -> Tally:
        """The recorded shards whose files are still as they were written."""
        tally = Tally([stage.array.grid for stage in self.stages])
        for name in self.ledger.names():
            if share is None or (name.array in share and share[name.array][name.shards].any()):
                for shard in (self.ledger.entry(name) or {}).get("shards", []):
                    if self.ledger.is_intact(shard["files"]):
                        tally.add(name.array, shard)
        return tally

    def _run_phase(
        self,
        stages: Sequence[Stage],
        share: dict[int, Mask],
        tally: Tally,
        pool: Pool,
        shown: bool,
    ) -> None:
        mine = share or {s.number: np.ones(s.array.grid, bool) for s in stages}
        left = {number: mask & ~tally.finished[number] for number, mask in mine.items()}
        if not any(mask.any() for mask in left.values()):
            return
        total, remaining = (
            sum(_pixels(s, masks[s.number]) for s in stages) for masks in (mine, left)
        )
        progress = Progress(
            "Pyramid" if stages[0].phase else "Denoising", total, total - remaining, shown
        )
        with contextlib.closing(progress):
            windows = (_with_blanks(window, tally) for window in self._windows(stages, left))
            unreadable = Dispatcher(windows, pool, tally, progress).run()
        if unreadable:
            self.ledger.mark(INPUT_WAS_UNREADABLE)
            raise JobError(_unreadable_message(unreadable)) from unreadable[0].error

    def _windows(self, stages: Sequence[Stage], left: dict[int, Mask]) -> Iterator[Window]:
        for stage in stages:
            plan = self.plans[stage.number]
            planned = replace(stage, operation=plan.operation)
            for shards in windows_left(left[stage.number], plan.window):
                yield Window(
                    planned, shards, self.ledger, self.job_id, plan.threads, plan.concurrency
                )


def _with_blanks(window: Window, tally: Tally) -> Window:
    """Tell a window of a pyramid which shards of the level before it have no files."""
    stage = window.stage
    if not isinstance(stage.source, WrittenPixels):
        return window
    needed = stage.operation.input_for(window.box)
    source = stage.source.with_blanks(tally.blank[stage.number - 1], needed)
    return replace(window, stage=replace(stage, source=source))


def changed_input(stages: Sequence[Stage], ledger: Ledger) -> str | None:
    """Read the input of all finished work again, and name the first region that differs."""
    _log.info("The input's files were touched. Checking finished work against them.")
    for name in ledger.names():
        stage = stages[name.array]
        if stage.phase == 0 and (entry := ledger.entry(name)) is not None:
            box = tuple(slice(*bounds) for bounds in entry["input"]["box"])
            region = describe(box, stage.array.axes)
            try:
                if zlib.crc32(read_input(stage.source, box).data) != entry["input"]["checksum"]:
                    return region
            except DamagedError:
                return region
            except UnreadableError as error:  # which says nothing of its pixels
                raise JobError(unreadable_text(f"the input within {region}", error)) from error
    return None


def _pixels(stage: Stage, shards: Mask) -> int:
    """How many pixels some shards hold. The last along each axis may be cut."""
    counts = shards
    for size, side in zip(stage.array.shape, stage.array.shard, strict=True):
        counts = counts.sum(axis=0) * side - counts[-1] * (-size % side)
    return int(counts)


def _region_text(window: Window) -> str:
    """The box, after the path of its field or label if it has one."""
    array = window.stage.array
    return f"{posixpath.dirname(array.path)} {describe(window.box, array.axes)}".strip()


def _unreadable_message(unreadable: Sequence[Unreadable]) -> str:
    regions = [_region_text(window) for window, _ in unreadable]
    more = f" and {len(regions) - _REGIONS_NAMED} more" if len(regions) > _REGIONS_NAMED else ""
    named = "; ".join(sorted(regions)[:_REGIONS_NAMED])
    return unreadable_text(f"the input for the region {named}{more}", unreadable[0].error)
