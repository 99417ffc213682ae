"""How far a job has come."""

import math

from tiledmpg.aliases import Json
from tiledmpg.errors import InputError
from tiledmpg.jobs.tally import count_listed
from tiledmpg.jobs.target import Target


def job_status(target: Target) -> Json:
    """`done` and `total` count shards, over all levels of the pyramid."""
    state = target.state()
    record = None
    if state == "unfinished":
        record = target.ledger.job()
    elif state == "complete":
        record = target.provenance()
    if record is None and state == "unfinished":  # it was stopped before it had described itself
        return _status(0, 0, False, None)
    if record is None:
        problem = "does not exist" if state == "absent" else "is not an output of tiledmpg"
        raise InputError(f"{target.location} {problem}. Give the OUT of a denoise command.")
    total = sum(map(math.prod, record["grids"]))
    done = total if state == "complete" else count_listed(target.ledger, record["grids"]).done
    return _status(done, total, state == "complete", record["source"])


def _status(done: int, total: int, complete: bool, source: str | None) -> Json:
    return {"format": 1, "done": done, "total": total, "complete": complete, "source": source}
