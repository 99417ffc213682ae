"""What `open_denoised` gives."""

import math
import threading
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from tiledmpg.core.arrays import Array, Shape
from tiledmpg.core.text import sides_text, size_text
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.storage.faults import reading
from tiledmpg.run.lazy.boxes import BoxDenoiser
from tiledmpg.run.lazy.chunks import ChunkCache
from tiledmpg.run.lazy.indexing import split_index
from tiledmpg.run.lazy.watching import InputWatch
from tiledmpg.run.prepare.denoiser import Denoiser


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
        dtype: np.dtype[Any],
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
