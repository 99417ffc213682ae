"""The way of an array, which needs no record: its result is returned, or is lazy."""

import logging
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from tiledmpg.core.boxes import corner_of, map_in_threads, pieces, whole
from tiledmpg.core.errors import InputError
from tiledmpg.core.validation import check_count
from tiledmpg.core.values import Array, Box
from tiledmpg.engine.operations import Sums, compute_box
from tiledmpg.engine.pools.resources import usable_cpus
from tiledmpg.io.readers.arrays import is_xarray, read_in_memory
from tiledmpg.method.check import Check
from tiledmpg.method.noise.model import NoiseModel
from tiledmpg.run.input.selecting import opened_input, zarr_kind
from tiledmpg.run.input.source import Input
from tiledmpg.run.messages import Caller, check_warnings, warn
from tiledmpg.run.options.groups import Request
from tiledmpg.run.prepare.denoiser import Denoiser
from tiledmpg.run.prepare.prepared import prepare
from tiledmpg.run.prepare.survey import survey_channel

_log = logging.getLogger(__name__)


def run_on_array(given: Any, request: Request, asked_dtype: DTypeLike | None) -> Any:
    """The result of `denoise`. Its dtype has the byte order of `asked_dtype`, or the input's."""
    array, source = _opened(given, request)
    prepared, options = prepare(source), source.options
    prepared.announce(Caller(quiet=True))
    setup = prepared.setups[""]
    dtype = array.dtype if options.output.dtype in (None, "input") else np.dtype(asked_dtype)
    dtype = dtype if dtype.name == setup.dtype else np.dtype(setup.dtype)
    denoiser, grid = Denoiser(setup, options), setup.grid
    if isinstance(array, np.ndarray):
        result: Any = compute_box(array, whole(array.shape), grid, denoiser, dtype, usable_cpus())
        warn(check_warnings(_checks(array, result, denoiser), setup.channels, source))
    else:
        from tiledmpg.engine.tiling.overlap import map_tiles

        result = map_tiles(array, grid, denoiser, dtype)
        if options.tile is not None:
            result = result.rechunk(tuple(options.tile.get(letter, 1) for letter in setup.axes))
    return given.copy(data=result, deep=False) if is_xarray(given) else result


def fit_array(given: Any, request: Request, channel: int | None) -> NoiseModel:
    """The result of `estimate_noise`."""
    _, source = _opened(given, request)
    count = len(source.channels)
    index = 0 if channel is None else check_count("channel", channel, least=0)
    if index >= count or (channel is None and count > 1):
        raise InputError(
            f"The image has {count} channel(s). Choose one with channel=, from 0 to {count - 1}."
        )
    fit = survey_channel(source.dataset.images, index, source.options).fit
    warn(fit.warnings)
    return fit.model


def _opened(given: Any, request: Request) -> tuple[Any, Input]:
    array, image = read_in_memory(given)
    with opened_input(image, request, zarr_kind, keep_shape=True) as source:
        if source.guess:
            _log.info("%s.", source.guess)
        return array, source


def _checks(image: Array, result: Array, denoiser: Denoiser) -> list[Check]:
    axes = denoiser.axes
    times = denoiser.setup.shard.get("t", 1)
    frames = pieces(whole(axes.shape), axes.from_volume(axes.volume_shape, times, axes.size("c")))

    def measure(box: Box) -> Sums:
        return denoiser.measure(image[box], result[box], corner_of(box))

    sums = map_in_threads(measure, frames, usable_cpus())
    totals = (np.sum([each[channel] for each in sums], axis=0) for channel in sums[0])
    return [Check.from_sums(each.tolist()) for each in totals]
