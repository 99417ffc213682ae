"""Calls of Zarr on the worker's own thread.

Zarr's own loop copies every pixel on one thread, and takes more cores than the job was given.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from zarr.buffer.cpu import NDBuffer

from tiledmpg.core.values import Array, Box, T

_FILES_FETCHED_AT_ONCE = 8


class _WorkersLoop(asyncio.SelectorEventLoop):
    """A loop that runs codecs in place, and fetches files side by side to hide their delay."""

    def __init__(self) -> None:
        super().__init__()
        self.fetchers = ThreadPoolExecutor(_FILES_FETCHED_AT_ONCE, "tiledmpg-fetch")

    def run_in_executor(  # type: ignore[override]
        self, executor: Any, function: Callable[..., Any], *arguments: Any
    ) -> "asyncio.Future[Any]":
        if executor is not None:
            return super().run_in_executor(executor, function, *arguments)
        done = self.create_future()
        done.set_result(function(*arguments))
        return done

    def close(self) -> None:
        self.fetchers.shutdown(cancel_futures=True)
        super().close()


async def in_background(fetch: Callable[[], T]) -> T:
    """Wait for storage without holding up the event loop, whichever loop that is."""
    loop = asyncio.get_running_loop()
    executor = loop.fetchers if isinstance(loop, _WorkersLoop) else None
    result: T = await loop.run_in_executor(executor, fetch)
    return result


def get_box(array: Any, box: Box, out: Array) -> None:
    """`out[...] = array[box]`, without the copy in between."""
    target = NDBuffer.from_numpy_array(out)

    async def get() -> None:
        _ensure_in(out, await array.async_array.get_orthogonal_selection(box, out=target))

    if _has_running_loop():
        _ensure_in(out, array.get_orthogonal_selection(box, out=target))
        return
    with asyncio.Runner(loop_factory=_WorkersLoop) as runner:
        runner.run(get())


def _ensure_in(out: Array, found: Any) -> None:
    if found is not out:
        out[...] = found


def _has_running_loop() -> bool:
    """Whether this thread runs an event loop, as a notebook's does. It cannot run two."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
