"""How far a batch has come, from the outputs themselves."""

from tiledmpg.aliases import Json
from tiledmpg.batch.folder import BatchFolder
from tiledmpg.batch.listing import listed_files
from tiledmpg.errors import InputError


def batch_status(folder: BatchFolder) -> Json:
    """`done` and `total` count files."""
    if not (listed := listed_files(folder)):
        raise InputError(
            f"The list of files in {folder.hidden} is damaged. Run the batch again to mend it."
        )
    files = [_file_status(folder, name, source) for name, source in listed]
    done = sum(file["status"] == "complete" for file in files)
    return {
        "format": 1,
        "done": done,
        "total": len(files),
        "complete": done == len(files),
        "files": files,
    }


def _file_status(folder: BatchFolder, name: str, source: str) -> Json:
    outcome = folder.outcome(name, source)
    error = outcome.error
    try:
        # Without rows, it is an older output that is still to be replaced.
        is_complete = bool(outcome.rows) and folder.output(name).state() == "complete"
    except (InputError, OSError) as fault:
        is_complete, error = False, str(fault)
    status = "failed" if error else "complete" if is_complete else "unfinished"
    return {"source": source, "output": name, "status": status, "error": error}
