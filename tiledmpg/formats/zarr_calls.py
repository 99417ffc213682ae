"""Run Zarr's reads and writes on the thread that asks for them.

Zarr's own blocking calls all pass through one event loop, whose thread copies every pixel. Workers
would queue for it, and its codecs would take more cores than the job was given.
"""

import asyncio
from collections.abc import Callable
from typing import Any

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box


class _WorkersLoop(asyncio.SelectorEventLoop):
    """Runs codecs in place. Files are still fetched side by side, which hides a network's delay."""

    def run_in_executor(  # type: ignore[override]
        self, executor: Any, function: Callable[..., Any], *arguments: Any
    ) -> "asyncio.Future[Any]":
        # `asyncio.to_thread` hands over a partial, whose first argument is the real function.
        real = next(iter(getattr(function, "args", ())), function)
        if str(getattr(real, "__module__", "")).startswith("zarr.storage"):
            return super().run_in_executor(executor, function, *arguments)
        done = self.create_future()
        done.set_result(function(*arguments))
        return done


def get_box(array: Any, box: Box) -> Any:
    """`array[box]`, for an array in a local store."""
    if _has_running_loop():
        return array[box]
    with asyncio.Runner(loop_factory=_WorkersLoop) as runner:
        return runner.run(array.async_array.getitem(box))


def set_box(array: Any, box: Box, pixels: Array) -> None:
    """`array[box] = pixels`, for an array in memory."""
    if _has_running_loop():
        array[box] = pixels
        return
    with asyncio.Runner(loop_factory=_WorkersLoop) as runner:
        runner.run(array.async_array.setitem(box, pixels))


def _has_running_loop() -> bool:
    """As a notebook's main thread has. A thread cannot run two."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
