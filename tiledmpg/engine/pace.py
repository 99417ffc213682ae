"""How fast this machine's cores and the input's codec are, against the plan's prices.

A job's time follows a blur's from one machine to the next, and SciPy's blur needs no compiler.
Only the predicted time depends on this, never the plan.
"""

import functools
import math
import operator
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tiledmpg.boxes import Box, grid_shape, scaled, shape_of
from tiledmpg.engine.plan import Capacity
from tiledmpg.engine.resources import usable_cpus
from tiledmpg.image.pixels import Pixels
from tiledmpg.image.reading import read_input

_PRICED_BLUR_SECONDS_PER_PIXEL = 10.5e-9
_TRIAL_SECONDS = 0.5  # the cores of a shared machine change speed several times a second
_TRIAL_SHAPE = (500, 500)
_MOST_THREADS = 16
_TRIAL_PIXELS = 2**22


def slowness(capacity: Capacity) -> float:
    """The factor on a job's priced time. The cores of someone else's cluster count as priced."""
    if not capacity.is_on_this_machine:
        return 1.0
    return _slowness(min(capacity.threads * capacity.processes, usable_cpus(), _MOST_THREADS))


def decoding_seconds(source: Pixels) -> float:
    """For each pixel, in CPU time, which leaves out the wait for storage."""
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
    """In CPU time, so that other work of the moment does not count."""
    from scipy.ndimage import gaussian_filter  # a job does not wait for this import

    image, blurred = np.ones((2, *_TRIAL_SHAPE), np.float32)
    pixels, started = 0, time.thread_time()
    while (seconds := time.thread_time() - started) < _TRIAL_SECONDS:
        gaussian_filter(image, 1.2, output=blurred)
        pixels += image.size
    return seconds / pixels
