"""Choose windows and concurrency: the fastest arrangement that fits the memory budget.

A large window decodes fewer input chunks twice, and a small one needs less memory, loses less in
a crash and keeps more workers busy. Every arrangement gives the same bytes.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from tiledmpg.core.boxes import cells_under, grid_shape, shape_of, whole
from tiledmpg.core.errors import InputError
from tiledmpg.core.text import sides_text, size_text
from tiledmpg.core.values import Box, Shape
from tiledmpg.engine.operations import Operation
from tiledmpg.engine.pools.pool import Capacity
from tiledmpg.engine.pools.resources import PROCESS_BYTES
from tiledmpg.engine.window import Stage
from tiledmpg.io.image.pixels import BYTES_DECODED_AT_ONCE, Pixels

COPIES_OF_A_CHUNK = 3  # while it is decoded

_COMPILER_BYTES = 90_000_000  # on a first run
_ALLOCATOR_SLACK = 1.08
IDLE_BYTES = int(_ALLOCATOR_SLACK * PROCESS_BYTES) + _COMPILER_BYTES  # the budget for no window
_KEPT_BYTES = 40_000_000  # freed by a thread, and kept by the allocator
_LARGEST_WINDOW = 2**27
_WINDOW_WITH_HALO, _TILE_BYTES = 2**24, 120_000_000  # no less than the smallest usually take
_DECODE_SECONDS_PER_BYTE = 1.2e-9
_CHUNK_SECONDS = 2e-4
_ENCODE_SECONDS_PER_BYTE, _SECONDS_TO_ENCODE_COMPACTLY = 2.5e-9, 4e-7
_OUTPUT_CHUNK_SECONDS = 9e-4  # all that a small frame costs besides its pixels
_WINDOW_SECONDS = 0.002
_SECONDS_PER_FRESH_BYTE = 4e-10  # each window takes its working memory anew
_SHARED_WINDOW_LOSS = 0.06  # threads of one window wait for each other between its steps
_WORTH_A_LARGER_WINDOW = 0.97
_FEW_DECODES, _COST_OF_A_DECODE = 3, 0.08


class BudgetError(InputError):
    """The memory cannot hold one tile."""


@dataclass(frozen=True)
class StagePlan:
    """The plan for one stage, whose operation may have taken smaller tiles to fit.

    `window` is in shards; `concurrency` and `peak_bytes` are per process.
    """

    stage: Stage
    window: Shape
    concurrency: int
    threads: int
    windows: int
    decodes: float
    peak_bytes: int
    seconds: float
    window_seconds: float


def plan_stages(stages: Sequence[Stage], capacity: Capacity) -> list[StagePlan]:
    """A plan for each array. Raises `InputError`, with the least budget, if one cannot fit."""
    known: dict[object, StagePlan] = {}
    # The fields of a plate are alike. They are planned once, and run side by side.
    keys = [(s.array.shape, s.array.dtype, s.source.chunks, s.operation) for s in stages]
    plans, alike = [], Counter(keys)
    for stage, key in zip(stages, keys, strict=True):
        if key not in known:
            known[key] = _best_plan(stage, capacity, alike[key])
        plan = known[key]
        operation = stage.operation
        while operation != plan.stage.operation and (smaller := operation.smaller()):
            operation = smaller
        fitted = stage if operation is stage.operation else replace(stage, operation=operation)
        plans.append(replace(plan, stage=fitted))
    if (least := max(map(_budget_needed, plans))) > capacity.memory:
        raise _over_budget(least, capacity, stages[0].source)
    return plans


def check_chunks_fit(sources: Iterable[Pixels], capacity: Capacity) -> None:
    """Refuse chunks that no plan could decode. The sample decodes some before there is a plan."""
    source = max(sources, key=lambda each: each.chunk_bytes)
    decoding = _ALLOCATOR_SLACK * COPIES_OF_A_CHUNK * source.chunk_bytes
    if source.chunk_bytes > BYTES_DECODED_AT_ONCE and IDLE_BYTES + decoding > capacity.memory:
        window = min(math.prod(source.shape), _WINDOW_WITH_HALO) * source.dtype.itemsize
        least = IDLE_BYTES + max(decoding, _TILE_BYTES) + _ALLOCATOR_SLACK * window
        raise _over_budget(least, capacity, source)


def _over_budget(least: float, capacity: Capacity, source: Pixels) -> BudgetError:
    return BudgetError(
        f"A memory budget of {size_text(capacity.memory + capacity.others)} cannot hold one tile, "
        f"with input chunks of {sides_text(source.chunks)}. "
        f"Give at least --memory {math.ceil((least + capacity.others) / 1e7) * 10}MB."
    )


def is_tight(plans: Sequence[StagePlan], capacity: Capacity) -> bool:
    """Whether the budget leaves no room for what the allocator would keep to save time."""
    return 2 * max(map(_budget_needed, plans)) > capacity.memory


def job_bytes(plans: Sequence[StagePlan], capacity: Capacity) -> int:
    """What a whole job should take at its peak, as the user's budget counts it."""
    plan = max(plans, key=lambda plan: plan.peak_bytes)
    # A cluster's workers, and a process with a tight budget, hand freed memory back at once.
    keeps_heap = capacity.threads_share_windows and not is_tight(plans, capacity)
    kept = min(plan.concurrency * plan.threads * _KEPT_BYTES, plan.peak_bytes - PROCESS_BYTES)
    return capacity.total_bytes(plan.peak_bytes + kept * keeps_heap)


def _budget_needed(plan: StagePlan) -> float:
    return _ALLOCATOR_SLACK * plan.peak_bytes + _COMPILER_BYTES


def _cost(plan: StagePlan) -> float:
    """The time, and more for many decodes: shared storage is slower than the disk assumed here."""
    return plan.seconds * (1 + _COST_OF_A_DECODE * max(plan.decodes - _FEW_DECODES, 0))


def _best_plan(stage: Stage, capacity: Capacity, alike: int) -> StagePlan:
    """The fastest that fits; if none does, the smallest."""
    best: StagePlan | None = None
    tried: list[StagePlan] = []
    operation: Operation | None = stage.operation
    while operation is not None:
        for plan in _candidates(replace(stage, operation=operation), capacity, alike):
            tried.append(plan)
            fits = _budget_needed(plan) <= capacity.memory
            if fits and (best is None or _cost(plan) < _WORTH_A_LARGER_WINDOW * _cost(best)):
                best = plan
        if best and best.concurrency * best.threads >= capacity.threads and best.decodes < 2:
            break
        operation = operation.smaller()
    return best or min(tried, key=lambda plan: plan.peak_bytes)


def _candidates(stage: Stage, capacity: Capacity, alike: int) -> Iterator[StagePlan]:
    """Every window worth trying, smallest first, with every way to share the threads."""
    array, itemsize = stage.array, stage.source.dtype.itemsize
    choices = [_axis_choices(stage, axis) for axis in range(len(array.shape))]
    windows = sorted(itertools.product(*choices), key=lambda sides: math.prod(n for n, _ in sides))
    splits = {(count, 1) for count in _fractions(capacity.threads)}
    if capacity.threads_share_windows:
        splits |= {(c, t // c) for t in _fractions(capacity.threads) for c in _fractions(t)}
    for number, sides in enumerate(windows):
        window = tuple(count for count, _ in sides)
        if number and math.prod(window) * math.prod(array.shard) > _LARGEST_WINDOW:
            return
        decodes = math.prod(ratio for _, ratio in sides)
        count = math.prod(grid_shape(array.grid, window))
        box = _inner_window(stage, window)
        work = _seconds(stage, box, decodes) / count + _WINDOW_SECONDS
        work += _SECONDS_PER_FRESH_BYTE * stage.operation.working_bytes(box, itemsize, 1)
        for concurrency, threads in sorted(splits, reverse=True):
            rounds = math.ceil(alike * count / (concurrency * capacity.processes)) / alike
            loss = 1 + _SHARED_WINDOW_LOSS * math.log2(threads)
            seconds = rounds * work * loss / _busy(stage, box, threads)
            peak = PROCESS_BYTES + stage.operation.shared_bytes()
            peak += min(concurrency, alike * count) * window_bytes(stage, box, threads)
            yield StagePlan(
                stage, window, concurrency, threads, count, decodes, peak, seconds, work
            )


def _busy(stage: Stage, box: Box, threads: int) -> float:
    """How many of a window's threads have work, on average."""
    portions = len(stage.portions(box, threads))
    count = portions if portions > 1 else stage.operation.tasks_in(box, threads)
    return count / math.ceil(count / threads)


def window_bytes(stage: Stage, box: Box, threads: int) -> int:
    """The most memory that one window takes."""
    operation, itemsize = stage.operation, stage.source.dtype.itemsize
    pixels = math.prod(shape_of(operation.input_for(box))) * itemsize
    chunk = stage.source.chunk_bytes
    decoding = threads * COPIES_OF_A_CHUNK * max(chunk, min(BYTES_DECODED_AT_ONCE, pixels))
    portion, *others = stage.portions(box, threads)
    side_by_side, threads = (threads, 1) if others else (1, threads)
    result = math.prod(shape_of(operation.computed_for(portion))) * stage.array.dtype.itemsize
    shard = math.prod(stage.array.shard) * stage.array.dtype.itemsize
    # Floats that are made of counts take about as many bytes as those, once they are compressed.
    share = min(max(itemsize, 2) / stage.array.dtype.itemsize, 1)
    encoding = int(min(threads * shard, max(result, shard)) * 2 * share)
    each = result + operation.working_bytes(portion, itemsize, threads) + encoding
    return pixels + max(decoding, side_by_side * each)


def decoding_price(source: Pixels) -> float:
    """The seconds that a plan counts for each pixel decoded, whatever the codec."""
    of_chunk = _CHUNK_SECONDS / max(math.prod(source.chunks), 2**14)
    return source.dtype.itemsize * _DECODE_SECONDS_PER_BYTE + of_chunk


def _seconds(stage: Stage, box: Box, decodes: float) -> float:
    """The whole array on one core."""
    source, array = stage.source, stage.array
    decoded = decodes * math.prod(source.shape)
    excess = math.prod(shape_of(stage.operation.computed_for(box))) / math.prod(shape_of(box))
    per_pixel = (
        excess * stage.operation.seconds_per_pixel()
        + array.dtype.itemsize * _ENCODE_SECONDS_PER_BYTE
        + array.is_compact * _SECONDS_TO_ENCODE_COMPACTLY
        + _OUTPUT_CHUNK_SECONDS / math.prod(array.chunks)
    )
    return decoded * decoding_price(source) + math.prod(array.shape) * per_pixel


def _inner_window(stage: Stage, window: Shape) -> Box:
    """A whole window with as many neighbours as any has."""
    array = stage.array
    cells = tuple(
        slice(n, 2 * n) if total > 2 * n else slice(0, n)
        for n, total in zip(window, array.grid, strict=True)
    )
    return array.box_of(cells)


def _axis_choices(stage: Stage, axis: int) -> list[tuple[int, float]]:
    """Window sides, in shards, each with how often it decodes a chunk along this axis."""
    total = stage.array.grid[axis]
    choices: list[tuple[int, float]] = []
    for wanted in (1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 128):
        side = -(-total // -(-total // wanted))  # the same number of windows, but of even size
        decodes = _decodes(stage, axis, side)
        if not choices or decodes < _WORTH_A_LARGER_WINDOW * choices[-1][1]:
            choices.append((side, decodes))
    return choices


def _decodes(stage: Stage, axis: int, side: int) -> float:
    """Pixels decoded for each pixel of the source, over the first windows along an axis."""
    array, chunks, size = stage.array, stage.source.chunks, stage.source.shape[axis]
    step = side * array.shard[axis]
    decoded = covered = 0
    for start in range(0, min(array.shape[axis], 16 * step), step):
        box = list(whole(array.shape))
        box[axis] = slice(start, min(start + step, array.shape[axis]))
        touched = cells_under(stage.operation.input_for(tuple(box)), chunks)[axis]
        decoded += min(touched.stop * chunks[axis], size) - touched.start * chunks[axis]
        covered = box[axis].stop
    return decoded / (covered * size / array.shape[axis])


def _fractions(count: int) -> set[int]:
    """`count`, some of its shares, and 1."""
    shares = {max(count * numerator // 8, 1) for numerator in (8, 6, 4, 3, 2)}
    return shares | {2**power for power in range(count.bit_length())}
