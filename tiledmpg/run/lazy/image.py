"""What `open_denoised` gives, and its source, which can give one for any strength."""

import functools
import math
import operator
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.core.text import sides_text, size_text, some_of
from tiledmpg.core.validation import check_count
from tiledmpg.core.values import Array, DType, Shape
from tiledmpg.engine.pools.resources import parse_memory, usable_cpus
from tiledmpg.io.image.image import Image
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.readers.arrays import read_in_memory
from tiledmpg.io.storage.faults import reading
from tiledmpg.io.storage.location import Location
from tiledmpg.run.input.selecting import opened_input, zarr_kind
from tiledmpg.run.lazy.chunks import BoxDenoiser, ChunkCache
from tiledmpg.run.lazy.watching import InputWatch
from tiledmpg.run.messages import Observer
from tiledmpg.run.options.groups import Request
from tiledmpg.run.prepare.denoiser import Denoiser
from tiledmpg.run.prepare.prepared import prepare, tuners_of

_KINDS = "Index with integers, slices, ..., None, and at most one list of integers or of booleans."


class DenoisedImage:
    """A read-only array. Slicing it gives NumPy arrays, and several threads may do so at once.

    Attributes:
        axes: A letter for each axis.
        chunks: The shape of the parts that are denoised and kept.
    """

    def __init__(
        self,
        pixels: Pixels,
        watch: InputWatch,
        denoiser_of: Callable[[int], Denoiser],
        dtype: DType,
        cache: int,
        threads: int,
    ) -> None:
        self._pixels, self._watch, self._limits = pixels, watch, (cache, threads)
        self._boxes = _ByChannel(pixels, denoiser_of, threads)
        self._axes = self._boxes(0).denoiser.axes
        self._chunks = ChunkCache(self._boxes, self._axes, dtype, cache, threads)
        self.shape: Shape = pixels.shape
        self.dtype, self.axes = dtype, self._axes.letters
        self.chunks: Shape = tuple(map(min, self._chunks.chunk, self.shape))
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.nbytes = self.size * dtype.itemsize

    def __getitem__(self, key: Any) -> Any:
        chosen, arranging = split_index(key, self.shape)
        with reading("the input"), self._watch.over_a_slice(self._pixels) as readings:
            return self._chunks.gather(chosen, readings)[arranging]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("The pixels must be computed, so they cannot be had without a copy.")
        return np.asarray(self[...], dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        form = f"{sides_text(self.shape)} ({self.axes}) {self.dtype}"
        return f"<lazily denoised {form}, {size_text(self.nbytes)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        every = [self._boxes(channel).denoiser for channel in range(self._axes.size("c"))]
        source = self._pixels, self._watch
        return DenoisedImage, (*source, every.__getitem__, self.dtype, *self._limits)

    def close(self) -> None:
        """Let go of the input's files. A later slice opens them again."""
        self._pixels.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _ByChannel:
    """Sets up each channel when it is first asked for. Only the latest keeps its working memory."""

    def __init__(
        self, pixels: Pixels, denoiser_of: Callable[[int], Denoiser], threads: int
    ) -> None:
        self._pixels, self._denoiser_of, self._threads = pixels, denoiser_of, threads
        self._made: dict[int, BoxDenoiser] = {}
        self._lock, self._slots = threading.Lock(), threading.Semaphore(threads)

    def __call__(self, channel: int) -> BoxDenoiser:
        with self._lock:
            if channel not in self._made:
                denoiser = self._denoiser_of(channel)
                self._made[channel] = BoxDenoiser(
                    self._pixels, denoiser, self._threads, True, self._slots
                )
            for other in self._made.keys() - {channel}:
                self._made[other].denoiser.release()
            return self._made[channel]


def split_index(key: Any, shape: Shape) -> tuple[list[Sequence[int]], tuple[Any, ...]]:
    """The rising indices along each axis, and the key that arranges an array of just those."""
    items = list(key) if isinstance(key, tuple) else [key]
    used = sum(item is not None and item is not Ellipsis for item in items)
    if sum(item is Ellipsis for item in items) > 1:
        raise IndexError("An index can have only one ellipsis.")
    if used > len(shape):
        raise IndexError(f"The image has {len(shape)} axes, and {used} were indexed.")
    chosen: list[Sequence[int]] = []
    rest = []
    for item in items:
        if item is Ellipsis:
            chosen += map(range, shape[len(chosen) :][: len(shape) - used])
        elif item is not None:
            indices, item = _along(item, shape[len(chosen)])
            chosen.append(indices)
        rest.append(item)
    if sum(isinstance(item, np.ndarray) for item in rest) > 1:
        raise IndexError(_KINDS)
    return [*chosen, *map(range, shape[len(chosen) :])], tuple(rest)


def _along(item: Any, size: int) -> tuple[Sequence[int], Any]:
    if isinstance(item, slice):
        indices = range(size)[item]
        order = slice(None, None, 1 if indices.step > 0 else -1)
        return indices[order], order
    values = np.asarray(item)
    if values.dtype.kind == "b" and values.shape == (size,):
        values = np.flatnonzero(values)
    elif values.size and values.dtype.kind not in "iu":
        raise IndexError(_KINDS)
    if values.size and not -size <= int(values.min()) <= int(values.max()) < size:
        raise IndexError(f"The index {item!r:.60} lies outside an axis of {size}.")
    if not values.ndim:
        return [operator.index(item) % size], 0
    unique, places = np.unique(values.astype(np.int64) % size, return_inverse=True)
    return unique.tolist(), places.reshape(values.shape)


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
