"""The steps of a job whose settings are chosen. Other runs of it may be at work meanwhile."""

import contextlib
import functools
import logging
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from tiledmpg._version import __version__
from tiledmpg.core.errors import InputError, JobError
from tiledmpg.engine.estimate import job_seconds
from tiledmpg.engine.ledger.states import ShardStates, count_listed
from tiledmpg.engine.plan import StagePlan, is_tight, plan_stages
from tiledmpg.engine.pools.pool import Capacity, Pool
from tiledmpg.engine.pools.resources import keep_heap_small, keep_heap_warm
from tiledmpg.engine.recheck import changed_input
from tiledmpg.engine.run import Runner
from tiledmpg.engine.window import Stage
from tiledmpg.io.storage.faults import reading
from tiledmpg.io.storage.location import Stamp
from tiledmpg.io.writers.layout import Layout
from tiledmpg.method.check import Check
from tiledmpg.run.input.fingerprint import was_touched
from tiledmpg.run.input.source import Input
from tiledmpg.run.job.admission import Action
from tiledmpg.run.job.migration import dtype_of
from tiledmpg.run.job.output.place import Output
from tiledmpg.run.job.record import Record, is_record_of, read_record
from tiledmpg.run.job.report import Plan, Report
from tiledmpg.run.job.same_input import has_other_patches, is_vouched_for
from tiledmpg.run.job.stages import layout_of, stages_of
from tiledmpg.run.messages import Observer, by_channel, check_warnings, compact_note, notes_on
from tiledmpg.run.options.groups import Options

_log = logging.getLogger(__name__)

_RESUME = "Finished work is kept: run the same command again to resume."


class _InputChangedError(JobError):
    """The one failure after which the job cannot be resumed."""


@dataclass
class Job:
    """`record` becomes the provenance once the job is complete, by this run or by another."""

    source: Input
    output: Output
    pool: Pool
    observer: Observer
    action: Action
    record: Record
    started: float
    known_layout: Layout | None = None
    _done: int = 0
    _replaced: Stamp | None = None

    def plan(self) -> list[StagePlan]:
        """Fit each array's windows to the pool, and give the job's warnings."""
        record, root = self.record, self.output.ledger.root
        stages = stages_of(self._layout, record.setup_of, self._options, root)
        plans = plan_stages(stages, self._capacity)
        if record.version != __version__:
            _log.warning(
                "This job was begun by tiledmpg %s. Its settings are kept, but the rest of its "
                "pixels come from %s.",
                record.version,
                __version__,
            )
        self.observer.guessed(self._guess)
        self.observer.warned(record.warnings)
        return plans

    def begin(self) -> bool:
        """Store the record. Of runs that start together, the first to do so decides for all."""
        output = self.output
        # An old result stays until the new one replaces it, and may be of this very job.
        if output.replaces or (output.file_format and self._options.run.overwrite):
            self._replaced = output.stamp()
        if self.action == "resume":
            return True
        try:
            if self.action == "replace":
                output.clear(self.source.dataset)
            self.record.store(output.ledger)
        except OSError as error:
            # Another run of the job may have completed it, and tidied our files away.
            if self.action == "replace" or output.provenance() is None:
                raise InputError(
                    f"Cannot write to {output.location}: {error}. Choose another output."
                ) from error
        return (read_record(output.ledger) or self.record).id == self.record.id

    @contextlib.contextmanager
    def resumable(self) -> Iterator[None]:
        """A failure within says how to go on, and is none if another run has completed the job."""
        try:
            yield
        except (JobError, OSError) as error:
            with contextlib.suppress(OSError):
                if self._adopt_complete_output():
                    return
            if isinstance(error, _InputChangedError):
                raise
            is_ours = isinstance(error, JobError)
            cause = str(error) if is_ours else f"Cannot write to {self.output.location}: {error}."
            raise JobError(f"{cause} {_RESUME}") from error

    def run(self, plans: Sequence[StagePlan]) -> ShardStates | None:
        """Do the windows that are left. None if it is not for this run to finish the job."""
        options, ledger = self._options, self.output.ledger
        if is_tight(plans, self._capacity):
            keep_heap_small()
        else:
            keep_heap_warm()
        if self._adopt_complete_output():
            return None
        if options.maps and not self._capacity.threads_share_windows:
            options.maps.store()
        is_wanted = functools.partial(is_record_of, ledger, self.record.id)
        with contextlib.closing(self.pool):
            self.pool.start()
            runner = Runner(plans, self.pool, ledger, is_wanted, self.observer.phase)
            states = runner.run(options.run.part)
        self._done = states.done
        if states.done == states.total:
            return states
        self._adopt_complete_output()
        return None

    def finish(self, plans: Sequence[StagePlan], states: ShardStates) -> None:
        """Check the input and the result, and publish the output."""
        source, record = self.source, self.record
        self._check_input_is_unchanged([plan.stage for plan in plans])
        checks = tuple(map(Check.from_sums, states.totals.by_channel().values()))
        found = check_warnings(checks, record.recipes, source)
        read = sum(math.prod(plan.stage.array.grid) for plan in plans if not plan.stage.phase)
        totals = states.totals
        provenance = record.completed(
            warnings=(*record.warnings, *found),
            checks=checks,
            stored_bytes=totals.stored_bytes,
            input_checksum=totals.input_checksum if totals.checksums == read else None,
        )
        if not source.fingerprint.vouches_for(record.fingerprint):  # it was copied or repaired
            provenance = provenance.completed(fingerprint=source.fingerprint)
        if self.output.file_format:
            self.observer.packing(self.output.location.name)
        threads = self._capacity.threads
        self.record = self.output.finish(self._layout, states, source.dataset, provenance, threads)
        self.observer.warned(found)

    def report(self, plans: Sequence[StagePlan] = ()) -> Report:
        source, record, done = self.source, self.record, self._done
        if source.options.run.dry_run and self.action == "resume":
            done = count_listed(self.output.ledger, record.grids).done
        known = source.image.calibration
        steps = {a: known[a] for a in source.image.letters if a in known and a != "c"}
        notes = dict(zip(source.channels, map(notes_on, record.recipes), strict=True))
        stored, saved = self._stored_bytes, []
        if source.options.output.compact and stored is not None:
            saved.append(compact_note(stored, source.nbytes, record.checks))
        return Report(
            source=source.name,
            target=str(self.output.location),
            axes=source.image.letters,
            shape=source.image.pixels.shape,
            dtype=dtype_of(source, source.path, record.setup_of[source.path]).name,
            complete=record.is_complete,
            done=record.shard_count if record.is_complete else done,
            total=record.shard_count,
            noise=tuple(recipe.noise for recipe in record.recipes),
            checks=record.checks,
            warnings=record.warnings,
            seconds=time.monotonic() - self.started,
            plan=self._summary(plans) if plans else None,
            channels=tuple(channel.number for channel in source.channels),
            notes=(*source.notes, *by_channel(notes, source.channels), *saved),
            spacing={letter: each.scale for letter, each in steps.items()},
            units={letter: each.unit for letter, each in steps.items() if each.unit},
            guess=self._guess,
            stored_bytes=stored,
            input_bytes=source.nbytes,
            channel_names=tuple(channel.name for channel in source.channels),
            series=tuple(channel.series for channel in source.channels),
            images=len(source.dataset.images),
        )

    @property
    def _guess(self) -> str | None:
        return self.source.guess and (self.record.guess or self.source.guess)

    @property
    def _stored_bytes(self) -> int | None:
        """A file's arrays were packed anew."""
        stamp = self.record.is_complete and self.output.file_format and self.output.stamp()
        return stamp.size if stamp else self.record.stored_bytes

    @functools.cached_property
    def _options(self) -> Options:
        options = self.source.options
        maps = options.maps and replace(options.maps, ledger=self.output.ledger)
        return replace(options, maps=maps)

    @functools.cached_property
    def _layout(self) -> Layout:
        record = self.record
        return self.known_layout or layout_of(self.source, record.setup_of, record.contrast)

    @functools.cached_property
    def _capacity(self) -> Capacity:
        return self.pool.capacity()

    def _summary(self, plans: Sequence[StagePlan]) -> Plan:
        is_dry, is_packed = self.source.options.run.dry_run, bool(self.output.file_format)
        seconds = job_seconds(plans, self._capacity, is_fitted=is_dry, is_packed=is_packed)
        return Plan.of(plans, self._capacity, seconds)

    def _check_input_is_unchanged(self, stages: Sequence[Stage]) -> None:
        source, record = self.source, self.record
        with reading(source.name):
            is_in_doubt = was_touched(source.dataset.files, source.fingerprint)
            files = source.dataset.files if is_in_doubt else ()
            if gone := next((file for file in files if not file.exists()), None):
                raise JobError(f"{gone} is not there any more. Bring it back.")
        if not is_vouched_for(source, record) and source.location is not None:
            # Its stamps may not show a change, and another part may have had another input.
            is_in_doubt |= bool(source.options.run.part) or has_other_patches(source, record)
        if is_in_doubt and (region := changed_input(stages, self.output.ledger)):
            raise _InputChangedError(
                f"The input has changed within {region} while the job ran. "
                "When it no longer changes, start again with --overwrite."
            )

    def _adopt_complete_output(self) -> bool:
        """If another run has completed this job, tidy up and take its provenance."""
        output, provenance = self.output, self.output.provenance()
        if provenance is None or provenance.id != self.record.id:
            return False
        is_old = self._replaced and output.stamp() == self._replaced
        if is_old or output.damage(provenance, self._layout):
            return False
        output.tidy(provenance)
        self.record = provenance
        return True
