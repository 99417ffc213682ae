"""Windows that go to a worker together, since a task and a flush each cost milliseconds."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tiledmpg.engine.ledger.receipts import Ledger
from tiledmpg.engine.ledger.write_buffer import Outbox
from tiledmpg.engine.pools.pool import Watcher
from tiledmpg.engine.window import PIXELS_TOGETHER, Window, run_together
from tiledmpg.io.storage.faults import UnreadableError


class Unread(NamedTuple):
    """How many windows were done before one whose input is unreadable, and why it is."""

    done: int
    error: UnreadableError


@dataclass(frozen=True)
class Bundle:
    """A pool's `Task`. Its windows run one after the other, and each leaves its own receipt.

    `is_wanted` says whether the ledger still belongs to their job.
    """

    windows: Sequence[Window]
    ledger: Ledger
    is_wanted: Callable[[], bool]

    @property
    def concurrency(self) -> int:
        """How many such may run at once in one process."""
        return min(window.concurrency for window in self.windows)

    def run(self, watcher: Watcher) -> Unread | None:
        """In the driver's process."""
        return self._run(watcher, is_on_worker=False)

    def run_on_worker(self, watcher: Watcher) -> Unread | None:
        """In another, which keeps no file open, and skips what a worker has done already."""
        return self._run(watcher, is_on_worker=True)

    def _run(self, watcher: Watcher, is_on_worker: bool) -> Unread | None:
        outbox, done = Outbox(self.ledger, self.is_wanted), 0
        try:
            for group in _groups(self.windows):
                watcher(0)
                with contextlib.ExitStack() as files:
                    for window in group if is_on_worker else ():
                        files.callback(window.stage.source.close)
                    if len(group) > 1:
                        with contextlib.suppress(UnreadableError):  # one by one, it is found
                            run_together(group, outbox, watcher)
                            done += len(group)
                            continue
                    for window in group:
                        window.run(outbox, watcher, may_be_done=is_on_worker)
                        done += 1
        except UnreadableError as error:
            return Unread(done, error)
        finally:
            outbox.send()
        return None


def _groups(windows: Sequence[Window]) -> Iterator[Sequence[Window]]:
    for kind, run in itertools.groupby(windows, lambda window: window.kind):
        alike = list(run)
        most = PIXELS_TOGETHER // math.prod(alike[0].stage.array.shard) if kind else 1
        yield from (alike[first : first + most] for first in range(0, len(alike), most))
