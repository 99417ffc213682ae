"""How long a planned job should take. Nothing here changes the plan."""

import contextlib
import functools
import math
import operator
import statistics
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tiledmpg.core.boxes import grid_shape, scaled, shape_of
from tiledmpg.core.errors import JobError
from tiledmpg.core.values import Box
from tiledmpg.engine.operations import RunTiles
from tiledmpg.engine.plan import StagePlan, decoding_price
from tiledmpg.engine.pools.pool import Capacity
from tiledmpg.engine.pools.resources import usable_cpus
from tiledmpg.engine.window import share_with_input
from tiledmpg.io.image.pixels import Pixels, read_input

_START_SECONDS = 2.4
_ARRAY_SECONDS = 5e-4  # to open it and to describe it, which adds up in a plate
_SECONDS_PER_ABSENT_PIXEL = 5e-10
_PACKING_SECONDS_PER_BYTE = 1e-8
_PRICED_BLUR_SECONDS_PER_PIXEL = 10.5e-9
_TRIAL_SECONDS = 0.5  # the cores of a shared machine change speed several times a second
_TRIAL_SHAPE = (500, 500)
_MOST_THREADS = 16
_TRIAL_PIXELS = 2**22


def job_seconds(
    plans: Sequence[StagePlan], capacity: Capacity, *, is_fitted: bool, is_packed: bool = False
) -> float:
    """A job's time at fixed prices, unless it `is_fitted` to the input and cores, which is slow.

    An output `is_packed` if it ends as one file.
    """
    share = _share_with_input(plans) if is_fitted else 1.0
    work = sum(share * plan.seconds + (1 - share) * _seconds_without_input(plan) for plan in plans)
    packing = is_packed * output_bytes(plans) * _PACKING_SECONDS_PER_BYTE / capacity.threads
    seconds = _START_SECONDS + _ARRAY_SECONDS * len(plans) + work + packing
    if not is_fitted:
        return seconds
    factor = slowness(capacity)
    return seconds * factor + share * _seconds_for_slow_codec(plans, factor)


def output_bytes(plans: Sequence[StagePlan]) -> int:
    """Before compression."""
    arrays = (plan.stage.array for plan in plans)
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def _seconds_for_slow_codec(plans: Sequence[StagePlan], factor: float) -> float:
    """What decoding takes beyond `factor` times its price. The first image stands for all."""
    denoising = [plan for plan in plans if isinstance(plan.stage.operation, RunTiles)]
    source = denoising[0].stage.source
    with contextlib.suppress(JobError, OSError):
        excess = max(decoding_seconds(source) - factor * decoding_price(source), 0)
        return excess * sum(map(_pixels_decoded_in_turn, denoising))
    return 0.0


def _pixels_decoded_in_turn(plan: StagePlan) -> float:
    return plan.decodes * math.prod(plan.stage.source.shape) / _side_by_side(plan)


def _seconds_without_input(plan: StagePlan) -> float:
    return _SECONDS_PER_ABSENT_PIXEL * math.prod(plan.stage.array.shape) / _side_by_side(plan)


def _side_by_side(plan: StagePlan) -> float:
    return plan.windows * plan.window_seconds / plan.seconds


def _share_with_input(plans: Sequence[StagePlan]) -> float:
    if sum(isinstance(plan.stage.operation, RunTiles) for plan in plans) == 1:
        with contextlib.suppress(JobError, OSError):  # an estimate is not worth a failure
            return share_with_input(plans[0].stage.array.grid, plans[0].stage.is_absent)
    return 1.0


def slowness(capacity: Capacity) -> float:
    """The factor on a job's priced time. The cores of someone else's cluster count as priced."""
    if not capacity.is_on_this_machine:
        return 1.0
    return _slowness(min(capacity.threads * capacity.processes, usable_cpus(), _MOST_THREADS))


def decoding_seconds(source: Pixels) -> float:
    """The CPU time to decode a pixel, which leaves out the wait for storage."""
    box = _middle_chunks(source)
    times = []
    for _ in range(2):  # the first read may also open a file and find its index
        started = time.process_time()
        read_input(source, box)
        times.append(time.process_time() - started)
    return min(times) / math.prod(shape_of(box))


def _middle_chunks(source: Pixels) -> Box:
    """A compact box of whole chunks, enough that the cost of one call does not count."""
    grid = grid_shape(source.shape, source.chunks)
    counts = [1] * len(grid)
    while short := [axis for axis, count in enumerate(counts) if count < grid[axis]]:
        sides = list(map(min, source.shape, map(operator.mul, counts, source.chunks)))
        if 2 * math.prod(sides) > _TRIAL_PIXELS:
            break
        axis = min(short, key=sides.__getitem__)
        counts[axis] = min(2 * counts[axis], grid[axis])
    cells = (slice((n - k) // 2, (n + k) // 2) for n, k in zip(grid, counts, strict=True))
    return scaled(tuple(cells), source.chunks, source.shape)


@functools.cache
def _slowness(threads: int) -> float:
    # Side by side, since two threads on one physical core slow each other.
    with ThreadPoolExecutor(threads) as pool:
        trials = [pool.submit(_blur_seconds_per_pixel) for _ in range(threads)]
    each = statistics.harmonic_mean(trial.result() for trial in trials)
    return each / _PRICED_BLUR_SECONDS_PER_PIXEL


def _blur_seconds_per_pixel() -> float:
    """The blur's CPU time for a pixel. Other work of the moment does not count."""
    from scipy.ndimage import gaussian_filter  # a job does not wait for this import

    image, blurred = np.ones((2, *_TRIAL_SHAPE), np.float32)
    pixels, started = 0, time.thread_time()
    while (seconds := time.thread_time() - started) < _TRIAL_SECONDS:
        gaussian_filter(image, 1.2, output=blurred)
        pixels += image.size
    return seconds / pixels
