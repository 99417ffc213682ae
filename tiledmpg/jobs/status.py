"""How far a job has come."""

import math

from tiledmpg.aliases import Json
from tiledmpg.errors import InputError
from tiledmpg.jobs.run import count_listed
from tiledmpg.jobs.target import Target


def job_status(target: Target) -> Json:
    """`done` and `total` count shards, over all levels of the pyramid."""
    state = target.state()
    record = (
        target.ledger.job()
        if state == "unfinished"
        else target.provenance()
        if state == "complete"
        else None
    )
    if record is None:
        if state == "unfinished":  # it was stopped before it had described itself
            return {"format": 1, "done": 0, "total": 0, "complete": False, "source": None}
        problem = "does not exist" if state == "absent" else "is not an output of tiledmpg"
        raise InputError(f"{target.location} {problem}. Give the OUT of a denoise command.")
    total = sum(map(math.prod, record["grids"]))
    done = total if state == "complete" else count_listed(target.ledger, record["grids"]).done
    return {
        "format": 1,
        "done": done,
        "total": total,
        "complete": state == "complete",
        "source": record["source"],
    }
