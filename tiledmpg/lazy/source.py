"""Open one image for lazy results, at any strength."""

import functools
import logging
import os
import threading
from collections.abc import Mapping
from typing import Any

from tiledmpg.engine.resources import parse_memory, usable_cpus
from tiledmpg.errors import InputError
from tiledmpg.image.image import Image
from tiledmpg.job.messages import fit_warnings, notes
from tiledmpg.job.observer import Observer
from tiledmpg.job.output import zarr_kind
from tiledmpg.job.selecting import opened_input
from tiledmpg.lazy.image import DenoisedImage
from tiledmpg.lazy.watching import InputWatch
from tiledmpg.readers.arrays import read_in_memory
from tiledmpg.settings.denoiser import Denoiser
from tiledmpg.settings.options import Options
from tiledmpg.storage.faults import reading
from tiledmpg.storage.location import Location
from tiledmpg.text import some_of
from tiledmpg.validation import check_count

_log = logging.getLogger(__name__)


class LazySource:
    """A file's image, or an array. A channel is sampled once, when it or the dtype is asked for."""

    def __init__(self, source: Any, given: Mapping[str, Any], observer: Observer) -> None:
        Options.checked(given)  # at once, since the input may be slow to open
        if not isinstance(source, str | os.PathLike | Location | Image):
            source = read_in_memory(source)[1]
        with opened_input(source, given, zarr_kind) as found:
            self.input = found
        if len(paths := list(found.dataset.images)) > 1:
            raise InputError(
                f"An array holds one image, and the input has {len(paths):,}. "
                f"Choose one as the series: {some_of(paths)}."
            )
        with reading(found.name, InputError):
            self._watch = InputWatch(found.name, found.dataset.files)
        (self._tuner,) = found.tuners()
        self._observer, self._lock = observer, threading.Lock()
        self._announced: set[int] = set()
        observer.guessed(found.guess)
        observer.warned(found.warnings)

    def at(self, strength: float, cache: int | str, workers: int | None = None) -> DenoisedImage:
        """The result at one strength."""
        with self._lock:
            dtype = self._tuner.dtype
        return DenoisedImage(
            self.input.image.pixels,
            self._watch,
            functools.partial(self._denoiser, strength),
            dtype,
            0 if cache == 0 else parse_memory(cache, "cache"),
            usable_cpus() if workers is None else check_count("workers", workers),
        )

    def contrast(self, channel: int) -> tuple[float, float]:
        """Display limits for a channel, from its sample."""
        with self._lock:
            return self._tuner.survey(channel).contrast()

    def _denoiser(self, strength: float, channel: int) -> Denoiser:
        source = self.input
        with self._lock:
            setup = self._tuner.setups(strength, only=channel)[source.path]
            if channel not in self._announced:
                self._announced.add(channel)
                named, fit = source.channels[channel], self._tuner.survey(channel).fit
                which = f"channel {named.number}: " * (len(source.channels) > 1)
                for note in notes([setup.channels[channel]], [named]):
                    _log.info("%s%s.", which, note)
                found = fit_warnings([fit], source.options, [named], [setup.channels[channel]])
                self._observer.warned([which + text for text in found])
        return Denoiser(setup, source.options)
