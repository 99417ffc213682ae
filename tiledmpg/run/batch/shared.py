"""What all files share: noise models, strengths, a dtype and any guess. Each is found once."""

import contextlib
import functools
import logging
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledmpg.core.errors import InputError, JobError
from tiledmpg.core.values import T
from tiledmpg.io.image.image import Image
from tiledmpg.io.image.interpret import Verdict
from tiledmpg.method.tune.search import SharedChannel
from tiledmpg.run.batch.entries import Entry
from tiledmpg.run.batch.folder import BatchFolder
from tiledmpg.run.input.sampling import spread_to_sample
from tiledmpg.run.input.selecting import opened_input
from tiledmpg.run.input.source import FLOATS
from tiledmpg.run.input.unnamed_axis import examine, putting_off
from tiledmpg.run.options.groups import Request
from tiledmpg.run.prepare.tuner import Tuner

_log = logging.getLogger(__name__)


class _CannotFitError(Exception):
    """No file that has a channel gives a sample of it."""


@dataclass(frozen=True)
class SharedStore:
    """Keeps what the keywords with this `digest` gave, unless that is to be found `anew`."""

    folder: BatchFolder
    digest: str
    anew: bool
    is_dry_run: bool

    def found_once(self, name: str, kind: type[T], find: Callable[[], T]) -> T:
        """What is stored under a name, for whichever files; or else what is found now."""
        key = f"shared/{self.digest}-{name}"
        if self.anew or (found := self._stored(key, kind)) is None:
            found = find()
            if not self.is_dry_run:
                self.folder.store(key, found, replace=self.anew)
                found = self._stored(key, kind) or found  # another part may have been first
        return found

    def _stored(self, key: str, kind: type[T]) -> T | None:
        if not (file := self.folder.file(key)).exists():
            return None
        if (stored := self.folder.load(key, kind)) is None:
            raise InputError(
                f"The settings in {file} are damaged. Remove that file to fit them anew."
            )
        return stored


def with_shared(entries: Sequence[Entry], store: SharedStore, request: Request) -> list[Entry]:
    """Give each file its channels' settings, or an error if one of those cannot be fitted."""
    shared: list[SharedChannel] = []
    refusal = None
    while having := [entry for entry in entries if entry.channels > len(shared)]:
        fit = functools.partial(_fit, len(shared), having, request)
        try:
            shared.append(store.found_once(str(len(shared)), SharedChannel, fit))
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
    entries: Sequence[Entry], store: SharedStore, request: Request
) -> Verdict | None:
    """The verdict for all files with an unnamed axis. A blank control could not show its own."""
    if not (unsettled := sorted((e for e in entries if e.is_unsettled), key=lambda e: e.name)):
        return None

    def examined() -> Verdict:
        images: list[Image] = []
        with contextlib.ExitStack() as stack:
            for entry in spread_to_sample(unsettled):
                with contextlib.suppress(InputError):  # its own job will name it
                    opening = opened_input(entry.source, request, depth_test=putting_off(images))
                    stack.enter_context(opening)
            if not images:
                raise JobError("None of the sampled inputs can be opened any more.")
            return examine({str(n): each for n, each in enumerate(images)}, request)

    with contextlib.suppress(JobError):  # their own jobs will name them
        return store.found_once("axis", Verdict, examined)
    return None


def _dtype_for_all(entries: Sequence[Entry], shared: Sequence[SharedChannel]) -> str | None:
    if not (inputs := {dtype for entry in entries for dtype in entry.dtypes}):
        return None
    common = np.result_type(*inputs)
    needs_fractions = common.kind != "f" and any(each.needs_fractions for each in shared)
    return FLOATS.name if needs_fractions else common.name


def _fit(channel: int, entries: Sequence[Entry], request: Request) -> SharedChannel:
    """Bad files must not stop the rest. Each one's own job will name it."""
    _log.info("Measuring the noise that all files will share.")
    left = sorted(entries, key=lambda entry: entry.name)
    while True:
        depth = statistics.mode(entry.depth for entry in left)
        chosen = spread_to_sample([entry for entry in left if entry.depth == depth])
        try:
            return _fit_to(channel, chosen, request)
        except (InputError, JobError) as error:
            if not (left := [entry for entry in left if entry not in chosen]):
                raise _CannotFitError(error) from error


def _fit_to(channel: int, entries: Sequence[Entry], request: Request) -> SharedChannel:
    """Planes and volumes make no one sample, so it is of the kind that most images are."""
    with contextlib.ExitStack() as stack:
        sources = []
        for entry in entries:
            try:
                sources.append(stack.enter_context(opened_input(entry.source, request)))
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
