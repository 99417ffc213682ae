"""How far a job has come."""

from tiledmpg.aliases import Json
from tiledmpg.engine.tally import count_listed
from tiledmpg.errors import InputError
from tiledmpg.job.output import Output
from tiledmpg.job.record import read_record


def job_status(output: Output) -> Json:
    """`done` and `total` count shards, over all levels of the pyramid."""
    state = output.state()
    if state == "complete" and (record := output.provenance()):
        return _status(record.shard_count, record.shard_count, True, record.source)
    if state != "unfinished":
        problem = "does not exist" if state == "absent" else "is not an output of tiledmpg"
        raise InputError(f"{output.location} {problem}. Give the OUT of a denoise command.")
    if (record := read_record(output.ledger)) is None:  # it was stopped before it stored one
        return _status(0, 0, False, None)
    done = count_listed(output.ledger, record.grids).done
    return _status(done, record.shard_count, False, record.source)


def _status(done: int, total: int, complete: bool, source: str | None) -> Json:
    return {"format": 1, "done": done, "total": total, "complete": complete, "source": source}
