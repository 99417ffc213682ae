"""Run a batch's files on one pool, under one progress bar, and store what becomes of each."""

import contextlib
import logging
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from typing import NamedTuple

from tiledmpg.core.errors import InputError, JobError, failure_text
from tiledmpg.engine.plan import BudgetError
from tiledmpg.engine.pools.pool import POLL_SECONDS, BorrowedPool, Pool, Progress, Threads
from tiledmpg.engine.progress import TaskProgress, progress_bar
from tiledmpg.io.storage.location import Location
from tiledmpg.method.crops import sampling_on_this_thread
from tiledmpg.run.batch.entries import Entry, Schedule, is_for_all_parts, schedule
from tiledmpg.run.batch.folder import BatchFolder, Outcome
from tiledmpg.run.batch.results import rows_of
from tiledmpg.run.job.life import run_job
from tiledmpg.run.job.report import Report
from tiledmpg.run.messages import Observer
from tiledmpg.run.options.groups import FromBatch, Request

_log = logging.getLogger(__name__)


class Failure(NamedTuple):
    """Why a file was not done, and whether a larger share of the memory would do it."""

    text: str
    wants_memory: bool = False


@dataclass(frozen=True)
class FileTask:
    """A whole job as a pool's task, on one thread and within `memory`."""

    source: Location
    target: Location
    request: Request
    concurrency: int = 1
    memory: int | None = None

    def run(self, progress: Progress, is_on_worker: bool = False) -> Report | Failure:
        """Do it on this thread's share of the machine. On a worker it is too short to stop."""
        pool = Threads(1, self.memory, 0)
        with sampling_on_this_thread():
            return self.run_on(pool, (lambda _: None) if is_on_worker else progress)

    def run_on(self, pool: Pool, progress: Progress) -> Report | Failure:
        """Do it with all of a pool. `progress` is told of denoised pixels."""
        try:
            return run_job(self.source, self.target, pool, self.request, _Counter(progress))
        except Exception as error:
            return Failure(failure_text(error), isinstance(error, BudgetError))


class _Counter(Observer):
    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    @contextlib.contextmanager
    def phase(self, number: int, total: int, done: int) -> Iterator[Progress]:
        # Later phases count for nothing, but `progress` may still stop them.
        self._progress(0 if number else done)
        yield lambda pixels: self._progress(0 if number else pixels)


class BatchRun:
    """`reports` and `failures` are by the output's name. Only the pool's own failure is raised."""

    def __init__(
        self, entries: Sequence[Entry], folder: BatchFolder, pool: Pool, request: Request
    ) -> None:
        self._entries, self._folder, self._pool = entries, folder, pool
        self._request, self._options = request, request.run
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
        with progress_bar(title, total, 0, shown) as advance:
            counts = {e.name: TaskProgress(advance, self._pixels(e)) for e in sound}
            try:
                for entry in [*self._run_whole(plan, counts), *plan.spread]:
                    borrowed = BorrowedPool(self._pool)
                    result = self._task(entry).run_on(borrowed, counts[entry.name].count)
                    borrowed.check_lender()
                    counts[entry.name].count_the_rest()
                    self._ended(entry, result)
            except JobError as error:
                raise JobError(
                    f"{error} Finished work is kept: run the same command again to resume."
                ) from error

    def _run_whole(self, plan: Schedule, counts: Mapping[str, TaskProgress]) -> list[Entry]:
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
            finished, _ = wait(running, POLL_SECONDS, FIRST_COMPLETED)
            ended = [(running.pop(future), _result(future)) for future in finished]
        return too_large

    def _task(self, entry: Entry) -> FileTask:
        request, run = self._request, self._options
        is_done = run.overwrite and bool(self._folder.outcome(entry.name, entry.source).rows)
        batch = FromBatch(entry.shared, entry.shared_dtype, request.batch.verdict, is_done)
        run = run if is_for_all_parts(entry) else replace(run, part=None)
        request = replace(request, run=run, batch=batch)
        return FileTask(entry.source, self._folder.root / entry.name, request)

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
            rows = rows_of(result, self._request.method.strength)
            folder.set_outcome(name, source, Outcome(rows))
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
