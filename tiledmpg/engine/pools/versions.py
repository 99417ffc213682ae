"""What a cluster's worker does with a task, and which workers may be given one.

Another version of tiledmpg may give other pixels."""

import asyncio
import concurrent.futures
import contextlib
import functools
import logging
import pickle
import pkgutil
import threading
from collections.abc import Iterable
from concurrent.futures import Future
from typing import Any, NamedTuple

import distributed

from tiledmpg._version import __version__
from tiledmpg.core.errors import JobError, error_text, own_fault_text
from tiledmpg.core.text import some_of
from tiledmpg.engine.pools.pool import Progress, Task
from tiledmpg.engine.pools.resources import keep_heap_small

_log = logging.getLogger(__name__)

_WORKERS_NAMED = 8
_SLOTS: dict[int, threading.Semaphore] = {}  # by how many tasks may run at once
_IMPORTING = threading.Lock()  # threads that import in different orders can see half a module


class WorkerVersions:
    """The driver's thread updates it, and never waits for a worker that may have died.

    The client's thread reads `chosen` and calls `has_any` and `doubt`.

    Attributes:
        unfit: Each such worker's name and what it has, by address.
        chosen: The addresses to send windows to; None while any worker will do.
        threads: Of the workers that windows are sent to.
    """

    def __init__(self) -> None:
        self.unfit: dict[str, str] = {}
        self.chosen: list[str] | None = None
        self.threads = 0
        self._installed: dict[str, str] = {}  # of each worker that is there and has answered
        self._asked: dict[str, Future[str | None]] = {}
        self._in_doubt = False

    def update(self, client: Any, threads: dict[str, int], patience: float = 0.0) -> None:
        """Take note of the workers that are there, and ask new ones for their version."""
        known = self._installed | self._answers(client, threads, patience)
        self._installed = {address: known[address] for address in threads if address in known}
        others = {address: has for address, has in self._installed.items() if has != _own()}
        if new := sorted(others.keys() - self.unfit.keys()):
            names = _names(client)
            self.unfit |= {a: f"{names.get(a, a)} has {others[a]}" for a in new}
            _log.warning(unfit_text(self.unfit[address] for address in new))
        self.unfit = {address: self.unfit[address] for address in others}
        self.chosen = sorted(self._installed.keys() - others.keys()) if others else None
        used = threads if self.chosen is None else self.chosen
        self.threads = sum(threads[address] for address in used)

    def _answers(self, client: Any, workers: Iterable[str], patience: float) -> dict[str, str]:
        in_doubt, self._in_doubt = self._in_doubt, False
        for address in workers:
            if address not in self._asked and (in_doubt or address not in self._installed):
                loop = client.loop.asyncio_loop
                self._asked[address] = asyncio.run_coroutine_threadsafe(_ask(client, address), loop)
        concurrent.futures.wait(self._asked.values(), patience)
        done = [address for address, answer in self._asked.items() if answer.done()]
        return {address: has for address in done if (has := self._asked.pop(address).result())}

    def has_any(self, addresses: Iterable[str]) -> bool:
        """Whether any of some workers is still there, and fit."""
        return _own() in map(self._installed.get, addresses)

    def doubt(self) -> None:
        """Have all workers asked again. One may have been restarted under its old address."""
        self._in_doubt = True

    def close(self) -> None:
        """Withdraw the questions that are still open."""
        while self._asked:
            self._asked.popitem()[1].cancel()


def _own() -> str:
    return f"tiledmpg {__version__}"


async def _ask(client: Any, address: str) -> str | None:
    """What a worker has; None if it does not answer. The question needs nothing of ours."""
    try:
        ask = functools.partial(client.run, workers=[address], on_error="return", asynchronous=True)
        answers = await ask(pkgutil.resolve_name, "tiledmpg:__version__")
    except Exception:  # the driver's next look finds out what became of the scheduler
        return None
    if isinstance(answer := answers[address], OSError):
        return None
    if isinstance(answer, Exception):
        return f"no tiledmpg that loads ({error_text(answer)})"
    return f"tiledmpg {answer}"


def _names(client: Any) -> dict[str, str]:
    """Workers that were given a name are known by it."""
    with contextlib.suppress(OSError):
        workers = client.scheduler_info(n_workers=-1)["workers"]
        return {a: f"{info['name']} at {a}" for a, info in workers.items() if info["name"] != a}
    return {}


def unfit_text(workers: Iterable[str]) -> str:
    """Names workers that are not used."""
    named = some_of(list(workers), _WORKERS_NAMED, "; ")
    return f"Workers without {_own()} are not used: {named}. Install the same version there."


class _Call(NamedTuple):
    version: str
    task: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return run_on_worker, tuple(self)


def packed(task: Task[object]) -> bytes:
    """What `pickle.loads` runs, or refuses with an error where tiledmpg is another.

    Dask sees only bytes. A scheduler or a worker that failed to unpickle a task would drop out.
    """
    return pickle.dumps(_Call(__version__, pickle.dumps(task)))


def run_on_worker(version: str, pickled: bytes) -> bytes | None:
    """Do a task, on a worker that may have more threads than memory for them."""
    if version != __version__:
        raise ImportError(f"it has tiledmpg {__version__}")
    with _IMPORTING:
        task: Task[object] = pickle.loads(pickled)
    keep_heap_small()
    slots = _SLOTS.setdefault(task.concurrency, threading.Semaphore(task.concurrency))
    try:
        with slots:
            result = task.run(_progress(), is_on_worker=True)
        return None if result is None else pickle.dumps(result)
    except (JobError, MemoryError, OSError, distributed.Reschedule):
        raise
    except Exception as error:  # to the driver, any other means that the task was refused
        raise JobError(own_fault_text(error)) from error


def _progress() -> Progress:
    """Dask only marks a running task that was withdrawn, as by Ctrl-C. It must end itself."""
    worker = distributed.get_worker()
    known = worker.state.tasks.get(worker.get_current_task())

    def watch(_: int) -> None:
        if known is not None and known.state == "cancelled":
            raise distributed.Reschedule  # in case it is wanted again by then

    return watch
