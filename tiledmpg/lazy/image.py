"""What `open_denoised` gives."""

import logging
import math
import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Shape
from tiledmpg.engine.resources import parse_memory, usable_cpus
from tiledmpg.errors import InputError
from tiledmpg.image.image import Image
from tiledmpg.image.pixels import Pixels
from tiledmpg.job.input import opened_input
from tiledmpg.job.messages import announce_guess, fit_warnings, notes, warn
from tiledmpg.job.output import zarr_kind
from tiledmpg.lazy.boxes import BoxDenoiser
from tiledmpg.lazy.cells import Cells
from tiledmpg.lazy.indexing import split_index
from tiledmpg.noise.model import NoiseModel
from tiledmpg.readers.arrays import read_in_memory
from tiledmpg.settings.denoiser import Denoiser
from tiledmpg.settings.options import Options
from tiledmpg.storage.faults import reading
from tiledmpg.storage.location import Location
from tiledmpg.text import sides_text, size_text, some_of
from tiledmpg.validation import check_count

_log = logging.getLogger(__name__)


class DenoisedImage:
    """A read-only array. Slicing it gives NumPy arrays, and several threads may do so at once.

    Attributes:
        axes: A letter for each axis.
        chunks: The shape of the cells that are denoised and kept.
        noise: The model of each channel.
    """

    def __init__(
        self, pixels: Pixels, denoiser: Denoiser, dtype: np.dtype[Any], cache: int, threads: int
    ) -> None:
        self._made_of = pixels, denoiser, dtype, cache, threads
        boxes = BoxDenoiser(pixels, denoiser, threads, in_cells=True)
        self._cells = Cells(boxes, pixels.shape, dtype, cache, threads)
        self.shape: Shape = pixels.shape
        self.dtype, self.axes = dtype, denoiser.axes.letters
        self.chunks: Shape = tuple(map(min, boxes.cell, self.shape))
        self.noise: tuple[NoiseModel, ...] = tuple(recipe.noise for recipe in denoiser.recipes)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.nbytes = self.size * dtype.itemsize

    def __getitem__(self, key: Any) -> Any:
        chosen, arranging = split_index(key, self.shape)
        with reading("the input"):
            return self._cells.gather(chosen)[arranging]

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
        return DenoisedImage, self._made_of

    def close(self) -> None:
        """Let go of the input's files. A later slice opens them again."""
        self._made_of[0].close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class LazySource:
    """One image of a file, or an array. It is sampled once, for results at any strength."""

    def __init__(
        self, source: Any, given: Mapping[str, Any], cache: int | str, workers: int | None = None
    ) -> None:
        Options.checked(given)  # at once, since the input may be slow to open
        self._cache = 0 if cache == 0 else parse_memory(cache, "cache")
        self._threads = usable_cpus() if workers is None else check_count("workers", workers)
        is_opened = isinstance(source, str | os.PathLike | Location | Image)
        with opened_input(
            source if is_opened else read_in_memory(source)[1], given, zarr_kind
        ) as found:
            self.input = found
        if len(paths := list(found.dataset.images)) > 1:
            raise InputError(
                f"An array holds one image, and the input has {len(paths):,}. "
                f"Choose one with series: {some_of(paths)}."
            )
        (self._tuner,) = found.tuners()

    @property
    def warnings(self) -> list[str]:
        """What the user should know of the input and its noise."""
        source, fits = self.input, [survey.fit for survey in self._tuner.surveys]
        return [*source.warnings, *fit_warnings(fits, source.options, source.channels)]

    def announced(self) -> Self:
        """Tell the caller of a public function."""
        announce_guess(self.input.guess)
        warn(self.warnings)
        return self

    def at(self, strength: float) -> DenoisedImage:
        """The result at one strength."""
        source = self.input
        denoiser = Denoiser(self._tuner.setups(strength)[source.path], source.options)
        for note in notes(denoiser.recipes, source.channels):
            _log.info("%s.", note)
        dtype = source.dtypes[source.path]
        return DenoisedImage(source.image.pixels, denoiser, dtype, self._cache, self._threads)
