"""What a job tells its caller, and anyone who asks how far it has come."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Json
from tiledmpg.engine.estimate import output_bytes
from tiledmpg.engine.ledger.states import count_listed
from tiledmpg.engine.operations import RunTiles
from tiledmpg.engine.plan import StagePlan, job_bytes
from tiledmpg.engine.pools.pool import Capacity
from tiledmpg.method.check import Check
from tiledmpg.method.noise.model import NoiseModel
from tiledmpg.run.job.output.place import Output
from tiledmpg.run.job.record import read_record


@dataclass(frozen=True)
class Plan:
    """How a job is cut up, and what it should cost.

    Attributes:
        tile: In pixels along each axis, as are `halo`, `shard` and `window`.
        windows: How many there are, at full resolution.
        concurrency: Windows at a time in each process, each with `threads` threads.
        decodes: How often each input chunk is decoded, on average.
        peak_memory: In bytes: of the whole job, or on someone else's cluster of each worker.
        seconds: For the whole job. A dry run fits it to this machine and to the input.
        output_bytes: Before compression.
        processes: How many workers `seconds` counts on.
    """

    tile: tuple[int, ...]
    halo: tuple[int, ...]
    shard: tuple[int, ...]
    window: tuple[int, ...]
    windows: int
    concurrency: int
    threads: int
    decodes: float
    peak_memory: int
    seconds: float
    output_bytes: int
    processes: int

    @classmethod
    def of(cls, plans: Sequence[StagePlan], capacity: Capacity, seconds: float) -> "Plan":
        first = plans[0]
        array, tiles = first.stage.array, first.stage.operation
        assert isinstance(tiles, RunTiles)
        sides = zip(first.window, array.shard, array.shape, strict=True)
        return cls(
            tile=tiles.grid.tile,
            halo=tiles.grid.halo,
            shard=array.shard,
            window=tuple(min(count * side, size) for count, side, size in sides),
            windows=sum(plan.windows for plan in plans if not plan.stage.phase),
            concurrency=first.concurrency,
            threads=first.threads,
            decodes=round(first.decodes, 2),
            peak_memory=job_bytes(plans, capacity),
            seconds=seconds,
            output_bytes=output_bytes(plans),
            processes=capacity.processes,
        )


@dataclass(frozen=True)
class Report:
    """The result of `denoise_file`.

    Attributes:
        shape: Of several `images`, that of the first with the most channels; so too `axes`.
        complete: False after a dry run, and after a part that was not the last.
        done: Finished shards, of `total`.
        noise: The model of each channel.
        checks: Each channel's `intensity_change`, `residual_spread`, `coarse_spread` and
            `outlier_share`, and the `shifted_share` and `shifted_change` of its parts.
        seconds: How long this call took.
        plan: None if the output was already complete.
        channels: The number that each channel has in the input.
        notes: What was found and done that is no cause for worry, such as noise that varies.
        spacing: The step along each axis that has a known one, by letter, in its `units`.
        guess: What was guessed of the axes and how to correct it; None if nothing was.
        channel_names: One for each of `channels`, empty where the input has none.
        series: The one that each of `channels` is of. Empty unless series have their own noise.
        images: How many series, or fields of a plate, the output holds.
        stored_bytes: The size of a complete output's pixels, with its pyramid.
        input_bytes: That of the input's, without compression.
    """

    source: str
    target: str
    axes: str
    shape: tuple[int, ...]
    dtype: str
    complete: bool
    done: int
    total: int
    noise: tuple[NoiseModel, ...]
    checks: tuple[Check, ...]
    warnings: tuple[str, ...]
    seconds: float
    plan: Plan | None
    channels: tuple[int, ...]
    notes: tuple[str, ...]
    spacing: dict[str, float] = field(hash=False)
    units: dict[str, str] = field(hash=False)
    guess: str | None
    channel_names: tuple[str, ...]
    series: tuple[str, ...]
    images: int
    stored_bytes: int | None
    input_bytes: int

    def to_dict(self) -> Json:
        """The report as plain data, as `--json` prints it."""
        return {"format": 1, **asdict(self)}


def job_status(output: Output) -> Json:
    """`done` and `total` count shards, over all levels of the pyramid."""
    state = output.state()
    complete = state == "complete"
    if complete and (record := output.provenance()):
        done = record.shard_count
    elif state == "unfinished":
        record = read_record(output.ledger)  # None if it was stopped before it stored one
        done = count_listed(output.ledger, record.grids).done if record else 0
    else:
        problem = "does not exist" if state == "absent" else "is not an output of tiledmpg"
        raise InputError(
            f"{output.location} {problem}. Give the OUT of a denoise command, or a batch's folder."
        )
    total, source = (record.shard_count, record.source) if record else (0, None)
    return {"format": 1, "done": done, "total": total, "complete": complete, "source": source}
