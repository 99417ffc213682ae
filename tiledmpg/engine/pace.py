"""How fast this machine's cores are, against those that the plan's prices are for.

A job's time follows a blur's from one machine to the next, and SciPy's blur needs no compiler.
Only the predicted time depends on this, never the plan.
"""

import functools
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tiledmpg.engine.plan import Capacity
from tiledmpg.engine.resources import usable_cpus

_PRICED_BLUR_SECONDS_PER_PIXEL = 10.5e-9
_TRIAL_SECONDS = 0.5  # the cores of a shared machine change speed several times a second
_TRIAL_SHAPE = (500, 500)
_MOST_THREADS = 16


def slowness(capacity: Capacity) -> float:
    """The factor on a job's priced time. The cores of someone else's cluster count as priced."""
    if not capacity.is_on_this_machine:
        return 1.0
    return _slowness(min(capacity.threads * capacity.processes, usable_cpus(), _MOST_THREADS))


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
