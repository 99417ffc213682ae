"""What all files share: noise models, strengths, a dtype and any guess. Each is found once."""

import contextlib
import functools
import logging
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from tiledmpg.batch.entries import Entry
from tiledmpg.batch.folder import BatchFolder
from tiledmpg.batch.keywords import digest_of
from tiledmpg.errors import InputError, JobError
from tiledmpg.image.image import Image
from tiledmpg.image.interpret import Verdict
from tiledmpg.job.guessing import putting_off
from tiledmpg.job.selecting import opened_input
from tiledmpg.settings.options import Options
from tiledmpg.settings.precision import FLOATS
from tiledmpg.settings.survey import spread_to_sample
from tiledmpg.settings.tuner import Tuner
from tiledmpg.settings.tuning import SharedChannel
from tiledmpg.settings.unnamed_axis import examine

T = TypeVar("T")

_log = logging.getLogger(__name__)


class _CannotFitError(Exception):
    """No file that has a channel gives a sample of it."""


def with_shared(
    entries: Sequence[Entry], folder: BatchFolder, given: Mapping[str, Any], anew: bool
) -> list[Entry]:
    """Give each file its channels' settings, or an error if one of those cannot be fitted.

    Unless `anew`, they are what the same options gave before in this folder, for whichever files.
    """
    shared: list[SharedChannel] = []
    refusal = None
    while having := [entry for entry in entries if entry.channels > len(shared)]:
        fit = functools.partial(_fit, len(shared), having, given)
        try:
            shared.append(_found_once(folder, str(len(shared)), SharedChannel, fit, given, anew))
        except _CannotFitError as error:
            refusal = str(error)
            break
    dtype = _dtype_for_all(entries, shared)
    return [
        replace(entry, shared=tuple(shared[: entry.channels]), shared_dtype=dtype)
        if entry.channels <= len(shared)
        else replace(entry, error=refusal)
        for entry in entries
    ]


def shared_verdict(
    entries: Sequence[Entry], folder: BatchFolder, given: Mapping[str, Any], anew: bool
) -> Verdict | None:
    """The verdict for all files with an unnamed axis. A blank control could not show its own."""
    if not (unsettled := sorted((e for e in entries if e.is_unsettled), key=lambda e: e.name)):
        return None

    def examined() -> Verdict:
        images: list[Image] = []
        with contextlib.ExitStack() as stack:
            for entry in spread_to_sample(unsettled):
                with contextlib.suppress(InputError):  # its own job will name it
                    stack.enter_context(
                        opened_input(entry.source, given, judge=putting_off(images))
                    )
            if not images:
                raise JobError("None of the sampled inputs can be opened any more.")
            return examine({str(n): each for n, each in enumerate(images)}, Options.checked(given))

    with contextlib.suppress(JobError):  # their own jobs will name them
        return _found_once(folder, "axis", Verdict, examined, given, anew)
    return None


def _dtype_for_all(entries: Sequence[Entry], shared: Sequence[SharedChannel]) -> str | None:
    if not (inputs := {dtype for entry in entries for dtype in entry.dtypes}):
        return None
    common = np.result_type(*inputs)
    needs_fractions = common.kind != "f" and any(each.needs_fractions for each in shared)
    return FLOATS.name if needs_fractions else common.name


def _found_once(
    folder: BatchFolder,
    name: str,
    kind: type[T],
    find: Callable[[], T],
    given: Mapping[str, Any],
    anew: bool,
) -> T:
    key = f"shared/{digest_of(given)}-{name}"
    if anew or (found := _stored(folder, key, kind)) is None:
        found = find()
        if not given["dry_run"]:
            folder.store(key, found, replace=anew)
            found = _stored(folder, key, kind) or found  # another part may have been first
    return found


def _stored(folder: BatchFolder, key: str, kind: type[T]) -> T | None:
    if not folder.file(key).exists():
        return None
    if (stored := folder.load(key, kind)) is None:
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
        except (InputError, JobError) as error:
            if not (left := [entry for entry in left if entry not in chosen]):
                raise _CannotFitError(error) from error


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
