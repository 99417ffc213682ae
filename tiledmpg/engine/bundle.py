"""Windows that go to a worker together, since each task costs a scheduler some milliseconds."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tiledmpg.aliases import Array
from tiledmpg.engine.operations import Watcher
from tiledmpg.engine.window import Window
from tiledmpg.storage.faults import UnreadableError


class Outcome(NamedTuple):
    """What each finished window returned, in order; and why the next was unreadable, if it was."""

    contents: list[Array]
    error: UnreadableError | None = None


@dataclass(frozen=True)
class Bundle:
    """A pool's `Task`. Its windows run one after the other, and each leaves its own receipt."""

    windows: Sequence[Window]

    @property
    def concurrency(self) -> int:
        """How many such may run at once in one process."""
        return min(window.concurrency for window in self.windows)

    def run(self, watcher: Watcher) -> Outcome:
        """In the driver's process."""
        return self._run(watcher, is_on_worker=False)

    def run_on_worker(self, watcher: Watcher) -> Outcome:
        """In another, which keeps no file open, and skips what a worker has done already."""
        return self._run(watcher, is_on_worker=True)

    def _run(self, watcher: Watcher, is_on_worker: bool) -> Outcome:
        contents: list[Array] = []
        for window in self.windows:
            watcher(0)
            source = window.stage.source
            try:
                with contextlib.closing(source) if is_on_worker else contextlib.nullcontext():
                    contents.append(window.run(watcher, may_be_done=is_on_worker))
            except UnreadableError as error:
                return Outcome(contents, error)
        return Outcome(contents)
