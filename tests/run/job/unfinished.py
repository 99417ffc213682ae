"""What the tests of unfinished jobs share."""

import json

from tests.helpers import records

# More iterations, and a budget that gives several windows, let a job be caught in the act.
SLOW = ["--iterations", "20", "--tile", "128", "--workers", "1", "--memory", "360MB", "--quiet"]

DAMAGE = {
    "cut": lambda file: file.write_bytes(file.read_bytes()[:100]),
    "empty": lambda file: file.write_bytes(b""),
    "zeroed": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "gone": lambda file: file.unlink(),
}


def written_at(out):
    """When each file of a recorded window was written."""
    shards = [
        shard for record in records(out) for shard in json.loads(record.read_text())["shards"]
    ]
    return {key: (out / key).stat().st_mtime_ns for shard in shards for key in shard["files"]}
