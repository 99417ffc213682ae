"""One window, the unit of memory, of resume and of scheduling: read, compute, write, record."""

import contextlib
import errno
import functools
import posixpath
import threading
import time
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from tiledmpg.aliases import Array, Json
from tiledmpg.boxes import Box, cells_under, corner_of, pieces, relative_to, scaled, shape_of
from tiledmpg.errors import JobError
from tiledmpg.formats.pixels import Pixels
from tiledmpg.formats.stored_array import StoredArray
from tiledmpg.jobs.ledger import EntryName, Ledger
from tiledmpg.jobs.operations import Operation, Watcher
from tiledmpg.jobs.resources import keep_heap_small

T = TypeVar("T")

RETRY_DELAYS = (0.25, 1.0, 3.0)
_LASTING_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.EACCES)


class UnreadableError(Exception):
    """Some of a window's input cannot be read. The rest of the job can go on."""


@dataclass(frozen=True)
class Stage:
    """One array of the output, and how it is made."""

    number: int
    array: StoredArray
    source: Pixels
    operation: Operation
    phase: int = 0


@dataclass(frozen=True)
class Window:
    """A box of whole shards. Only `concurrency` windows run at once in one process."""

    stage: Stage
    shards: Box
    ledger: Ledger
    job_id: str
    threads: int = 1
    concurrency: int = 1

    @property
    def box(self) -> Box:
        """Its pixels."""
        return scaled(self.shards, self.stage.array.shard, self.stage.array.shape)

    @property
    def name(self) -> EntryName:
        """What its record is called."""
        return EntryName(self.stage.number, self.shards)


def run_window(window: Window, watcher: Watcher = lambda _: None) -> Json:
    """Do a window, and return its record."""
    stage, box, ledger = window.stage, window.box, window.ledger
    wanted = stage.operation.input_for(box)
    pixels = read_input(stage.source, wanted, window.threads)
    result = stage.operation.compute(pixels, box, window.threads, watcher)
    _check_same_job(window)

    def store(shard: Box) -> Json:
        files = stage.array.encode(shard, result[relative_to(shard, corner_of(box))])
        keys = {posixpath.join(stage.array.path, key): data for key, data in files.items()}
        return {
            "index": corner_of(cells_under(shard, stage.array.shard)),
            "files": {
                key: with_retries(functools.partial(ledger.store, key, data))
                for key, data in keys.items()
            },
            "sums": list(stage.operation.measure(pixels, result, box, shard).items()),
        }

    entry = {
        "shards": _map(store, pieces(box, stage.array.shard), window.threads),
        "input": {
            "box": [[part.start, part.stop] for part in wanted],
            "checksum": zlib.crc32(pixels.data),
        },
    }
    with_retries(lambda: ledger.add(window.name, entry))
    return entry


def run_on_worker(window: Window) -> Json:
    """`run_window` on a cluster's worker, which may have more threads than memory for windows."""
    keep_heap_small()
    with _slots(window.concurrency), contextlib.closing(window.stage.source):
        return _already_done(window) or run_window(window)


def _already_done(window: Window) -> Json | None:
    """The record that a worker left if it died after the window, and before it could report."""
    ledger = window.ledger
    entry = with_retries(lambda: ledger.entry(window.name))
    if entry is None or not all(ledger.is_intact(shard["files"]) for shard in entry["shards"]):
        return None
    _check_same_job(window)
    return entry


def _check_same_job(window: Window) -> None:
    if (with_retries(window.ledger.job) or {}).get("id") != window.job_id:
        raise JobError(
            f"{window.ledger.root} was removed or replaced while the job ran, or a worker cannot "
            "see it. All workers need the same paths."
        )


_SLOTS: dict[int, threading.Semaphore] = {}


def _slots(count: int) -> threading.Semaphore:
    return _SLOTS.setdefault(count, threading.Semaphore(count))


def read_input(source: Pixels, box: Box, threads: int = 1) -> Array:
    """Read a box, sharing it among threads along borders of the source's chunks."""
    pixels = np.empty(shape_of(box), source.dtype)
    spanned = shape_of(cells_under(box, source.chunks))
    axis = next(
        (a for a, count in enumerate(spanned) if count >= 2 * threads), int(np.argmax(spanned))
    )
    cell = list(source.shape)
    if threads > 1:
        cell[axis] = source.chunks[axis] * max(spanned[axis] // (2 * threads), 1)

    def read(piece: Box) -> None:
        with_retries(lambda: source.read(piece, pixels[relative_to(piece, corner_of(box))]))

    try:
        _map(read, pieces(box, cell), threads)
    except MemoryError:
        raise
    except Exception as error:  # each codec has errors of its own
        raise UnreadableError(f"{type(error).__name__}: {error}") from error
    return pixels


def with_retries(action: Callable[[], T]) -> T:
    """Try again, a few times, after an I/O error that may pass."""
    for delay in RETRY_DELAYS:
        try:
            return action()
        except Exception as error:
            if not _may_pass(error):
                raise
        time.sleep(delay)
    return action()


def _may_pass(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno not in _LASTING_ERRORS
    return type(error).__module__.split(".")[0] in ("aiohttp", "botocore", "aiobotocore")


def _map(function: Callable[[Box], T], boxes: Iterable[Box], threads: int) -> list[T]:
    if threads == 1:
        return list(map(function, boxes))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, boxes))
