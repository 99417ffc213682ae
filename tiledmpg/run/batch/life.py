"""A batch's life, from what the user typed to the reports."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from tiledmpg.core.errors import BatchError, InputError
from tiledmpg.core.text import some_of
from tiledmpg.core.validation import check_choice
from tiledmpg.core.values import PathLike
from tiledmpg.engine.pools.pool import Pool
from tiledmpg.io.storage.locate import locate
from tiledmpg.io.storage.location import Location
from tiledmpg.run.batch.entries import Entry, entry_of, look_into, share_of
from tiledmpg.run.batch.folder import TABLE, BatchFolder
from tiledmpg.run.batch.listing import list_files, listed_files, other_outputs
from tiledmpg.run.batch.results import write_table
from tiledmpg.run.batch.run import BatchRun
from tiledmpg.run.batch.shared import SharedStore, shared_verdict, with_shared
from tiledmpg.run.batch.sources import (
    check_apart,
    check_inputs_are_safe,
    check_suffix,
    expand,
    is_plain_folder,
    output_names,
)
from tiledmpg.run.job.output.place import PARTIAL
from tiledmpg.run.job.output.replacing import SET_ASIDE
from tiledmpg.run.job.report import Report
from tiledmpg.run.messages import announce_guess, by_kind, warn
from tiledmpg.run.options.groups import FromBatch, Request

_NOISE_SOURCES = ("each", "shared")
_BESIDE = re.compile(rf"({re.escape(PARTIAL)}|{re.escape(SET_ASIDE)}(-\d+)?)+$")


def run_batch(
    sources: PathLike | Iterable[PathLike],
    out: PathLike,
    suffix: str,
    noise_from: str,
    pool: Pool,
    request: Request,
    digest: str,
) -> list[Report]:
    """Name, look into, share settings, run, tabulate. `digest` stands for the keywords."""
    options, folder = request.run, BatchFolder(locate(out))
    is_shared = check_choice("noise_from", noise_from, _NOISE_SOURCES) == "shared"
    named = _named(sources, folder, check_suffix(suffix))
    with contextlib.closing(pool):
        # An unreachable scheduler fails here, before anything is written.
        entries = look_into(named, request, pool.capacity())
        with _writing_to(folder):
            check_inputs_are_safe(named.values(), entries, folder, options.overwrite)
        named = {entry.name: entry.source for entry in entries}
        _announce((entry.source.name, entry.guess) for entry in entries)
        # A command that overwrites leaves this until it succeeds, and so resumes when run again.
        index, count = options.part or (0, 1)
        mark = f"replacing-{digest}-{noise_from}-{index}-of-{count}"
        with _writing_to(folder):
            replaces = options.overwrite and not folder.file(mark).exists()
            if is_shared:
                anew = replaces and not options.part and not other_outputs(folder, named)
                store = SharedStore(folder, digest, anew, options.dry_run)
                verdict = shared_verdict(entries, store, request)
                request = replace(request, batch=FromBatch(verdict=verdict))
                entries = [_settled(entry, request, pool) for entry in entries]
                entries = with_shared(entries, store, request)
        run = BatchRun(mine := share_of(entries, options.part), folder, pool, request)
        if options.dry_run:
            run.run()
        else:
            with _recorded(folder, named):
                if replaces:
                    run.forget_outcomes()
                    folder.store(mark, None)
                run.run()
                if not run.failures:
                    folder.file(mark).remove()
    return _reported(mine, run)


def _announce(guesses: Iterable[tuple[str, str | None]]) -> None:
    for names, guess in by_kind((name, filter(None, [guess])) for name, guess in guesses):
        announce_guess(f"{some_of(names)}: {guess}")


def _settled(entry: Entry, request: Request, pool: Pool) -> Entry:
    """The entry with the axes of the shared verdict. Its guess is still to be announced."""
    if not entry.is_unsettled:
        return entry
    return replace(entry_of(entry.name, entry.source, request, pool.capacity()), is_unsettled=True)


def _named(
    sources: PathLike | Iterable[PathLike], folder: BatchFolder, suffix: str
) -> dict[str, Location]:
    root = folder.root
    with _writing_to(folder):
        if root.exists() and not is_plain_folder(root) and (root.is_local or root.names()):
            raise InputError(f"{root} is a file or an image. Give a folder for the outputs.")
        own = {TABLE, *dict(listed_files(folder))}

    def is_own(place: Location) -> bool:
        return place == root or (place.parent == root and _BESIDE.sub("", place.name) in own)

    found = expand(sources, is_own)
    named = output_names(found, suffix)
    check_apart(named, root)
    with contextlib.suppress(OSError):
        if len(found) == 1 and is_plain_folder(found[0]):
            announce_guess(
                f"{found[0]} is read as one image. To denoise each file in it alone, "
                f"give '{found[0]}/*'"
            )
    return named


@contextlib.contextmanager
def _recorded(folder: BatchFolder, named: Mapping[str, Location]) -> Iterator[None]:
    """The table is written however the work within ends."""
    with _writing_to(folder):
        drafts = folder.drafts()
        list_files(folder, named, prunes=True)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # a command that began meanwhile may have pruned some
            list_files(folder, named, prunes=False)
        write_table(folder)
    with contextlib.suppress(OSError):
        for draft in drafts:
            draft.remove()


@contextlib.contextmanager
def _writing_to(folder: BatchFolder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = f"Cannot write to {folder.root}: {error}. Choose another folder."
        raise InputError(message) from error


def _reported(entries: Sequence[Entry], run: BatchRun) -> list[Report]:
    done = [(entry, run.reports[entry.name]) for entry in entries if entry.name in run.reports]
    _announce((entry.source.name, report.guess) for entry, report in done if entry.is_unsettled)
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
