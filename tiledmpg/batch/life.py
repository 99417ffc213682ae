"""A batch's life, from what the user typed to the reports."""

import contextlib
import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from tiledmpg.aliases import PathLike
from tiledmpg.batch.entries import Entry, look_into
from tiledmpg.batch.folder import TABLE, BatchFolder
from tiledmpg.batch.names import check_apart, check_suffix, output_names
from tiledmpg.batch.run import BatchRun
from tiledmpg.batch.schedule import share_of
from tiledmpg.batch.shared import shared_settings
from tiledmpg.batch.sources import expand, is_plain_folder
from tiledmpg.batch.table import write_table
from tiledmpg.engine.pools import Pool
from tiledmpg.errors import BatchError, InputError
from tiledmpg.job.messages import announce_guess, by_kind, warn
from tiledmpg.job.report import Report
from tiledmpg.settings.map_files import MAP_NAMES, check_map_files
from tiledmpg.settings.noise_file import read_noise_file
from tiledmpg.settings.options import Options
from tiledmpg.storage.location import Location, locate
from tiledmpg.text import some_of
from tiledmpg.validation import check_choice

_log = logging.getLogger(__name__)

NOISE_SOURCES = ("each", "shared")
_OPENED_AT_ONCE = 4  # on a network disk, opening is mostly waiting


def run_batch(
    sources: PathLike | Iterable[PathLike],
    out: PathLike,
    suffix: str,
    noise_from: str,
    pool: Pool,
    given: Mapping[str, Any],
) -> list[Report]:
    """Name, look into, share settings, run, tabulate."""
    given = _for_any_process(given)
    options, folder = Options.checked(given), BatchFolder(locate(out))
    is_shared = check_choice("noise_from", noise_from, NOISE_SOURCES) == "shared"
    named = _named(sources, folder, check_suffix(suffix))
    with contextlib.closing(pool):
        pool.capacity()  # an unreachable scheduler should fail before anything is written
        entries = _looked_into(named, given)
        mine = share_of(entries, options.part)
        for names, guess in by_kind((e.source.name, filter(None, [e.guess])) for e in mine):
            announce_guess(f"{some_of(names)}: {guess}")
        with _writing_to(folder):
            if is_shared and (sound := [entry for entry in entries if not entry.error]):
                given["shared"] = shared_settings(sound, folder, given)
        with contextlib.nullcontext() if options.dry_run else _recorded(folder, named):
            (run := BatchRun(mine, folder, pool, given)).run()
    return _reported(mine, run)


def _for_any_process(given: Mapping[str, Any]) -> dict[str, Any]:
    """A worker has another current folder. A file that all jobs need is missed only once."""
    ready = dict(given)
    for name in ("noise", *MAP_NAMES):
        if isinstance(path := given.get(name), str | os.PathLike):
            ready[name] = read_noise_file(path) if name == "noise" else locate(path)
    check_map_files(ready)
    return ready


def _named(
    sources: PathLike | Iterable[PathLike], folder: BatchFolder, suffix: str
) -> dict[str, Location]:
    root = folder.root
    with _writing_to(folder):
        if root.exists() and not is_plain_folder(root) and (root.is_local or root.names()):
            raise InputError(f"{root} is a file or an image. Give a folder for the outputs.")
        own = {TABLE, *(each for name in folder.files() for each in (name, f"{name}.partial"))}
    found = expand(sources, lambda it: it == root or (it.parent == root and it.name in own))
    named = output_names(found, suffix)
    check_apart(named, root)
    with contextlib.suppress(OSError):
        if len(found) == 1 and is_plain_folder(found[0]):
            announce_guess(
                f"{found[0]} is read as one image. To denoise each file in it alone, "
                f"give '{found[0]}/*'"
            )
    return named


def _looked_into(named: Mapping[str, Location], given: Mapping[str, Any]) -> list[Entry]:
    threads = ThreadPoolExecutor(_OPENED_AT_ONCE)
    try:
        return list(threads.map(lambda name: look_into(name, named[name], given), named))
    finally:
        threads.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _recorded(folder: BatchFolder, named: Mapping[str, Location]) -> Iterator[None]:
    """The table is written however the work within ends."""
    with _writing_to(folder):
        drafts = folder.drafts()
        folder.begin(named)
    try:
        yield
    finally:
        write_table(folder)
    with contextlib.suppress(OSError):
        for draft in drafts:
            draft.remove()


@contextlib.contextmanager
def _writing_to(folder: BatchFolder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder.root}: {error}. Choose another folder."
        ) from error


def _reported(entries: Sequence[Entry], run: BatchRun) -> list[Report]:
    done = [(entry, run.reports[entry.name]) for entry in entries if entry.name in run.reports]
    kinds = by_kind((entry.source.name, report.warnings) for entry, report in done)
    warn([f"{some_of(names)}: {text}" for names, text in kinds])
    reports = [report for _, report in done]
    failed = [entry for entry in entries if entry.name in run.failures]
    if failed:
        raise BatchError(
            f"{len(failed):,} of {len(entries):,} inputs failed: "
            f"{some_of([entry.source.name for entry in failed])}. Once they are put right, the "
            "same command does only what is missing.",
            reports,
            {str(entry.source): run.failures[entry.name] for entry in failed},
        )
    return reports
