"""One run of the command, in a process of its own: what is set up on first use is fresh there."""

import contextlib
import errno
import itertools
import math
import multiprocessing
import os
import random
import signal
import threading
import time

from tests.servers import before_file_calls
from tiledmpg.engine.progress import TaskProgress

_MOST_SECONDS = 600
_SECONDS_BETWEEN_REFUSALS = 5  # so that no request meets two
_PRELOAD = """
from tests.soak.process import unsteady_disk
def dask_setup(worker):
    worker.disk = unsteady_disk({folder!r}, {seed}, {delay}, {rate})
    worker.disk.__enter__()
"""

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(["tiledmpg.cli.commands", "tests.soak.cases", "s3fs"])


class Mishaps:
    """Delays each call, and fails a few. The same call never fails twice."""

    def __init__(self, seed, delay, rate):
        self._chance, self._delay, self._rate = random.Random(seed), delay, rate
        self._failed, self._lock = set(), threading.Lock()
        self._refuses_until, self.refusals = -math.inf, 0

    def fails(self, *call):
        time.sleep(self._chance.uniform(0, self._delay))
        with self._lock:
            if call in self._failed or self._chance.random() >= self._rate:
                return False
            self._failed.add(call)
            return True

    def of_a_server(self, method, path):
        """Now and then it also refuses everything for a moment, as when a token has expired."""
        fails = self.fails(method, path)
        with self._lock:
            now = time.monotonic()
            is_rested = now > self._refuses_until + _SECONDS_BETWEEN_REFUSALS
            if fails and is_rested and self._chance.random() < 0.3:
                self._refuses_until = now + self._chance.uniform(0.05, 0.5)
            if now < self._refuses_until:
                self.refusals += 1
                return 403
        return self._chance.choice([503, 500, 429, "drop", "cut"]) if fails else None


def unsteady_disk(folder, seed, delay, rate):
    mishaps = Mishaps(seed, delay, rate)

    def hook(name, path):
        if mishaps.fails(name, path):
            raise OSError(errno.EIO, os.strerror(errno.EIO), path)

    return before_file_calls(folder, hook)


def run_command(case, arguments, folder, stop):
    """The exit code, and what the command printed. `stop` is as in `Case`, or None."""
    log = folder.with_suffix(".log")
    process = _forks.Process(target=_run, args=(case, arguments, folder, stop, dict(os.environ)))
    process.start()
    process.join(_MOST_SECONDS)
    code = "a hang" if process.exitcode is None else process.exitcode
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.join()
    return code, log.read_text()


def _run(case, arguments, folder, stop, environment):
    import fsspec.config

    from tiledmpg.cli.main import main

    os.setsid()
    os.environ.update(environment)
    fsspec.config.set_conf_env(fsspec.config.conf)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    log = os.open(folder.with_suffix(".log"), os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    for stream in (1, 2):
        os.dup2(log, stream)
    disk = {
        "folder": str(folder),
        "seed": case.seed + (stop is None),
        "delay": case.delay,
        "rate": case.failure_rate / 10,  # a disk gets far more calls than a server
    }
    with contextlib.ExitStack() as stack:
        if case.on_cluster:
            arguments = [*arguments, "--scheduler", stack.enter_context(_cluster(case, disk))]
        if stop is not None:
            _arrange(stop)
        with unsteady_disk(**disk):
            code = main(arguments)
        if code:
            os._exit(code)  # a cluster is killed with this process's group


@contextlib.contextmanager
def _cluster(case, disk):
    from distributed import LocalCluster

    multiprocessing.set_start_method("spawn", force=True)
    with LocalCluster(
        n_workers=2,
        threads_per_worker=case.workers // 2,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        preload=[_PRELOAD.format(**disk)],
        silence_logs=100,
    ) as cluster:
        yield cluster.scheduler_address


def _arrange(stop):
    """Signal this process as it writes a file or collects a window; at the latest as it tidies."""
    from tiledmpg.io.storage.location import Location
    from tiledmpg.io.storage.remote.driver import RemoteLocation

    steps, once = itertools.count(1), threading.Lock()

    def watch(owner, name, is_due):
        method = getattr(owner, name)

        def call(first, *arguments, **options):
            if is_due(first) and once.acquire(blocking=False):
                os.kill(os.getpid(), getattr(signal, stop[0]))
            return method(first, *arguments, **options)

        setattr(owner, name, call)

    for owner, name in (
        (TaskProgress, "count_the_rest"),
        (Location, "adopt"),
        (RemoteLocation, "write"),
    ):
        watch(owner, name, lambda _: next(steps) >= stop[1])
    for owner in (Location, RemoteLocation):
        watch(
            owner, "remove_if_empty", lambda place: place.name.endswith((".tiledmpg", ".partial"))
        )
