"""One run of a file job, from the decision to start to the report."""

import contextlib
import functools
import logging
import math
import time
from dataclasses import asdict, dataclass, field, replace

from tiledmpg import __version__
from tiledmpg.aliases import Json
from tiledmpg.api.admission import Admission
from tiledmpg.api.messages import check_warnings, notes, warn
from tiledmpg.api.record import Order, stages_of
from tiledmpg.api.report import Estimate, Report
from tiledmpg.api.settings import Setup
from tiledmpg.api.shared_maps import SharedMaps
from tiledmpg.errors import InputError, JobError
from tiledmpg.formats.layout import Layout
from tiledmpg.formats.location import Stamp
from tiledmpg.formats.reading import unreadable_text
from tiledmpg.jobs.fingerprint import was_touched
from tiledmpg.jobs.operations import RunTiles
from tiledmpg.jobs.plan import Capacity, is_tight, job_bytes, job_seconds, plan_stages
from tiledmpg.jobs.pools import Pool
from tiledmpg.jobs.resources import keep_heap_small
from tiledmpg.jobs.run import Job, changed_input
from tiledmpg.jobs.tally import Tally, count_listed
from tiledmpg.jobs.target import Target
from tiledmpg.restore.check import Check
from tiledmpg.restore.recipe import Recipe

_log = logging.getLogger(__name__)

_RESUME = "Finished work is kept: run the same command again to resume."
_CALLER = 5  # frames from `warn` up to whoever called `denoise_file`


class _InputChangedError(JobError):
    """The one failure after which the job cannot be resumed."""


@dataclass(frozen=True)
class FileJob:
    """`part` is (index from 0, count). Nothing is written until everything has been checked."""

    order: Order
    target: Target
    pool: Pool
    part: tuple[int, int] | None
    overwrite: bool
    shown: bool
    started: float = field(default_factory=time.monotonic)

    def run(self, dry_run: bool) -> Report:
        """Do the job, or with `dry_run` only plan it."""
        admission = Admission(self.order, self.target, self.overwrite, self.part is not None)
        action, record = admission.decide()
        if record is None:
            self.pool.capacity()  # an unreachable scheduler should fail before the sampling
            fresh = self.order.new_record()
            action, record = admission.decide()  # another run may have come meanwhile
            record = record or fresh
        if action == "complete":
            if not dry_run:
                self.target.tidy()
            return self._report(record, None, None)

        layout, capacity = self.order.layout(record), self.pool.capacity()
        job = self._plan(record, layout, capacity)
        estimate = _estimate(job, capacity)
        if dry_run:
            done = count_listed(job.ledger, record["grids"]).done if action == "resume" else 0
            return self._report(record, done, estimate)
        if action != "resume":
            self._begin(record, action)
            # Of runs that start together, the first to store its record decides for all.
            if (first := job.ledger.job()) is not None and first["id"] != record["id"]:
                return replace(self, overwrite=False).run(dry_run)
        return self._report(*self._work(job, record, layout, capacity), estimate)

    @property
    def _maps(self) -> SharedMaps | None:
        maps = self.order.request.options.maps
        return maps.shared.kept_in(self.target.ledger) if maps else None

    def _plan(self, record: Json, layout: Layout, capacity: Capacity) -> Job:
        ledger = self.target.ledger
        stages = stages_of(record, layout, ledger.root, self._maps)
        job = Job(stages, plan_stages(stages, capacity), ledger, record["id"])
        if record["version"] != __version__:
            _log.warning(
                "This job was begun by tiledmpg %s. Its settings are kept, but the rest of its "
                "pixels come from %s.",
                record["version"],
                __version__,
            )
        warn(record["warnings"], _CALLER)
        return job

    def _begin(self, record: Json, action: str) -> None:
        try:
            if action == "replace":
                self.target.clear()
            self.target.ledger.start(record)
        except OSError as error:
            # Another run of the job may have completed it, and tidied our files away.
            if action == "replace" or self.target.provenance() is None:
                raise InputError(
                    f"Cannot write to {self.target.location}: {error}. Choose another output."
                ) from error

    def _work(
        self, job: Job, record: Json, layout: Layout, capacity: Capacity
    ) -> tuple[Json, int | None]:
        """The record and the count for `_report`. Other runs of the job may finish it first."""
        target = self.target
        if is_tight(job.plans, capacity):
            keep_heap_small()
        # An old TIFF stays until the new one replaces it, and may be of this very job.
        replaced = target.location.stamp() if target.is_tiff and self.overwrite else None
        finished_by_another = functools.partial(self._finished, record["id"], layout, replaced)
        try:
            if finished := finished_by_another():
                return finished, None
            if self._maps and not capacity.threads_share_windows:
                self._maps.store()
            with contextlib.closing(self.pool):
                self.pool.start()
                tally = job.run(self.pool, self.part, self.shown)
            if tally.done < tally.total:
                finished = finished_by_another()
                return (finished, None) if finished else (record, tally.done)
            self._check_input_is_unchanged(job)
            provenance = _provenance(record, tally, self.order)
            target.finish(layout, tally, self.order.request.image, provenance, capacity.threads)
        except (JobError, OSError) as error:
            with contextlib.suppress(OSError):
                if finished := finished_by_another():
                    return finished, None
            if isinstance(error, _InputChangedError):
                raise
            is_ours = isinstance(error, JobError)
            cause = str(error) if is_ours else f"Cannot write to {target.location}: {error}."
            raise JobError(f"{cause} {_RESUME}") from error
        warn(provenance["warnings"][len(record["warnings"]) :], _CALLER)
        return provenance, None

    def _check_input_is_unchanged(self, job: Job) -> None:
        request = self.order.request
        try:
            if not was_touched(request.dataset.files, self.order.fingerprint):
                return
        except OSError as error:
            raise JobError(unreadable_text(request.source, error)) from error
        if region := changed_input(job.stages, job.ledger):
            raise _InputChangedError(
                f"The input has changed within {region} while the job ran. "
                "When it no longer changes, start again with --overwrite."
            )

    def _finished(self, job_id: str, layout: Layout, replaced: Stamp | None) -> Json | None:
        """The output's provenance if this job is complete, after tidying up."""
        target = self.target
        provenance = target.provenance()
        if provenance is None or provenance["id"] != job_id:
            return None
        if (replaced and target.location.stamp() == replaced) or target.damage(provenance, layout):
            return None
        target.tidy()
        return provenance

    def _report(self, record: Json, done: int | None, estimate: Estimate | None) -> Report:
        """`done` is None for a complete output, whose `record` is its provenance."""
        request, total = self.order.request, sum(map(math.prod, record["grids"]))
        recipes = _recipes(record)
        return Report(
            source=str(request.source),
            target=str(self.target.location),
            axes=request.image.axes or "",
            shape=request.image.pixels.shape,
            dtype=request.dtype.name,
            complete=done is None,
            done=total if done is None else done,
            total=total,
            noise=tuple(recipe.noise for recipe in recipes),
            checks=tuple(Check(**check) for check in record.get("checks", ())),
            warnings=tuple(record["warnings"]),
            seconds=time.monotonic() - self.started,
            plan=estimate,
            channels=request.channel_numbers,
            notes=tuple(notes(recipes, request.channel_numbers)),
        )


def _recipes(record: Json) -> tuple[Recipe, ...]:
    """One for each channel. Fields of a plate may differ in how many they have."""
    fullest = max(record["setups"], key=lambda setup: len(setup["channels"]))
    return Setup.from_json(fullest).denoiser.recipes


def _provenance(record: Json, tally: Tally, order: Order) -> Json:
    request = order.request
    checks = [Check.from_sums(sums) for sums in tally.sums().values()]
    found = check_warnings(
        checks, _recipes(record), request.options, request.dtype, request.channel_numbers
    )
    was_repaired = record["fingerprint"]["content"] != order.fingerprint["content"]
    return {
        **record,
        "fingerprint": order.fingerprint if was_repaired else record["fingerprint"],
        "checks": list(map(asdict, checks)),
        "warnings": record["warnings"] + found,
        "stored_bytes": tally.stored_bytes,
    }


def _estimate(job: Job, capacity: Capacity) -> Estimate:
    array, plan = job.stages[0].array, job.plans[0]
    assert isinstance(plan.operation, RunTiles)
    return Estimate(
        tile=plan.operation.grid.tile,
        halo=plan.operation.grid.halo,
        shard=array.shard,
        window=tuple(
            min(n * side, size)
            for n, side, size in zip(plan.window, array.shard, array.shape, strict=True)
        ),
        windows=sum(
            p.windows for p, stage in zip(job.plans, job.stages, strict=True) if not stage.phase
        ),
        concurrency=plan.concurrency,
        threads=plan.threads,
        decodes=round(plan.decodes, 2),
        peak_memory=job_bytes(job.plans, capacity),
        seconds=job_seconds(job.plans),
        output_bytes=sum(math.prod(s.array.shape) * s.array.dtype.itemsize for s in job.stages),
        processes=capacity.processes,
    )
