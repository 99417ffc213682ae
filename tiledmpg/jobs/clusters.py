"""Run windows on a `distributed` cluster: the user's own, or local processes."""

import asyncio
import contextlib
import logging
import os
import re
import signal
import threading
import time
import uuid
import warnings
import weakref
from collections.abc import Iterator
from concurrent.futures import Future
from multiprocessing import resource_tracker
from typing import Any

from distributed import Client, KilledWorker, LocalCluster

from tiledmpg.aliases import Json
from tiledmpg.errors import InputError, JobError
from tiledmpg.jobs.operations import Watcher
from tiledmpg.jobs.plan import PROCESS_BYTES, Capacity
from tiledmpg.jobs.resources import SAFE_SHARE, usable_cpus, usable_memory
from tiledmpg.jobs.window import Window, run_on_worker

_log = logging.getLogger(__name__)

_SCHEDULER_LOST = "The connection to the scheduler was lost, or it dropped the job."
_ANSWER_SECONDS = 15
# Dask blames a window once four workers have died with it. At a wall time they die for no fault
# of the window's, so it is submitted again when they have had time to go.
_PAUSES_AFTER_DEATHS = (2.0, 10.0)
# A terminal sends Ctrl-C to the workers too. Only the driver should answer it.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
_UNKNOWN_WORKER_BYTES = 2 * 10**9
_LEAST_WORKER_BYTES = PROCESS_BYTES + 280_000_000
_DRIVER_BYTES = PROCESS_BYTES + 110_000_000  # with the sample, the scheduler and the nannies


class Cluster:
    """A cluster that someone else runs, given by a `Client`, an address or a scheduler file."""

    def __init__(self, scheduler: Any, memory: int | None, wait: float) -> None:
        self._scheduler, self._memory, self._wait = scheduler, memory, wait
        self._owned = contextlib.ExitStack()
        self._client: Any = None
        self._futures: weakref.WeakSet[Future[Json]] = weakref.WeakSet()
        self._threads = 0
        self._last_seen = self._last_asked = time.monotonic()

    def capacity(self) -> Capacity:
        workers = self._connected().scheduler_info(n_workers=-1)["workers"].values()
        threads = max((worker["nthreads"] for worker in workers), default=1)
        limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
        memory = self._memory or int(
            SAFE_SHARE * min(limits, default=_UNKNOWN_WORKER_BYTES / SAFE_SHARE)
        )
        # Workers are often still in the queue, so plan for more than are there.
        return Capacity(threads, memory, max(2 * len(workers), 8), threads_share_windows=False)

    def start(self) -> None:
        _log.info("Dashboard: %s", self._connected().dashboard_link)
        self._last_seen = time.monotonic()
        self._count_threads()

    def submit(self, window: Window, watcher: Watcher) -> Future[Json]:
        # Fetching a result that died with the last worker waits for ever. So it is done on the
        # client's event loop, and the driver stays free to give up.
        future = asyncio.run_coroutine_threadsafe(self._run(window), self._client.loop.asyncio_loop)
        self._futures.add(future)
        return future

    def most_in_flight(self, concurrency: int) -> int:
        return 2 * self._threads + 2

    def check_alive(self) -> None:
        if time.monotonic() - self._last_asked < 1:
            return
        had_workers = self._threads > 0
        self._count_threads()
        if had_workers and not self._threads:
            _log.info("No workers are left. Waiting up to %g s for one (--wait).", self._wait)
        if not self._threads and time.monotonic() - self._last_seen > self._wait:
            raise JobError(f"The cluster has had no workers for {self._wait:g} s (--wait).")

    def close(self) -> None:
        with self._owned:
            for future in list(self._futures):
                future.cancel()

    async def _run(self, window: Window) -> Json:
        for pause in _PAUSES_AFTER_DEATHS:
            with contextlib.suppress(KilledWorker):
                return await self._run_once(window)
            await asyncio.sleep(pause)
        try:
            return await self._run_once(window)
        except KilledWorker as error:
            raise JobError(
                "Worker after worker died on one window, most likely out of memory. Lower --memory."
            ) from error

    async def _run_once(self, window: Window) -> Json:
        if self._client.status != "running":
            raise JobError(_SCHEDULER_LOST)
        task = self._client.submit(run_on_worker, window, key=f"window-{uuid.uuid4().hex}")
        try:
            entry: Json = await self._client.gather(task, asynchronous=True)
        except Exception as error:
            if task.status == "error":  # the window's own, or its worker's death
                raise
            raise JobError(_SCHEDULER_LOST) from error
        finally:
            task.release()  # which also withdraws a task that has not started
        return entry

    def _count_threads(self) -> None:
        try:
            counts = self._client.sync(
                self._client.scheduler.ncores, callback_timeout=_ANSWER_SECONDS * 4
            )
        except Exception as error:
            raise JobError(_SCHEDULER_LOST) from error
        self._threads = sum(counts.values())
        self._last_asked = time.monotonic()
        if self._threads:
            self._last_seen = self._last_asked

    def _connected(self) -> Any:
        if self._client is None:
            self._client = self._connect()
        return self._client

    def _connect(self) -> Any:
        scheduler = self._scheduler
        if isinstance(scheduler, Client):
            return scheduler
        if isinstance(scheduler, str) and os.path.isfile(path := os.path.expanduser(scheduler)):
            where = {"scheduler_file": path}
        elif hasattr(scheduler, "scheduler_address") or re.fullmatch(
            r".+:\d+|\w+://.+", str(scheduler)
        ):
            where = {"address": scheduler}
        else:
            raise InputError(
                "scheduler must be threads, processes, an address such as tcp://host:8786, or a "
                f"scheduler file that exists, not {scheduler!r}."
            )
        try:
            return self._owned.enter_context(
                Client(**where, timeout=_ANSWER_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler}. Start it, or check the address."
            ) from error


class Processes(Cluster):
    """A cluster of local processes, on loopback, that share one memory budget."""

    def __init__(self, workers: int | None, memory: int | None, wait: float) -> None:
        super().__init__(None, memory, wait)
        self._budget = memory or int(SAFE_SHARE * usable_memory())
        affordable = (self._budget - _DRIVER_BYTES) // _LEAST_WORKER_BYTES
        self._workers = max(min(workers or usable_cpus(), affordable), 1)

    def capacity(self) -> Capacity:
        each = (self._budget - _DRIVER_BYTES) // self._workers
        return Capacity(
            1, each, self._workers, threads_share_windows=False, others=self._budget - each
        )

    def _connect(self) -> Any:
        with _ctrl_c_held_back(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port 8787 is already in use")
            cluster = LocalCluster(
                n_workers=self._workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:8787",
                worker_dashboard_address="127.0.0.1:0",
                memory_limit=0,  # the plan keeps to the budget, and a window cannot be spilled
                preload=[_IGNORE_CTRL_C],
                silence_logs=logging.CRITICAL,
            )
            self._owned.enter_context(cluster)
            return self._owned.enter_context(Client(cluster, set_as_default=False))


@contextlib.contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """A half-started cluster cannot be closed, and starting workers would print tracebacks."""
    if threading.current_thread() is not threading.main_thread() or os.name != "posix":
        yield
        return
    resource_tracker.ensure_running()  # when it starts, it unblocks the signal
    pressed: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})  # the workers inherit this
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if pressed:
        signal.raise_signal(signal.SIGINT)
