"""One run of a file job: decide whether to start, resume or refuse, and then see it through."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

from tiledmpg.api.record import Order, stages_of
from tiledmpg.api.report import Estimate, Report
from tiledmpg.api.survey import named, warn
from tiledmpg.errors import InputError, JobError
from tiledmpg.formats.image import Json
from tiledmpg.jobs.operations import RunTiles
from tiledmpg.jobs.plan import Capacity, job_seconds, plan_stages
from tiledmpg.jobs.pools import Pool
from tiledmpg.jobs.run import INPUT_WAS_UNREADABLE, Job, count_listed
from tiledmpg.jobs.tally import Tally
from tiledmpg.jobs.target import Target
from tiledmpg.noise.model import NoiseModel
from tiledmpg.restore.check import Check

_log = logging.getLogger(__name__)

_RESUME = "Finished work is kept: run the same command again to resume."
_CALLER = 5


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
        target = self.target
        state = target.state()
        if state == "complete" and (report := self._already_complete(dry_run)) is not None:
            return report
        stored = self._resumable_record() if state == "unfinished" else None
        must_clear = stored is None and self._must_clear(state)
        capacity = self.pool.capacity()
        record = stored or self.order.new_record()
        job = self._job(record, capacity)
        if (
            stored is not None
            and stored["fingerprint"]["stamps"] != self.order.fingerprint["stamps"]
        ):
            _log.info("The input's files were touched. Checking finished work against them.")
            job.check_input_of_finished_windows()
        warn(record["warnings"], _CALLER - 1)
        estimate = _estimate(job, capacity)
        if dry_run:
            done = count_listed(job.ledger, record["grids"]).done if stored else 0
            return self._report(record, done, estimate)

        try:
            if stored is None:
                record, job = self._begin(record, job, capacity, must_clear)
            self.pool.start()
        except OSError as error:
            raise InputError(
                f"Cannot write to {target.location}: {error}. Choose another output."
            ) from error
        try:
            return self._work(job, record, estimate, capacity)
        except (JobError, OSError) as error:
            self.pool.close()
            # Another run of the same job may have finished it, and taken its record away.
            if (finished := self._finished_by_another(record)) is not None:
                return self._report(finished, None, estimate)
            cause = (
                error
                if isinstance(error, JobError)
                else f"Cannot write to {target.location}: {error}."
            )
            raise JobError(f"{cause} {_RESUME}") from error

    def _already_complete(self, dry_run: bool) -> Report | None:
        provenance = self.target.provenance() or {}
        difference = self.order.difference(provenance) or self._input_change(
            provenance, strict=True
        )
        if self.overwrite and (difference or self.part is None):
            return None
        difference = difference or self.target.damage(provenance, self.order.layout(provenance))
        if difference:
            raise InputError(
                f"{self.target.location} already exists, and {difference}. "
                "Choose another output, or replace it with --overwrite."
            )
        if not dry_run:
            self.target.tidy()
        return self._report(provenance, None, None)

    def _resumable_record(self) -> Json | None:
        """The unfinished job at the target, if it is this one."""
        if self.target.is_being_cleared():
            return None
        try:
            if (record := self.target.ledger.job()) is None:
                return None
            if difference := self.order.difference(record) or self._input_change(
                record, strict=False
            ):
                raise InputError(
                    f"{self.target.location} holds an unfinished job, and {difference}. "
                    "Resume it as it was, or start again with --overwrite."
                )
        except InputError:
            if self.overwrite:
                return None
            raise
        return record

    def _input_change(self, record: Json, *, strict: bool) -> str | None:
        """A resumed job is not `strict`: it goes on to compare the pixels behind its
        finished work.
        """
        before, now = record["fingerprint"], self.order.fingerprint
        if before["stamps"] == now["stamps"]:
            return None
        if before["content"] == now["content"] and (now["whole"] or not strict):
            return None
        if not strict and self.target.ledger.has_mark(INPUT_WAS_UNREADABLE):
            return None
        return f"the input has changed since it was read from {record['source']}"

    def _must_clear(self, state: str) -> bool:
        """Whether something at the target has to go. Refuse if it may not."""
        target = self.target
        if state == "other":
            raise InputError(
                f"{target.ledger.root if target.ledger.root.exists() else target.location} "
                "already exists "
                "and is not an image, so it is never replaced. Choose another output."
            )
        if state == "image" and not self.overwrite:
            raise InputError(
                f"{target.location} already exists. Choose another output, "
                "or replace it with --overwrite."
            )
        if state == "absent" or (
            state == "unfinished" and not self.overwrite and not target.is_being_cleared()
        ):
            return False
        if self.part is None:
            target.check_replaceable()
            return True
        if state == "unfinished" and not target.holds_another_job(self.order.difference):
            return False  # the other parts are starting this very job
        raise InputError(
            "With --part, the parts would delete each other's work. "
            f"Remove {target.location} first."
        )

    def _job(self, record: Json, capacity: Capacity) -> Job:
        ledger = self.target.ledger
        stages = stages_of(record, self.order.layout(record), ledger.root)
        return Job(stages, plan_stages(stages, capacity), ledger, record["id"])

    def _begin(
        self, record: Json, job: Job, capacity: Capacity, must_clear: bool
    ) -> tuple[Json, Job]:
        if must_clear:
            self.target.clear()
        job.ledger.start(record)
        # Of runs that start together, the first to store its record decides for all.
        first = self._resumable_record() or record
        return first, job if first["id"] == record["id"] else self._job(first, capacity)

    def _work(self, job: Job, record: Json, estimate: Estimate, capacity: Capacity) -> Report:
        if (finished := self._finished_by_another(record)) is not None:
            return self._report(finished, None, estimate)
        tally = job.run(self.pool, self.part, self.shown)
        self.pool.close()
        if tally.done < tally.total:
            finished = self._finished_by_another(record)
            return self._report(finished or record, None if finished else tally.done, estimate)
        provenance = _provenance(record, tally)
        if self.target.is_tiff:
            _log.info("Writing %s", self.target.location.name)
        self.target.finish(
            self.order.layout(record), self.order.request.image, provenance, capacity.threads
        )
        warn(provenance["warnings"][len(record["warnings"]) :], _CALLER)
        return self._report(provenance, None, estimate)

    def _finished_by_another(self, record: Json) -> Json | None:
        provenance = self.target.provenance()
        if (
            provenance is None
            or provenance["id"] != record["id"]
            or (self.overwrite and self.part is None and self.target.is_tiff)
        ):
            return None
        self.target.tidy()
        return provenance

    def _report(self, record: Json, done: int | None, estimate: Estimate | None) -> Report:
        """`done` is None for a complete output, whose `record` is its provenance."""
        request, total = self.order.request, sum(map(math.prod, record["grids"]))
        channels = max((setup["channels"] for setup in record["setups"]), key=len)
        return Report(
            source=str(request.source),
            target=str(self.target.location),
            axes=request.image.axes or "",
            shape=request.image.pixels.shape,
            dtype=request.dtype.name,
            complete=done is None,
            done=total if done is None else done,
            total=total,
            noise=tuple(NoiseModel(**channel["noise"]) for channel in channels),
            checks=tuple(Check(**check) for check in record.get("checks", ())),
            warnings=tuple(record["warnings"]),
            seconds=time.monotonic() - self.started,
            plan=estimate,
        )


def _provenance(record: Json, tally: Tally) -> Json:
    given = any(record["options"][name] for name in ("noise", "gain", "read_noise"))
    checks = [Check.from_sums(sums) for sums in tally.sums().values()]
    found = [
        named(text, i, len(checks))
        for i, check in enumerate(checks)
        for text in check.warnings(given)
    ]
    return {
        **record,
        "checks": list(map(asdict, checks)),
        "warnings": record["warnings"] + found,
        "stored_bytes": tally.stored_bytes,
    }


def _estimate(job: Job, capacity: Capacity) -> Estimate:
    array, plan = job.stages[0].array, job.plans[0]
    assert isinstance(plan.operation, RunTiles)
    arrays: Sequence[int] = [math.prod(s.array.shape) * s.array.dtype.itemsize for s in job.stages]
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
        peak_memory=capacity.total_bytes(max(p.peak_bytes for p in job.plans)),
        seconds=job_seconds(job.plans),
        output_bytes=sum(arrays),
    )
