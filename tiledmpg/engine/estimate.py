"""How long a planned job should take. Nothing here changes the plan."""

import contextlib
import math
from collections.abc import Sequence

from tiledmpg.engine.absence import share_with_input
from tiledmpg.engine.operations import RunTiles
from tiledmpg.engine.pace import decoding_seconds, slowness
from tiledmpg.engine.plan import Capacity, Windowing, decoding_price
from tiledmpg.errors import JobError

_START_SECONDS = 2.4
_ARRAY_SECONDS = 5e-4  # to open it and to describe it, which adds up in a plate
_COST_WITHOUT_INPUT = 0.008
_PACKING_SECONDS_PER_BYTE = 1e-8


def job_seconds(
    plans: Sequence[Windowing], capacity: Capacity, *, is_fitted: bool, is_packed: bool = False
) -> float:
    """At fixed prices, unless it `is_fitted` to the input and the cores, which takes time.

    An output `is_packed` if it ends as one file.
    """
    share = _share_with_input(plans) if is_fitted else 1.0
    work = sum(plan.seconds for plan in plans) * (share + _COST_WITHOUT_INPUT * (1 - share))
    packing = is_packed * output_bytes(plans) * _PACKING_SECONDS_PER_BYTE / capacity.threads
    seconds = _START_SECONDS + _ARRAY_SECONDS * len(plans) + work + packing
    if not is_fitted:
        return seconds
    factor = slowness(capacity)
    return seconds * factor + share * _seconds_for_slow_codec(plans, factor)


def output_bytes(plans: Sequence[Windowing]) -> int:
    """Before compression."""
    arrays = (plan.stage.array for plan in plans)
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def _seconds_for_slow_codec(plans: Sequence[Windowing], factor: float) -> float:
    """What decoding takes beyond `factor` times its price. The first image stands for all."""
    denoising = [plan for plan in plans if isinstance(plan.stage.operation, RunTiles)]
    source = denoising[0].stage.source
    with contextlib.suppress(JobError, OSError):
        excess = max(decoding_seconds(source) - factor * decoding_price(source), 0)
        return excess * sum(map(_pixels_decoded_in_turn, denoising))
    return 0.0


def _pixels_decoded_in_turn(plan: Windowing) -> float:
    """By one of the threads that work side by side."""
    side_by_side = plan.windows * plan.window_seconds / plan.seconds
    return plan.decodes * math.prod(plan.stage.source.shape) / side_by_side


def _share_with_input(plans: Sequence[Windowing]) -> float:
    if sum(isinstance(plan.stage.operation, RunTiles) for plan in plans) == 1:
        with contextlib.suppress(JobError, OSError):  # an estimate is not worth a failure
            return share_with_input(plans[0].stage.array.grid, plans[0].stage.is_absent)
    return 1.0
