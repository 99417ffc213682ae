"""The entry point: run a command, and turn what goes wrong into a line and an exit code."""

import _thread
import contextlib
import gc
import logging
import os
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence

from tiledmpg.cli.parser import parse_arguments
from tiledmpg.cli.terminal import BAD_INPUT, FAILED, INTERRUPTED, NoticeHandler, complain
from tiledmpg.core.errors import InputError, NoiseWarning, failure_text

_STEPS_BETWEEN_FULL_COLLECTIONS = 200  # each searches the descriptions of all a plate's fields
_NO_DASK_TRACEBACKS = dict.fromkeys(("distributed", "distributed.client", "asyncio"), "critical")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    try:
        options = parse_arguments(sys.argv[1:] if arguments is None else arguments)
        # Work is shared out by tiles. A pool of BLAS threads would only cost time and memory.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        os.environ.setdefault("DASK_DISTRIBUTED__LOGGING", repr(_NO_DASK_TRACEBACKS))
        # Local workers that are stopped in mid-window leave locks, which Python then cleans up.
        os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
        with _ctrl_c_never_lost():
            with _without_collection():
                from tiledmpg.cli.commands import COMMANDS
            with _notices_on_terminal(options.get("quiet", False)):
                return COMMANDS[options.pop("command")](**options)
    except KeyboardInterrupt:
        complain("interrupted", "finished work is kept. Run the same command again to resume.")
        return INTERRUPTED
    except Exception as error:
        if sys.flags.dev_mode:
            traceback.print_exc()
        complain("error", failure_text(error))
        return BAD_INPUT if isinstance(error, InputError) else FAILED


@contextlib.contextmanager
def _ctrl_c_never_lost() -> Iterator[None]:
    """Python ignores one that lands in a finaliser, so a timer sends it again after that."""

    def hook(ignored: "sys.UnraisableHookArgs") -> None:
        if ignored.exc_type is KeyboardInterrupt:
            again = threading.Timer(0.05, _thread.interrupt_main)
            undo.callback(again.cancel)
            again.start()
        else:
            usual(ignored)

    with contextlib.ExitStack() as undo:
        usual, sys.unraisablehook = sys.unraisablehook, hook
        undo.callback(setattr, sys, "unraisablehook", usual)
        yield


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Imports make no garbage, and searching them for it takes a fifth of their time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(*gc.get_threshold()[:2], _STEPS_BETWEEN_FULL_COLLECTIONS)
        gc.enable()


@contextlib.contextmanager
def _notices_on_terminal(quiet: bool) -> Iterator[None]:
    log, handler = logging.getLogger("tiledmpg"), NoticeHandler()
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", NoiseWarning)
            warnings.showwarning = lambda message, *_, **__: complain("warning", message)
            yield
    finally:
        log.removeHandler(handler)
