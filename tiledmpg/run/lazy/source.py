"""Open one image for lazy results, at any strength."""

import functools
import os
import threading
from typing import Any

from tiledmpg.core.errors import InputError
from tiledmpg.core.text import some_of
from tiledmpg.core.validation import check_count
from tiledmpg.engine.pools.resources import parse_memory, usable_cpus
from tiledmpg.io.image.image import Image
from tiledmpg.io.readers.arrays import read_in_memory
from tiledmpg.io.storage.faults import reading
from tiledmpg.io.storage.location import Location
from tiledmpg.run.input.selecting import opened_input, zarr_kind
from tiledmpg.run.lazy.image import DenoisedImage
from tiledmpg.run.lazy.watching import InputWatch
from tiledmpg.run.messages import Observer
from tiledmpg.run.options.groups import Request
from tiledmpg.run.prepare.denoiser import Denoiser
from tiledmpg.run.prepare.prepared import prepare, tuners_of


class LazySource:
    """A file's image, or an array. A channel is sampled once, when it or the dtype is asked for."""

    def __init__(self, source: Any, request: Request, observer: Observer) -> None:
        if not isinstance(source, str | os.PathLike | Location | Image):
            source = read_in_memory(source)[1]
        with opened_input(source, request, zarr_kind) as found:
            self.input = found
        if len(paths := list(found.dataset.images)) > 1:
            raise InputError(
                f"An array holds one image, and the input has {len(paths):,}. "
                f"Choose one as the series: {some_of(paths)}."
            )
        with reading(found.name, InputError):
            self._watch = InputWatch(found.name, found.dataset.files)
        (self._tuner,) = tuners_of(found)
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
        with self._lock:
            prepared = prepare(self.input, [self._tuner], strength, only=channel)
            if channel not in self._announced:
                self._announced.add(channel)
                prepared.announce(self._observer)
        return Denoiser(prepared.setups[self.input.path], self.input.options)
