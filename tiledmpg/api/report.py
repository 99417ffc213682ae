"""What a job tells its caller."""

from dataclasses import asdict, dataclass

from tiledmpg.aliases import Json
from tiledmpg.noise.model import NoiseModel
from tiledmpg.restore.check import Check


@dataclass(frozen=True)
class Estimate:
    """A job's plan, and what it should cost.

    Attributes:
        tile: In pixels along each axis, as are `halo`, `shard` and `window`.
        windows: How many there are, at full resolution.
        concurrency: Windows at a time in each process, each with `threads` threads.
        decodes: How often each input chunk is decoded, on average.
        peak_memory: In bytes: of the whole job, or on someone else's cluster of each worker.
        seconds: For the whole job, from typical speeds.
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
    processes: int = 1


@dataclass(frozen=True)
class Report:
    """The result of `denoise_file`.

    Attributes:
        complete: False after a dry run, and after a part that was not the last.
        done: Finished shards, of `total`.
        noise: The model of each channel.
        checks: Each channel's `intensity_change`, `residual_spread`, `coarse_spread` and
            `outlier_share`.
        seconds: How long this call took.
        plan: None if the output was already complete.
        channels: The number that each channel has in the input.
        notes: What was found and done that is no cause for worry, such as noise that varies.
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
    plan: Estimate | None
    channels: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()

    def to_dict(self) -> Json:
        """The report as plain data, as `--json` prints it."""
        return {"format": 1, **asdict(self)}
