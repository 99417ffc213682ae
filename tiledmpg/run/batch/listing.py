"""Which inputs a batch's folder has, when any number of commands may be adding theirs at once.

Each command has a list, named by its content. None is ever changed: a shorter one takes its place.
"""

from collections import defaultdict
from collections.abc import Mapping

from tiledmpg.core.errors import InputError
from tiledmpg.core.text import digest
from tiledmpg.core.values import Json
from tiledmpg.io.storage.locate import locate
from tiledmpg.io.storage.location import Location
from tiledmpg.run.batch.folder import BatchFolder
from tiledmpg.run.job.migration import LIST_OF_FILES

_LISTS = "lists"

_List = dict[str, str]  # each input, by the name of its output


def is_batch(folder: BatchFolder) -> bool:
    """Whether a batch was begun there."""
    return bool(_keys(folder))


def listed_files(folder: BatchFolder) -> list[tuple[str, str]]:
    """The output's name and the input, for all commands. Two inputs may claim one name."""
    return sorted({pair for each in _lists(folder).values() for pair in each.items()})


def other_outputs(folder: BatchFolder, named: Mapping[str, Location]) -> list[str]:
    """The names that other commands have begun to write."""
    names = {name for name, _ in listed_files(folder)} - named.keys()
    return [name for name in sorted(names) if _is_begun(folder, name)]


def list_files(folder: BatchFolder, named: Mapping[str, Location], *, prunes: bool) -> None:
    """Store a command's list, and take from the others what it has replaced.

    If it `prunes`, it also drops inputs without an output that are left out on purpose: those of a
    list that it repeats in part, and those that no longer exist.
    """
    own, lists = {name: str(source) for name, source in named.items()}, _lists(folder)
    claims = defaultdict(set)
    for each in (own, *lists.values()):
        for name, source in each.items():
            claims[name].add(source)

    def stays(name: str, source: str, is_repeated: bool) -> bool:
        if own.get(name) == source:
            return False
        is_taken = any(folder.outcome(name, other).rows for other in claims[name] - {source})
        if is_taken and name in own and folder.outcome(name, source).rows:
            return not folder.outcome(name, own[name]).rows
        has_output = not is_taken and _is_begun(folder, name)
        return not prunes or has_output or not (is_repeated or _is_gone(source))

    own_key = _store(folder, own)
    for key, each in lists.items():
        is_repeated = not each.items().isdisjoint(own.items())
        kept = {name: source for name, source in each.items() if stays(name, source, is_repeated)}
        if key != own_key and (not kept or _store(folder, kept) != key):
            folder.file(key).remove()


def _store(folder: BatchFolder, files: _List) -> str:
    content = dict(sorted(files.items()))
    key = f"{_LISTS}/{digest(content, 24)}"
    folder.store(key, content)
    return key


def _keys(folder: BatchFolder) -> list[str]:
    names = (name for name in (folder.hidden / _LISTS).names() if name.endswith(".json"))
    old = [LIST_OF_FILES] * folder.file(LIST_OF_FILES).exists()
    return [*old, *(f"{_LISTS}/{name.removesuffix('.json')}" for name in names)]


def _lists(folder: BatchFolder) -> dict[str, _List]:
    """The lists by key. A damaged one is empty. One that goes meanwhile may have a successor."""
    keys = _keys(folder)
    lists = {key: folder.load(key, _List) or {} for key in keys}
    return lists if all(lists.values()) or keys == _keys(folder) else _lists(folder)


def _is_begun(folder: BatchFolder, name: str) -> bool:
    output = folder.output(name)
    return output.location.exists() or output.partial.exists()


def _is_gone(source: str) -> bool:
    """A URL is listed without its secrets, so it cannot be asked."""
    try:
        return "://" not in source and not locate(source).exists()
    except OSError:
        return False


def batch_status(folder: BatchFolder) -> Json:
    """`done` and `total` count files."""
    if not (listed := listed_files(folder)):
        raise InputError(
            f"The list of files in {folder.hidden} is damaged. Run the batch again to mend it."
        )
    files = [_file_status(folder, name, source) for name, source in listed]
    done = sum(file["status"] == "complete" for file in files)
    counts = {"done": done, "total": len(files), "complete": done == len(files)}
    return {"format": 1, **counts, "files": files}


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
