"""The same life for an array, which needs no record: its result is returned, or is lazy."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import corner_of, map_boxes, pieces, whole
from tiledmpg.engine.resources import usable_cpus
from tiledmpg.errors import InputError
from tiledmpg.image.image import Image
from tiledmpg.image.interpret import interpret
from tiledmpg.image.limits import MOST_CHANNELS, check_limit
from tiledmpg.job.channels import Channel
from tiledmpg.job.guessing import for_planes, settled
from tiledmpg.job.messages import check_warnings, fit_warnings, notes, warn
from tiledmpg.noise.model import NoiseModel
from tiledmpg.readers.arrays import is_xarray, read_in_memory
from tiledmpg.restore.check import Check
from tiledmpg.settings.denoiser import Denoiser
from tiledmpg.settings.map_files import with_maps
from tiledmpg.settings.options import Options
from tiledmpg.settings.over_time import check_is_movie
from tiledmpg.settings.precision import FLOATS
from tiledmpg.settings.survey import survey_channel
from tiledmpg.settings.tuner import Tuner
from tiledmpg.tiling.compute import compute_box
from tiledmpg.validation import check_count

_log = logging.getLogger(__name__)


def run_on_array(given_image: Any, given: Mapping[str, Any]) -> Any:
    """`given` are the arguments of `denoise`."""
    array, image = _open(given_image, given)
    options = with_maps(Options.checked(for_planes(given, image), image.axes), given, [image], {})
    check_is_movie([image], options)
    channels = list(map(Channel, range(image.axes.size("c"))))
    tuner = Tuner({"": image}, options)
    setup = tuner.setups()[""]
    dtype = array.dtype if options.dtype in (None, "input") else np.dtype(given["dtype"])
    dtype = FLOATS if tuner.takes_floats else dtype  # any other keeps its byte order
    warn(fit_warnings([each.fit for each in tuner.surveys], options, channels, setup.channels))
    for note in notes(setup.channels, channels):
        _log.info("%s.", note)
    denoiser, grid = Denoiser(setup, options), setup.grid
    if isinstance(array, np.ndarray):
        result: Any = compute_box(array, whole(array.shape), grid, denoiser, dtype, usable_cpus())
        checks = _checks(array, result, denoiser)
        warn(check_warnings(checks, setup.channels, options, channels))
    else:
        from tiledmpg.tiling.overlap import map_tiles

        result = map_tiles(array, grid, denoiser, dtype)
        if options.tile is not None:
            result = result.rechunk(tuple(options.tile.get(letter, 1) for letter in image.letters))
    return given_image.copy(data=result, deep=False) if is_xarray(given_image) else result


def fit_array(given_image: Any, channel: int | None, given: Mapping[str, Any]) -> NoiseModel:
    """`given` are the arguments of `estimate_noise`."""
    _, image = _open(given_image, given)
    count = image.axes.size("c")
    index = 0 if channel is None else check_count("channel", channel, least=0)
    if index >= count or (channel is None and count > 1):
        raise InputError(
            f"The image has {count} channel(s). Choose one with channel=, from 0 to {count - 1}."
        )
    fit = survey_channel({"": image}, index, Options.checked(given, image.axes)).fit
    warn(fit.warnings)
    return fit.model


def _open(given_image: Any, given: Mapping[str, Any]) -> tuple[Any, Image]:
    array, stated = read_in_memory(given_image)
    image = interpret(stated, given["axes"], keep_shape=True)
    image = settled({"": stated}, {"": image}, given, keep_shape=True).get("", image)
    if image.guess:
        _log.info("%s.", image.guess)
    check_limit(image.axes.size("c"), MOST_CHANNELS, "channels")
    return array, image


def _checks(image: Array, result: Array, denoiser: Denoiser) -> list[Check]:
    """Each channel's result against its input."""
    axes = denoiser.axes
    times = denoiser.setup.shard.get("t", 1)
    frames = pieces(whole(axes.shape), axes.from_volume(axes.volume_shape, times, axes.size("c")))
    sums = map_boxes(
        lambda box: denoiser.measure(image[box], result[box], corner_of(box)), frames, usable_cpus()
    )
    return [
        Check.from_sums(np.sum([each[channel] for each in sums], axis=0).tolist())
        for channel in sums[0]
    ]
