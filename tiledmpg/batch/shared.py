"""One noise model and strength for all files. They are fitted once, and stored."""

import contextlib
import logging
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from tiledmpg.batch.entries import Entry
from tiledmpg.batch.folder import BatchFolder
from tiledmpg.batch.keywords import digest_of
from tiledmpg.errors import InputError, JobError
from tiledmpg.job.selecting import opened_input
from tiledmpg.settings.setups import Tuner
from tiledmpg.settings.survey import spread_to_sample
from tiledmpg.settings.tuning import SharedChannel

_log = logging.getLogger(__name__)


def with_shared(
    entries: Sequence[Entry], folder: BatchFolder, given: Mapping[str, Any], anew: bool
) -> list[Entry]:
    """Give each file its channels' settings, or an error if one of those cannot be fitted.

    Unless `anew`, they are what the same options gave before in this folder, for whichever files.
    """
    shared: list[SharedChannel] = []
    refusal = None
    while having := [entry for entry in entries if entry.channels > len(shared)]:
        key = f"shared/{digest_of(given)}-{len(shared)}"
        if anew or (found := _stored(folder, key)) is None:
            try:
                found = _fit(len(shared), having, given)
            except (InputError, JobError) as error:
                refusal = str(error)
                break
            if not given["dry_run"]:
                folder.store(key, found, replace=anew)
                found = _stored(folder, key) or found  # another part may have been first
        shared.append(found)
    return [
        replace(entry, shared=tuple(shared[: entry.channels]))
        if entry.channels <= len(shared)
        else replace(entry, error=refusal)
        for entry in entries
    ]


def _stored(folder: BatchFolder, key: str) -> SharedChannel | None:
    if not folder.file(key).exists():
        return None
    if (stored := folder.load(key, SharedChannel)) is None:
        raise InputError(
            f"The settings in {folder.file(key)} are damaged. Remove that file to fit them anew."
        )
    return stored


def _fit(channel: int, entries: Sequence[Entry], given: Mapping[str, Any]) -> SharedChannel:
    """Bad files must not stop the rest. Each one's own job will name it."""
    _log.info("Measuring the noise that all files will share.")
    left = sorted(entries, key=lambda entry: entry.name)
    while True:
        depth = statistics.mode(entry.depth for entry in left)
        chosen = spread_to_sample([entry for entry in left if entry.depth == depth])
        try:
            return _fit_to(channel, chosen, given)
        except (InputError, JobError):
            if not (left := [entry for entry in left if entry not in chosen]):
                raise


def _fit_to(channel: int, entries: Sequence[Entry], given: Mapping[str, Any]) -> SharedChannel:
    """Planes and volumes make no one sample, so it is of the kind that most images are."""
    with contextlib.ExitStack() as stack:
        sources = []
        for entry in entries:
            try:
                sources.append(stack.enter_context(opened_input(entry.source, given)))
            except InputError:
                if not sources and entry is entries[-1]:
                    raise
        images = {
            f"{source.name}/{path}".rstrip("/"): image
            for source in sources
            for path, image in source.dataset.images.items()
            if channel < image.axes.size("c")
        }
        depth = statistics.mode(image.axes.depth for image in images.values())
        alike = {path: image for path, image in images.items() if image.axes.depth == depth}
        options = max((each.options for each in sources), key=lambda each: len(each.spacing or ()))
        return Tuner(alike, options).to_share(channel)
