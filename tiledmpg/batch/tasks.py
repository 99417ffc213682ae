"""One file's job within a batch. Whatever goes wrong with it is its result, and stops no other."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from tiledmpg.engine.operations import Watcher
from tiledmpg.engine.plan import BudgetError
from tiledmpg.engine.pools import Pool, Threads
from tiledmpg.errors import failure_text
from tiledmpg.job.life import run_job
from tiledmpg.job.observer import Observer
from tiledmpg.job.report import Report
from tiledmpg.restore.threads import sampling_on_this_thread
from tiledmpg.storage.location import Location


class Failure(NamedTuple):
    """Why a file was not done, and whether a larger share of the memory would do it."""

    text: str
    wants_memory: bool = False


@dataclass(frozen=True)
class FileTask:
    """A whole job as a pool's task, on one thread and within `memory`."""

    source: Location
    target: Location
    given: Mapping[str, Any]
    concurrency: int = 1
    memory: int | None = None

    def run(self, watcher: Watcher) -> Report | Failure:
        """Do it on this thread's share of the machine."""
        with sampling_on_this_thread():
            return self.run_on(Threads(1, self.memory, 0), watcher)

    def run_on_worker(self, watcher: Watcher) -> Report | Failure:
        """If an earlier worker died with it, this resumes that work. It is too short to stop."""
        return self.run(lambda _: None)

    def run_on(self, pool: Pool, watcher: Watcher) -> Report | Failure:
        """Do it with all of a pool. `watcher` is told of denoised pixels."""
        try:
            return run_job(self.source, self.target, pool, self.given, _Counter(watcher))
        except Exception as error:
            return Failure(failure_text(error), isinstance(error, BudgetError))


class _Counter(Observer):
    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher

    @contextlib.contextmanager
    def phase(self, number: int, total: int, done: int) -> Iterator[Watcher]:
        # Later phases count for nothing, but the watcher may still stop them.
        self._watcher(0 if number else done)
        yield lambda pixels: self._watcher(0 if number else pixels)
