"""A time step, from the times at which frames were taken."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tiledmpg.io.image.image import AxisStep, Image

UNEVEN = "the time points are unevenly spaced, so their times are dropped"

_JITTER = 0.25  # of the mean step


def with_times(image: Image, times: Sequence[float], unit: str) -> Image:
    """Their mean step, unless the file states one. Time stamps that are all alike say nothing."""
    steps = np.diff(np.asarray(times, float))
    if image.steps.get("t", AxisStep(None, None)).is_known or not (len(steps) and steps.mean() > 0):
        return image
    if np.abs(steps - steps.mean()).max() > _JITTER * steps.mean():
        return image.warning(UNEVEN)
    return replace(image, steps={**image.steps, "t": AxisStep(float(f"{steps.mean():.6g}"), unit)})
