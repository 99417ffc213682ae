"""Run windows on a `distributed` cluster: the user's own, or local processes."""

import asyncio
import contextlib
import json
import logging
import os
import pickle
import re
import signal
import threading
import time
import uuid
import warnings
import weakref
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing import resource_tracker
from types import NoneType
from typing import Any, cast

import dask.config
from distributed import Client, KilledWorker, LocalCluster, Security
from distributed.comm.core import connect

from tiledmpg._version import __version__
from tiledmpg.core.errors import InputError, JobError, error_text
from tiledmpg.core.values import T
from tiledmpg.engine.pools.pool import SCHEDULERS, Capacity, Progress, Task
from tiledmpg.engine.pools.resources import PROCESS_BYTES, SAFE_SHARE, usable_cpus, usable_memory
from tiledmpg.engine.pools.versions import WorkerVersions, packed, unfit_text
from tiledmpg.io.storage.locate import locate
from tiledmpg.io.storage.location import Location

_log = logging.getLogger(__name__)

_SCHEDULER_LOST = "The connection to the scheduler was lost, or it dropped the job."
_ANSWER_SECONDS = 15
_POLL_SECONDS = 1.0
_SECONDS_PER_TASK, _TASKS_A_SECOND = 45.0, 9
_FEWEST_SHARES = 16  # of the work that is left, since workers may still be in the queue
_MOST_REFUSALS = 10  # of one window, by workers that are not yet known to be unfit
# Dask blames a window once four workers have died with it. At a wall time they die for no fault
# of the window's, so it is submitted again when they have had time to go.
_PAUSES_AFTER_DEATHS = (2.0, 10.0)
# A terminal sends Ctrl-C to the workers too. Only the driver should answer it.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
_UNKNOWN_WORKER_BYTES = 2 * 10**9
_LEAST_WORKER_BYTES = PROCESS_BYTES + 280_000_000
_DRIVER_BYTES = PROCESS_BYTES + 110_000_000  # with the sample, the scheduler and the nannies
_SECONDS_TO_WRITE_A_FILE = 1.0


class Cluster:
    """A cluster that someone else runs, given by a `Client`, an address or a scheduler file."""

    def __init__(self, scheduler: Any, memory: int | None, wait: float) -> None:
        self._scheduler = os.fspath(scheduler) if isinstance(scheduler, os.PathLike) else scheduler
        self._memory, self._wait = memory, wait
        self._owned = contextlib.ExitStack()
        self._client: Any = None
        self._versions = WorkerVersions()
        self._futures: weakref.WeakSet[Future[Any]] = weakref.WeakSet()
        self._last_seen = self._last_asked = time.monotonic()

    def capacity(self) -> Capacity:
        known = self._connected().scheduler_info(n_workers=-1)["workers"]
        self._look(patience=_ANSWER_SECONDS)
        workers = [info for address, info in known.items() if address not in self._versions.unfit]
        threads = max((worker["nthreads"] for worker in workers), default=1)
        limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
        safe = int(SAFE_SHARE * min(limits)) if limits else _UNKNOWN_WORKER_BYTES
        memory = self._memory or safe
        # Workers are often still in the queue, so plan for more than are there.
        return Capacity(threads, memory, max(2 * len(workers), 8), threads_share_windows=False)

    def start(self) -> None:
        _log.info("Dashboard: %s", self._connected().dashboard_link)
        self._last_seen = time.monotonic()
        self._look()
        if self._versions.unfit and not self._versions.threads:
            _log.info("Waiting up to %g s for a worker that can be used (--wait).", self._wait)

    def submit(self, task: Task[T], progress: Progress) -> Future[T]:
        # Fetching a result that died with the last worker waits for ever. So it is done on the
        # client's event loop, and the driver stays free to give up.
        future = asyncio.run_coroutine_threadsafe(self._run(task), self._client.loop.asyncio_loop)
        self._futures.add(future)
        return future

    @property
    def threads(self) -> int:
        return self._versions.threads

    def most_in_flight(self, concurrency: int) -> int:
        return self.threads * 9 // 8 + 2

    def bundling(self) -> tuple[float, int]:
        in_flight = self.most_in_flight(1)
        return max(_SECONDS_PER_TASK, in_flight / _TASKS_A_SECOND), max(in_flight, _FEWEST_SHARES)

    def check_alive(self) -> None:
        if time.monotonic() - self._last_asked < _POLL_SECONDS:
            return
        had_workers = self._versions.threads > 0
        self._look()
        if self._versions.threads:
            return
        if had_workers:
            _log.info("No workers are left. Waiting up to %g s for one (--wait).", self._wait)
        if time.monotonic() - self._last_seen > self._wait:
            why = f" {unfit_text(self._versions.unfit.values())}" if self._versions.unfit else ""
            raise JobError(f"The cluster has had no workers for {self._wait:g} s (--wait).{why}")

    def close(self) -> None:
        with self._owned:
            self._versions.close()
            for future in list(self._futures):
                future.cancel()

    async def _run(self, task: Task[T]) -> T:
        for pause in _PAUSES_AFTER_DEATHS:
            with contextlib.suppress(KilledWorker):
                return await self._run_on_fit_worker(task)
            await asyncio.sleep(pause)
        try:
            return await self._run_on_fit_worker(task)
        except KilledWorker as error:
            raise JobError(
                "Worker after worker died on one window, most likely out of memory. Lower --memory."
            ) from error

    async def _run_on_fit_worker(self, task: Task[T]) -> T:
        call, refusals = packed(task), 0
        while True:
            try:
                if (answer := await self._run_once(call)) is not None:
                    return cast(T, pickle.loads(answer))
            except (JobError, KilledWorker, MemoryError, OSError):
                raise
            except Exception as error:  # a worker that has only just come, with another version
                if (refusals := refusals + 1) == _MOST_REFUSALS:
                    raise JobError(
                        f"A worker cannot load tiledmpg {__version__} ({error_text(error)}). "
                        "Install it there again."
                    ) from error
                self._versions.doubt()
            await asyncio.sleep(_POLL_SECONDS)

    async def _run_once(self, call: bytes) -> bytes | None:
        """None if the workers that it was meant for are not there."""
        if self._client.status != "running":
            raise JobError(_SCHEDULER_LOST)
        if (chosen := self._versions.chosen) == []:
            return None
        key = f"window-{uuid.uuid4().hex}"
        task = self._client.submit(pickle.loads, call, key=key, workers=chosen)
        result = asyncio.ensure_future(self._answer(task))
        try:
            # Dask would keep the window for ever, if all the chosen workers went.
            while chosen is not None and not result.done():
                if not self._versions.has_any(chosen):
                    return None
                await asyncio.wait([result], timeout=_POLL_SECONDS)
            answer: bytes = await result
        except Exception as error:
            if task.status == "error":  # the window's own, or its worker's death
                raise
            raise JobError(_SCHEDULER_LOST) from error
        finally:
            result.cancel()
            task.release()  # which also withdraws a task that has not started
        return answer

    async def _answer(self, task: Any) -> bytes:
        """Most tasks have none. Fetching it would take half of the scheduler's time."""
        await task.exception(asynchronous=True)
        if task.status == "finished" and task.type is NoneType:
            return pickle.dumps(None)
        return cast(bytes, await self._client.gather(task, asynchronous=True))

    def _look(self, patience: float = 0.0) -> None:
        try:
            threads = self._client.nthreads(callback_timeout=_ANSWER_SECONDS * 4)
        except Exception as error:
            raise JobError(_SCHEDULER_LOST) from error
        self._versions.update(self._client, threads, patience)
        self._last_asked = time.monotonic()
        if self._versions.threads:
            self._last_seen = self._last_asked

    def _connected(self) -> Any:
        if self._client is None:
            self._client = self._connect()
        return self._client

    def _connect(self) -> Any:
        if isinstance(self._scheduler, Client):
            return self._scheduler
        return self._owned.enter_context(new_client(self._scheduler, _ANSWER_SECONDS))


class Processes(Cluster):
    """A cluster of local processes, on loopback, that share one memory budget."""

    def __init__(self, workers: int | None, memory: int | None, wait: float) -> None:
        super().__init__(None, memory, wait)
        self._budget = memory or int(SAFE_SHARE * usable_memory())
        affordable = (self._budget - _DRIVER_BYTES) // _LEAST_WORKER_BYTES
        self._workers = max(min(workers or usable_cpus(), affordable), 1)

    def capacity(self) -> Capacity:
        each = (self._budget - _DRIVER_BYTES) // self._workers
        others = self._budget - each
        return Capacity(1, each, self._workers, threads_share_windows=False, others=others)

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


def new_client(scheduler: Any, timeout: float) -> Any:
    """A `Client` for a cluster object, an address or a scheduler file."""
    is_cluster = hasattr(scheduler, "scheduler_address")
    address = scheduler if is_cluster else _address(scheduler)
    try:
        # A loader's certificates are known only to the `Client`.
        if not is_cluster and not dask.config.get("distributed.client.security-loader", None):
            with ThreadPoolExecutor(1) as thread:  # this one may have an event loop already
                thread.submit(asyncio.run, _knock(address, timeout)).result()
        return Client(address, timeout=timeout, set_as_default=False)
    except Exception as error:  # each protocol has errors of its own
        raise InputError(_failure_text(str(address), error)) from error


def _address(scheduler: object) -> str:
    if isinstance(scheduler, str) and scheduler and "://" not in scheduler:
        file = locate(scheduler)
        if file.exists() and not file.is_folder():
            return _address_in(file)
    if not re.fullmatch(r".+:\d+|\w+://.+", str(scheduler)):
        raise InputError(
            f"scheduler must be {', '.join(SCHEDULERS)}, an address such as tcp://host:8786, or a "
            f"scheduler file that exists, not {scheduler!r}."
        )
    return str(scheduler)


def _address_in(file: Location) -> str:
    """The scheduler may still be writing it."""
    deadline = time.monotonic() + _SECONDS_TO_WRITE_A_FILE
    while True:
        try:
            return str(json.loads(file.read())["address"])
        except (KeyError, TypeError, ValueError) as error:
            if time.monotonic() > deadline:
                raise InputError(
                    f"{file} holds no scheduler's address. Give the file that "
                    "dask scheduler --scheduler-file wrote."
                ) from error
        time.sleep(0.05)


async def _knock(address: str, timeout: float) -> None:
    """A `Client` that fails to connect cannot be closed, and later hangs with a traceback."""
    options = Security().get_connection_args("client")
    connection = await connect(address, timeout, **options)
    await connection.close()


def _failure_text(address: str, error: Exception) -> str:
    cause = error_text(error.__cause__ or error).splitlines()[0]
    if address.startswith(("tls://", "wss://")):
        return (
            f"Cannot make a TLS connection to {address} ({cause}). Check that the scheduler runs, "
            "and name its certificates in Dask's configuration: ca-file, client.cert and "
            "client.key under distributed.comm.tls."
        )
    return f"No Dask scheduler answers at {address} ({cause}). Start it, or check the address."
