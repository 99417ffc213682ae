"""Run a batch's files on one pool, under one progress bar, and store what becomes of each."""

import contextlib
import logging
from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from typing import Any

from tiledmpg.batch.entries import Entry
from tiledmpg.batch.folder import BatchFolder, Outcome
from tiledmpg.batch.schedule import Schedule, is_for_all_parts, schedule
from tiledmpg.batch.table import rows_of
from tiledmpg.batch.tasks import Failure, FileTask
from tiledmpg.engine.lending import Lent
from tiledmpg.engine.pools import Pool
from tiledmpg.engine.progress import Allowance, Progress
from tiledmpg.errors import InputError, JobError, failure_text
from tiledmpg.job.report import Report
from tiledmpg.settings.options import Options

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5


class BatchRun:
    """`reports` and `failures` are by the output's name. Only the pool's own failure is raised."""

    def __init__(
        self, entries: Sequence[Entry], folder: BatchFolder, pool: Pool, given: Mapping[str, Any]
    ) -> None:
        self._entries, self._folder, self._pool, self._given = entries, folder, pool, given
        self._options = Options.checked(given)
        self.reports: dict[str, Report] = {}
        self.failures: dict[str, str] = {}

    def forget_outcomes(self) -> None:
        """So that no output counts as done before it has been replaced."""
        for entry in self._entries:
            if self._folder.outcome(entry.name, entry.source) != Outcome():
                self._folder.set_outcome(entry.name, entry.source, Outcome())

    def run(self) -> None:
        """Small files come first, so that most results are there early."""
        for entry in self._entries:
            if entry.error:
                self._ended(entry, Failure(entry.error))
        if not (sound := [entry for entry in self._entries if not entry.error]):
            return
        plan = schedule(sound, self._pool.capacity())
        self._pool.start()
        total, shown = sum(map(self._pixels, sound)), not self._options.quiet
        title = f"{'Planning' if self._options.dry_run else 'Denoising'} {len(sound):,} file(s)"
        with contextlib.closing(Progress(title, total, 0, shown)) as progress:
            counts = {e.name: Allowance(progress.advance, self._pixels(e)) for e in sound}
            try:
                for entry in [*self._run_whole(plan, counts), *plan.spread]:
                    lent = Lent(self._pool)
                    result = self._task(entry).run_on(lent, counts[entry.name].count)
                    lent.check_lender()
                    counts[entry.name].count_the_rest()
                    self._ended(entry, result)
            except JobError as error:
                raise JobError(
                    f"{error} Finished work is kept: run the same command again to resume."
                ) from error

    def _run_whole(self, plan: Schedule, counts: Mapping[str, Allowance]) -> list[Entry]:
        """Return those for which one worker's share of the memory is too little."""
        waiting, too_large = deque(plan.whole), []
        running: dict[Future[Report | Failure], Entry] = {}
        ended: list[tuple[Entry, Report | Failure]] = []
        while waiting or running or ended:
            while waiting and len(running) < self._pool.most_in_flight(plan.concurrency):
                entry = waiting.popleft()
                task = replace(self._task(entry), concurrency=plan.concurrency, memory=plan.memory)
                running[self._pool.submit(task, counts[entry.name].count)] = entry
            # Only now, so that no worker waits for the disk.
            for entry, result in ended:
                if isinstance(result, Failure) and result.wants_memory:
                    too_large.append(entry)
                else:
                    counts[entry.name].count_the_rest()
                    self._ended(entry, result)
            self._pool.check_alive()
            finished, _ = wait(running, _POLL_SECONDS, FIRST_COMPLETED)
            ended = [(running.pop(future), _result(future)) for future in finished]
        return too_large

    def _task(self, entry: Entry) -> FileTask:
        part = self._given.get("part") if is_for_all_parts(entry) else None
        is_replaced = (
            self._options.overwrite and self._folder.outcome(entry.name, entry.source).rows
        )
        given = {**self._given, "part": part, "shared": entry.shared, "keeps_equal": is_replaced}
        given["shared_dtype"] = entry.shared_dtype
        return FileTask(entry.source, self._folder.root / entry.name, given)

    def _pixels(self, entry: Entry) -> int:
        parts = self._options.part[1] if self._options.part and is_for_all_parts(entry) else 1
        return entry.pixels // parts

    def _ended(self, entry: Entry, result: Report | Failure) -> None:
        if isinstance(result, Failure):
            self.failures[entry.name] = result.text
            _log.error("%s: %s", entry.source, result.text)
        else:
            self.reports[entry.name] = result
        if not self._options.dry_run:
            try:
                self._store(entry, result)
            except OSError as error:
                raise JobError(f"Cannot write to {self._folder.hidden}: {error}.") from error

    def _store(self, entry: Entry, result: Report | Failure) -> None:
        folder, name, source = self._folder, entry.name, entry.source
        if isinstance(result, Report) and result.complete:
            folder.set_outcome(name, source, Outcome(rows_of(result, self._options.strength)))
        elif isinstance(result, Failure):
            # An output that was refused, and so left as it is, keeps its figures.
            rows = folder.outcome(name, source).rows if _is_complete(folder, entry) else ()
            folder.set_outcome(name, source, Outcome(rows, result.text))
        elif folder.outcome(name, source) != Outcome() and not _is_complete(folder, entry):
            folder.set_outcome(name, source, Outcome())


def _result(future: Future[Report | Failure]) -> Report | Failure:
    try:
        return future.result()
    except Exception as error:  # as when worker after worker has died on it
        return Failure(failure_text(error))


def _is_complete(folder: BatchFolder, entry: Entry) -> bool:
    """Whether there is a whole output, and of this very input."""
    with contextlib.suppress(InputError, OSError):
        provenance = folder.output(entry.name).provenance()
        return provenance is not None and provenance.source == str(entry.source)
    return False
